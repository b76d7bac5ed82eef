"""Samplers that choose eigenvectors, and then draw from the projection on them."""
