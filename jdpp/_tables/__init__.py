"""Readers for text files of points and baskets."""
