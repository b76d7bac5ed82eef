"""Samplers that propose from a sketch of a kernel too large to build."""
