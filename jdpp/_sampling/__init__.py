"""Exact samplers: a folder for each family, and one algorithm a file."""
