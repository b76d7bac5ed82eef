"""Samplers that decide the items in order, with no eigendecomposition."""
