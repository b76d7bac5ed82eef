"""Determinantal point processes in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jdpp import kernels
from jdpp._base.errors import InvalidKernelError, LimitError, PrecisionError, Status
from jdpp._greedy.interface import GreedyOrder, greedy_map, greedy_order
from jdpp._matrices import Gram, LowRank, Ridge, as_dense, dense_limit
from jdpp._operations.approximations import low_rank_approximation, truncated_spectrum
from jdpp._operations.conversions import to_extended, to_l_ensemble, to_marginal, to_spectral, validate
from jdpp._operations.likelihood import log_marginal, log_normalizer, log_prob, log_weight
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
from jdpp._operations.weighting import reweight, volume_sampling
from jdpp._processes import Extended, FixedSize, LEnsemble, Marginal, Process, Projection, Spectral
from jdpp._sampling.interface import prepare, sample
from jdpp._sampling.no_eigenvectors.dominating import dominating_probabilities, dominating_size_bound
from jdpp._sampling.sampler import Sampler
from jdpp._select.interface import select
from jdpp._select.summary import summarize
from jdpp._subset import Subset

if TYPE_CHECKING:
    from jdpp import continuous, ensembles, estimation, flat, gibbs, graphs, learning, nonsymmetric
    from jdpp._storage.interface import load, save
    from jdpp._tables.baskets import Baskets, read_baskets
    from jdpp._tables.points import read_points
    from jdpp.flat import flat_limit_expand

__version__ = "0.4.0"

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
    "ensembles",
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
    "log_weight",
    "low_rank_approximation",
    "nonsymmetric",
    "pair_inclusion_probabilities",
    "prepare",
    "read_baskets",
    "read_points",
    "repulsion_index",
    "rescale",
    "restrict",
    "reweight",
    "sample",
    "save",
    "select",
    "size_distribution",
    "size_variance",
    "summarize",
    "thin",
    "to_extended",
    "to_l_ensemble",
    "to_marginal",
    "to_spectral",
    "truncated_spectrum",
    "validate",
    "volume_sampling",
]

# These, and the subpackages, are imported when they are first used. Together they take longer than a first draw.
_LATER = {
    "Baskets": "_tables.baskets",
    "flat_limit_expand": "flat",
    "load": "_storage.interface",
    "read_baskets": "_tables.baskets",
    "read_points": "_tables.points",
    "save": "_storage.interface",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'jdpp' has no attribute {name!r}")
        module = import_module(f"jdpp.{_LATER.get(name, name)}")
        return globals().setdefault(name, getattr(module, name) if name in _LATER else module)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
