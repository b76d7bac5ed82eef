"""Determinantal processes in 1 to 3 dimensions: windows, models, likelihoods and sampling.

`jdpp.learning.fit_continuous` and `jdpp.learning.fit_stationary` learn the models from point patterns.
"""

from jdpp.continuous._families import Cauchy, Gaussian, Matern, ParametricFamily
from jdpp.continuous._finite_rank import FiniteRank
from jdpp.continuous._jacobi import JacobiEnsemble, integrate
from jdpp.continuous._model import Model, log_prob
from jdpp.continuous._monte_carlo import (
    KernelEstimate,
    correlation_estimate,
    fredholm_estimate,
    points_needed,
)
from jdpp.continuous._pattern import Pattern
from jdpp.continuous._polygon import Polygon
from jdpp.continuous._projection import Sampler
from jdpp.continuous._sample import prepare, sample
from jdpp.continuous._spline import SplineSpectrum
from jdpp.continuous._stationary import Stationary
from jdpp.continuous._windows import Box, Window

__all__ = [
    "Box",
    "Cauchy",
    "FiniteRank",
    "Gaussian",
    "JacobiEnsemble",
    "KernelEstimate",
    "Matern",
    "Model",
    "ParametricFamily",
    "Pattern",
    "Polygon",
    "Sampler",
    "SplineSpectrum",
    "Stationary",
    "Window",
    "correlation_estimate",
    "fredholm_estimate",
    "integrate",
    "log_prob",
    "points_needed",
    "prepare",
    "sample",
]
