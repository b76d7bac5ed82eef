"""Determinantal processes in 1 to 3 dimensions: windows, models, likelihoods and sampling.

`fit_stationary`, `fit_inhomogeneous` and `fit_continuous` of `jdpp.learning` learn the models from point patterns.
"""

from jdpp.continuous._model import Model, log_prob
from jdpp.continuous._models.extended import Extended
from jdpp.continuous._models.families import Bessel, Cauchy, Gaussian, Matern, ParametricFamily, PowerExponential
from jdpp.continuous._models.finite_rank import FiniteRank
from jdpp.continuous._models.ginibre import BetaGinibre
from jdpp.continuous._models.inhomogeneous import Inhomogeneous
from jdpp.continuous._models.jacobi import JacobiEnsemble, integrate
from jdpp.continuous._models.monte_carlo import (
    KernelEstimate,
    correlation_estimate,
    fredholm_estimate,
    points_needed,
)
from jdpp.continuous._models.polyharmonic import polyharmonic
from jdpp.continuous._models.spline import SplineSpectrum
from jdpp.continuous._models.stationary import Stationary
from jdpp.continuous._pattern import Pattern
from jdpp.continuous._sample import prepare, sample
from jdpp.continuous._sampler import Sampler
from jdpp.continuous._summaries.envelope import Envelope, envelope_test
from jdpp.continuous._summaries.pairs import k_function, pair_correlation
from jdpp.continuous._windows.covariates import Raster
from jdpp.continuous._windows.maps import as_window
from jdpp.continuous._windows.polygon import Polygon
from jdpp.continuous._windows.window import Box, Window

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
