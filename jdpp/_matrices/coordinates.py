"""Points whose offset takes up the digits of float32: Unix times, map coordinates."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import tolerances, widening
from jdpp._base.errors import PrecisionError
from jdpp._base.tracing import eagerly_if_known, is_known, known
from jdpp.kernels import RadialKernel


def remainder(kernel: Callable[[Array, Array], Array], points: Array) -> Array | None:
    """What rounding took from `points`, if a kernel of their differences needs it. Any other kernel is refused."""
    if not widening.has_original(points) or jnp.iscomplexobj(points) or (given := widening.original(points)) is None:
        return None
    columns = given.reshape(len(given), -1)
    lowest, highest = columns.min(axis=0), columns.max(axis=0)
    spacing = tolerances.epsilon(points.dtype) * np.maximum(highest, -lowest)
    # A kernel of unknown width is taken to resolve a hundredth of the cloud.
    lengths = np.max(highest - lowest)
    is_radial = isinstance(kernel, RadialKernel)
    lengthscale = known(kernel.lengthscale) if isinstance(kernel, RadialKernel) else None
    lengths = lengths / 100 if lengthscale is None else min(lengths, np.min(np.asarray(lengthscale)))
    if not np.max(spacing) > tolerances.COORDINATE_ERROR * lengths:
        return None
    lost = given - np.asarray(points)
    if is_radial:
        return jnp.asarray(lost, points.dtype) if lost.any() else None
    if lost.any():
        _require_insensitive(kernel, given[np.argsort(columns[:, np.argmax(spacing)])], points.dtype)
    return None


def _require_insensitive(kernel: Callable[[Array, Array], Array], ordered: np.ndarray, dtype: np.dtype) -> None:
    firsts = np.unique(np.linspace(0, max(len(ordered) - 2, 0), tolerances.COORDINATE_PROBES).astype(int))
    pairs = np.stack([ordered[firsts], ordered[np.minimum(firsts + 1, len(ordered) - 1)]])
    with eagerly_if_known(kernel), jax.enable_x64(True):
        exact, rounded = (jax.vmap(kernel)(*jnp.asarray(ends, float)) for ends in (pairs, pairs.astype(dtype)))
    if not is_known(exact):
        return
    change, size = np.max(np.abs(np.asarray(exact) - np.asarray(rounded))), np.max(np.abs(np.asarray(exact)))
    if change > tolerances.ROUGH_LOG * size:
        raise PrecisionError(
            f"points lie too far from the origin for {dtype}: at {np.max(np.abs(ordered)):.4g}, rounding them changes "
            f"the kernel by {change:.2g}. Subtract their mean, use a kernel of jdpp.kernels, which needs no such "
            "care, or call jax.config.update('jax_enable_x64', True)."
        )
