"""Points whose offset takes up the digits of float32: Unix times, map coordinates."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import tolerances
from jdpp._base.errors import PrecisionError
from jdpp._base.tracing import eagerly_if_concrete, is_concrete
from jdpp._base.versions import enable_x64

# Rounding may move a point by this share of the kernel's length scale.
COORDINATE_ERROR = 1e-4
# Pairs of neighbours on which a kernel function is tried, to see whether rounding the points changes it.
COORDINATE_PROBES = 256


def are_far(points: Array, lengthscale: Array | None) -> bool:
    """Whether the type of concrete points moves in steps that a kernel of this width notices."""
    columns = np.asarray(points).reshape(len(points), -1)
    # A kernel of unknown width is taken to resolve a hundredth of the cloud.
    with np.errstate(invalid="ignore", over="ignore"):
        extent, largest = np.max(np.ptp(columns, axis=0), initial=0), np.max(np.abs(columns), initial=0)
    length = extent / 100 if lengthscale is None else min(extent, np.min(np.asarray(lengthscale)))
    return not tolerances.epsilon(points.dtype) * largest <= COORDINATE_ERROR * length


def require_room(low: np.ndarray, dtype: np.dtype, lengthscale: Array) -> None:
    """Refuse integers that two floats do not hold to a small share of the length scale."""
    if (error := np.max(np.abs(low - low.astype(dtype)))) > COORDINATE_ERROR * np.min(np.asarray(lengthscale)):
        raise PrecisionError(
            f"points are integers too long for {dtype}: rounding moves them by {error:.3g}, which this length scale "
            "notices. Subtract the smallest from all, or call jax.config.update('jax_enable_x64', True)."
        )


def require_insensitive(kernel: Callable[[Array, Array], Array], exact: Any, dtype: np.dtype) -> None:
    """Refuse a function whose values at neighbouring points change when those are rounded."""
    exact = np.asarray(exact, float)
    exact = exact[np.isfinite(exact.reshape(len(exact), -1)).all(axis=1)]
    if not exact.size:
        return
    columns = exact.reshape(len(exact), -1)
    ordered = exact[np.argsort(columns[:, np.argmax(np.max(np.abs(columns), axis=0))])]
    firsts = np.unique(np.linspace(0, max(len(ordered) - 2, 0), COORDINATE_PROBES).astype(int))
    pairs = np.stack([ordered[firsts], ordered[np.minimum(firsts + 1, len(ordered) - 1)]])
    with eagerly_if_concrete(kernel), enable_x64(True):
        exact, rounded = (jax.vmap(kernel)(*jnp.asarray(ends, float)) for ends in (pairs, pairs.astype(dtype)))
    if not is_concrete(exact):
        return
    change, size = np.max(np.abs(np.asarray(exact) - np.asarray(rounded))), np.max(np.abs(np.asarray(exact)))
    if change > tolerances.ROUGH_LOG * size:
        raise PrecisionError(
            f"points lie too far from the origin for {dtype}: at {np.max(np.abs(ordered)):.4g}, rounding them changes "
            f"the kernel by {change:.2g}. Subtract their mean, use a kernel of jdpp.kernels, which needs no such "
            "care, or call jax.config.update('jax_enable_x64', True)."
        )
