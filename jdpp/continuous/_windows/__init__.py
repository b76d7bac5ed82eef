"""Observation windows, and covariates on them."""
