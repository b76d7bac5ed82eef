"""Summary statistics of observed patterns, and tests of fit."""
