"""Bases of functions, and the integrals that models, likelihoods and samplers share."""
