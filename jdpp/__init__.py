"""Determinantal point processes in JAX."""

from jdpp import continuous, estimation, flat, gibbs, graphs, kernels, learning, nonsymmetric
from jdpp._base.errors import InvalidKernelError, LimitError, PrecisionError, Status
from jdpp._files.baskets import Baskets, read_baskets
from jdpp._files.points import read_points
from jdpp._files.storage import load, save
from jdpp._greedy.interface import GreedyOrder, greedy_map, greedy_order
from jdpp._matrices import Gram, LowRank, Ridge, as_dense, dense_limit
from jdpp._operations.approximations import low_rank_approximation, truncated_spectrum
from jdpp._operations.conversions import to_extended, to_l_ensemble, to_marginal, to_spectral, validate
from jdpp._operations.likelihood import log_marginal, log_normalizer, log_prob
from jdpp._operations.moments import (
    expected_size,
    generating_function,
    inclusion_probabilities,
    pair_inclusion_probabilities,
    repulsion_index,
    size_distribution,
    size_variance,
)
from jdpp._operations.transforms import complement, condition, rescale, restrict, thin
from jdpp._processes import Extended, FixedSize, LEnsemble, Marginal, Process, Projection, Spectral
from jdpp._sampling.dominating import dominating_probabilities, dominating_size_bound
from jdpp._sampling.interface import prepare, sample
from jdpp._sampling.sampler import Sampler
from jdpp._subset import Subset
from jdpp.flat import flat_limit_expand

__version__ = "0.1.0"

__all__ = [
    "Baskets",
    "Extended",
    "FixedSize",
    "Gram",
    "GreedyOrder",
    "InvalidKernelError",
    "LEnsemble",
    "LimitError",
    "LowRank",
    "Marginal",
    "PrecisionError",
    "Process",
    "Projection",
    "Ridge",
    "Sampler",
    "Spectral",
    "Status",
    "Subset",
    "as_dense",
    "complement",
    "condition",
    "continuous",
    "dense_limit",
    "dominating_probabilities",
    "dominating_size_bound",
    "estimation",
    "expected_size",
    "flat",
    "flat_limit_expand",
    "generating_function",
    "gibbs",
    "graphs",
    "greedy_map",
    "greedy_order",
    "inclusion_probabilities",
    "kernels",
    "learning",
    "load",
    "log_marginal",
    "log_normalizer",
    "log_prob",
    "low_rank_approximation",
    "nonsymmetric",
    "pair_inclusion_probabilities",
    "prepare",
    "read_baskets",
    "read_points",
    "repulsion_index",
    "rescale",
    "restrict",
    "sample",
    "save",
    "size_distribution",
    "size_variance",
    "thin",
    "to_extended",
    "to_l_ensemble",
    "to_marginal",
    "to_spectral",
    "truncated_spectrum",
    "validate",
]
