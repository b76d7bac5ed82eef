"""Pytrees, arguments, failures, thresholds, and the door from a public call to its compiled core."""
