"""Unbiased estimates of sums from a sample, their exact variance, and designs with given inclusion probabilities."""

from jdpp._processes import Design
from jdpp.estimation._design import design
from jdpp.estimation._errors import standard_error
from jdpp.estimation._proportional import proportional
from jdpp.estimation._totals import total, weights
from jdpp.estimation._variance import variance

__all__ = ["Design", "design", "proportional", "standard_error", "total", "variance", "weights"]
