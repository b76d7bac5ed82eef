"""Determinantal processes in 1 to 3 dimensions: windows, models, likelihoods and sampling.

`fit_stationary`, `fit_inhomogeneous` and `fit_continuous` of `jdpp.learning` learn the models from point patterns.
"""

from jdpp.continuous._covariates import Raster
from jdpp.continuous._envelope import Envelope, envelope_test
from jdpp.continuous._extended import Extended
from jdpp.continuous._families import Bessel, Cauchy, Gaussian, Matern, ParametricFamily, PowerExponential
from jdpp.continuous._finite_rank import FiniteRank
from jdpp.continuous._ginibre import BetaGinibre
from jdpp.continuous._inhomogeneous import Inhomogeneous
from jdpp.continuous._jacobi import JacobiEnsemble, integrate
from jdpp.continuous._model import Model, log_prob
from jdpp.continuous._monte_carlo import (
    KernelEstimate,
    correlation_estimate,
    fredholm_estimate,
    points_needed,
)
from jdpp.continuous._pattern import Pattern
from jdpp.continuous._polygon import Polygon, as_window
from jdpp.continuous._polyharmonic import polyharmonic
from jdpp.continuous._sample import prepare, sample
from jdpp.continuous._sampler import Sampler
from jdpp.continuous._spline import SplineSpectrum
from jdpp.continuous._stationary import Stationary
from jdpp.continuous._summaries import k_function, pair_correlation
from jdpp.continuous._windows import Box, Window

__all__ = [
    "Bessel",
    "BetaGinibre",
    "Box",
    "Cauchy",
    "Envelope",
    "Extended",
    "FiniteRank",
    "Gaussian",
    "Inhomogeneous",
    "JacobiEnsemble",
    "KernelEstimate",
    "Matern",
    "Model",
    "ParametricFamily",
    "Pattern",
    "Polygon",
    "PowerExponential",
    "Raster",
    "Sampler",
    "SplineSpectrum",
    "Stationary",
    "Window",
    "as_window",
    "correlation_estimate",
    "envelope_test",
    "fredholm_estimate",
    "integrate",
    "k_function",
    "log_prob",
    "pair_correlation",
    "points_needed",
    "polyharmonic",
    "prepare",
    "sample",
]
