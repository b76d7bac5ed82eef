"""Pytrees, arguments, failures, thresholds, and the dispatch of a public call to its implementation."""
