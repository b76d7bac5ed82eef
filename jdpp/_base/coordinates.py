"""Coordinates such as Unix times and map positions, whose leading digits fill a 32-bit number."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jdpp._base import tolerances
from jdpp._base.checks import Check
from jdpp._base.errors import PrecisionError
from jdpp._base.tolerances import epsilon
from jdpp._base.tracing import is_known


def _exact(value: Any) -> np.ndarray | None:
    """Known real numbers in float64, before JAX rounds them. None for anything else."""
    if isinstance(value, jax.Array) or not is_known(value):
        return None
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    return array.astype(float) if array.dtype.kind in "iuf" else None


def rounded_away(value: Any, array: Array) -> Any:
    """What the cast of `value` to `array` lost."""
    exact = _exact(value) if is_known(array) else None
    if exact is None:
        return np.zeros(array.shape, array.dtype)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(exact.reshape(array.shape) - np.asarray(array), posinf=0, neginf=0).astype(array.dtype)


def centred(value: Any, cloud: Array) -> Array:
    """The points `cloud` (n, d), cast anew from `value` about their middle on each axis where the cast cost digits."""
    lost = rounded_away(value, cloud)
    if not lost.any():
        return cloud
    exact = np.asarray(value, float).reshape(cloud.shape)
    with np.errstate(invalid="ignore"):
        middle, extent = (exact.min(0) + exact.max(0)) / 2, np.ptp(exact, axis=0)
    # An axis that varies by its own rounding alone is constant, and centring would make a shape of the noise.
    far = (
        lost.any(0)
        & (np.abs(middle) > tolerances.FAR_FROM_ORIGIN * extent)
        & (extent > 1e3 * epsilon(np.float64) * np.abs(middle))
    )
    with jax.ensure_compile_time_eval():
        return jnp.asarray(exact - np.where(far, middle, 0), cloud.dtype) if far.any() else cloud


def resolution(low: Any, high: Any, length: Any, positions: float, name: str, dtype: DTypeLike) -> Check:
    """Whether `dtype` tells apart `positions` places within `length`, one or one an axis, between two corners."""
    xp: Any = np if is_known(low, high, length) else jnp
    largest = xp.maximum(xp.abs(xp.asarray(low)), xp.abs(xp.asarray(high)))
    steps, lengths = epsilon(dtype) * largest, xp.broadcast_to(xp.asarray(length), largest.shape)

    def message() -> str:
        axis = np.argmax(steps / lengths)
        remedies = ["subtract a nearby origin from all coordinates"] if largest[axis] > 2 * (high - low)[axis] else []
        remedies += ["use float64 (jax.config.update('jax_enable_x64', True))"] * (np.dtype(dtype).itemsize < 8)
        remedy = ", or ".join(remedies) or "cut the region into smaller parts"
        return (
            f"{name} is {lengths[axis]:.3g} at coordinate {largest[axis]:.7g}, where {np.dtype(dtype)} moves in steps "
            f"of {steps[axis]:.2g}. {remedy[0].upper()}{remedy[1:]}."
        )

    return Check(xp.all(steps * positions <= lengths), message, PrecisionError)
