"""Samplers that reject whole subsets until one follows a nonsymmetric process."""
