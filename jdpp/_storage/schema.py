"""What a saved file can hold, under names that never change.

Moving or renaming a class changes nothing here but its import. Adding one takes a new line. Changing a class's
fields, or what they mean, takes a new `VERSION` and a migration; tests/storage holds the library to that.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jdpp import continuous, estimation, flat, gibbs, kernels, nonsymmetric
from jdpp._base.rounding import LOW_UNIT, LowBits
from jdpp._greedy.interface import GreedyOrder
from jdpp._matrices.dense import Dense
from jdpp._matrices.lazy import Adjusted, Gram
from jdpp._matrices.low_rank import LowRank
from jdpp._matrices.ridge import Ridge
from jdpp._processes import Extended, FixedSize, LEnsemble, Marginal, Projection, Spectral
from jdpp._processes.kernel_process import noise_per_atol
from jdpp._processes.reweighted import Reweighted
from jdpp._sampling.sampler import Sampler
from jdpp._subset import Subset
from jdpp._tables.baskets import Baskets
from jdpp.continuous._bases.bumps import Bumps
from jdpp.continuous._models.extended import Monomials
from jdpp.flat._expand import Coincide
from jdpp.flat._graded import GradedExtended
from jdpp.flat._polyharmonic import Polyharmonic
from jdpp.learning import Fit

VERSION = 5

Record = tuple[str, dict[str, Any]]


def _add_rounding_fields(name: str, fields: dict[str, Any]) -> Record:
    added: dict[str, dict[str, Any]] = {"LEnsemble": {"_noise": None}, "matrices.Gram": {"_remainder": None}}
    return name, fields | added.get(name, {})


def _move_remainder(name: str, fields: dict[str, Any]) -> Record:
    if name == "matrices.Gram" and (lost := fields.pop("_remainder")) is not None:
        fields["_remainders"] = {"points": {"low": np.asarray(lost) / LOW_UNIT, "root": None}}
    return name, fields


def _add_rings_strata_and_kernels(name: str, fields: dict[str, Any]) -> Record:
    added: dict[str, dict[str, Any]] = {
        "continuous.Bumps": {"kernel": None},
        "continuous.FiniteRank": {"kernel": None},
        "continuous.Inhomogeneous": {"_splits": (), "_scattered": 0},
        "continuous.Polygon": {"_splits": ()},
        "estimation.Design": {"_firsts": None},
    }
    return name, fields | added.get(name, {})


def _move_digits_off_the_leaves(name: str, fields: dict[str, Any]) -> Record:
    """Remainders become float64 copies, and a bound on the noise in the eigenvalues becomes `atol`."""
    remainders = fields.pop("_remainders", None) or {}
    behind = {field: _values_behind(fields[field], **remainder) for field, remainder in remainders.items()}
    if copies := {field: values for field, values in behind.items() if values is not None and field != "_noise"}:
        fields["_float64"] = copies
    if "_noise" in fields:
        noise, n = fields.pop("_noise"), fields["K" if name == "Marginal" else "L"].shape[-1]
        # A stack of lazy matrices does not know its number of items, but its noise has one entry for each.
        n = noise.shape[-1] if name != "Marginal" and np.ndim(noise) else n
        fields["atol"] = None if noise is None else jax.device_put(np.asarray(noise) / noise_per_atol(n))
    added: dict[str, dict[str, Any]] = {
        "FixedSize": {"max_size": None},
        "continuous.FiniteRank": {"_mixing": None},
        "matrices.Gram": {"low_bits": None, "_is_on_line": False},
    }
    return name, fields | added.get(name, {})


def _values_behind(array: Any, low: Any, root: Any) -> np.ndarray | None:
    """None for a placeholder, which held float32's smallest number, and if the array had moved away from them."""
    array, bits = jax.tree.map(np.asarray, (array, LowBits(low, root)))
    limits = np.finfo(np.float32)
    if bits.low.shape != array.shape or bits.low.dtype != array.dtype or np.all(bits.low == limits.tiny):
        return None
    with np.errstate(all="ignore"):
        values = bits.added_to(array)
        fits = np.allclose(values.astype(array.dtype), array, limits.eps, limits.tiny, equal_nan=True)
    return values if fits else None


# MIGRATIONS[v] takes the name and the decoded fields of an object of version v to those of version v + 1.
MIGRATIONS: dict[int, Callable[[str, dict[str, Any]], Record]] = {
    1: _add_rounding_fields,
    2: _move_remainder,
    3: _add_rings_strata_and_kernels,
    4: _move_digits_off_the_leaves,
}

TYPES: dict[str, type] = {
    "Baskets": Baskets,
    "Extended": Extended,
    "FixedSize": FixedSize,
    "GreedyOrder": GreedyOrder,
    "LEnsemble": LEnsemble,
    "Marginal": Marginal,
    "Projection": Projection,
    "Reweighted": Reweighted,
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
    "kernels.Product": kernels.Product,
    "kernels.Sum": kernels.Sum,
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
    ["bool", "bfloat16", "float16", "float32", "float64", "complex64", "complex128"]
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
