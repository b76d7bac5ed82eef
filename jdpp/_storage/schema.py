"""What a saved file can hold, under names that never change.

Moving or renaming a class changes nothing here but its import. Adding one takes a new line. Changing a class's
fields, or what they mean, takes a new `VERSION` and a migration; tests/storage holds the library to that.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

from jdpp import continuous, estimation, flat, gibbs, kernels, nonsymmetric
from jdpp._base.remainders import Remainder
from jdpp._greedy.interface import GreedyOrder
from jdpp._matrices.dense import Dense
from jdpp._matrices.lazy import Adjusted, Gram, upgraded_fields
from jdpp._matrices.low_rank import LowRank
from jdpp._matrices.ridge import Ridge
from jdpp._processes import Extended, FixedSize, LEnsemble, Marginal, Projection, Spectral
from jdpp._sampling.sampler import Sampler
from jdpp._subset import Subset
from jdpp._tables.baskets import Baskets
from jdpp.continuous._bases.bumps import Bumps
from jdpp.continuous._models.extended import Monomials
from jdpp.flat._expand import Coincide
from jdpp.flat._graded import GradedExtended
from jdpp.flat._polyharmonic import Polyharmonic
from jdpp.learning import Fit

VERSION = 4

Record = tuple[str, dict[str, Any]]


def _add_rounding_fields(name: str, fields: dict[str, Any]) -> Record:
    added: dict[str, dict[str, Any]] = {"LEnsemble": {"_noise": None}, "matrices.Gram": {"_remainder": None}}
    return name, fields | added.get(name, {})


def _move_remainder(name: str, fields: dict[str, Any]) -> Record:
    return name, upgraded_fields(fields) if name == "matrices.Gram" else fields


def _add_rings_strata_and_kernels(name: str, fields: dict[str, Any]) -> Record:
    added: dict[str, dict[str, Any]] = {
        "continuous.Bumps": {"kernel": None},
        "continuous.FiniteRank": {"kernel": None},
        "continuous.Inhomogeneous": {"_splits": (), "_scattered": 0},
        "continuous.Polygon": {"_splits": ()},
        "estimation.Design": {"_firsts": None},
    }
    return name, fields | added.get(name, {})


# MIGRATIONS[v] takes the name and the decoded fields of an object of version v to those of version v + 1.
MIGRATIONS: dict[int, Callable[[str, dict[str, Any]], Record]] = {
    1: _add_rounding_fields,
    2: _move_remainder,
    3: _add_rings_strata_and_kernels,
}

TYPES: dict[str, type] = {
    "Baskets": Baskets,
    "Extended": Extended,
    "FixedSize": FixedSize,
    "GreedyOrder": GreedyOrder,
    "LEnsemble": LEnsemble,
    "Marginal": Marginal,
    "Projection": Projection,
    "Remainder": Remainder,
    "Spectral": Spectral,
    "Subset": Subset,
    "continuous.Bessel": continuous.Bessel,
    "continuous.BetaGinibre": continuous.BetaGinibre,
    "continuous.Box": continuous.Box,
    "continuous.Bumps": Bumps,
    "continuous.Cauchy": continuous.Cauchy,
    "continuous.Envelope": continuous.Envelope,
    "continuous.Extended": continuous.Extended,
    "continuous.FiniteRank": continuous.FiniteRank,
    "continuous.Gaussian": continuous.Gaussian,
    "continuous.Inhomogeneous": continuous.Inhomogeneous,
    "continuous.JacobiEnsemble": continuous.JacobiEnsemble,
    "continuous.KernelEstimate": continuous.KernelEstimate,
    "continuous.Matern": continuous.Matern,
    "continuous.Monomials": Monomials,
    "continuous.Pattern": continuous.Pattern,
    "continuous.Polygon": continuous.Polygon,
    "continuous.PowerExponential": continuous.PowerExponential,
    "continuous.Raster": continuous.Raster,
    "continuous.SplineSpectrum": continuous.SplineSpectrum,
    "estimation.Design": estimation.Design,
    "flat.GradedExtended": GradedExtended,
    "flat.Interpolant": flat.Interpolant,
    "kernels.Cauchy": kernels.Cauchy,
    "kernels.Coincide": Coincide,
    "kernels.Exponential": kernels.Exponential,
    "kernels.Gaussian": kernels.Gaussian,
    "kernels.Matern": kernels.Matern,
    "kernels.Polyharmonic": Polyharmonic,
    "learning.Fit": Fit,
    "matrices.Adjusted": Adjusted,
    "matrices.Dense": Dense,
    "matrices.Gram": Gram,
    "matrices.LowRank": LowRank,
    "matrices.Ridge": Ridge,
    "nonsymmetric.AttractiveCoupling": nonsymmetric.AttractiveCoupling,
    "nonsymmetric.Coupling": nonsymmetric.Coupling,
    "nonsymmetric.Validity": nonsymmetric.Validity,
}
NAMES = {kind: name for name, kind in TYPES.items()}

DTYPES = frozenset(
    ["bool", "float16", "float32", "float64", "complex64", "complex128"]
    + [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
)

# Working memory of algorithms, which must stay free to change, and what to save instead.
TRANSIENT: dict[type, str] = {
    Sampler: "a prepared sampler. Save the process, or its jdpp.to_spectral, and prepare it again after loading",
    continuous.Sampler: "a prepared sampler. Save the model and the window, and prepare again after loading",
    gibbs.State: "the state of a chain. Save its .subset, and pass that to jdpp.gibbs.init after loading",
}


def fields_of(kind: Any) -> tuple[str, ...]:
    """The fields of a `Pytree` class or a named tuple, less the one that is set only within a call."""
    names = kind._fields if issubclass(kind, tuple) else (field.name for field in dataclasses.fields(kind))
    return tuple(name for name in names if name != "_precision")
