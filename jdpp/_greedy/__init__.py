"""Greedy search for likely subsets."""
