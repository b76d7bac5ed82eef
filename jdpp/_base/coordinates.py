"""Coordinates such as Unix times and map positions, whose leading digits fill a 32-bit number."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jdpp._base.arguments import as_points, unboxed
from jdpp._base.checks import Check
from jdpp._base.errors import PrecisionError
from jdpp._base.tolerances import epsilon
from jdpp._base.tracing import is_known

# A cloud this many times its extent from the origin loses a digit in a cast.
FAR_FROM_ORIGIN = 10


def _exact(value: Any) -> np.ndarray | None:
    """Known real numbers, before JAX rounds them. None for anything else."""
    if isinstance(value, jax.Array) or not is_known(value):
        return None
    try:
        array = np.asarray(unboxed(value))
    except (TypeError, ValueError):
        return None
    return array if array.dtype.kind == "f" else array.astype(float) if array.dtype.kind in "iu" else None


def rounded_away(value: Any, array: Array) -> Any:
    """What the cast of `value` to `array` lost."""
    exact = _exact(value) if is_known(array) else None
    if exact is None:
        return np.zeros(array.shape, array.dtype)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(exact.reshape(array.shape) - np.asarray(array, float), posinf=0, neginf=0).astype(
            array.dtype
        )


def centred(value: Any) -> Any:
    """Points (n, d) for a result that no translation changes, moved to their middle where a cast would cost digits.

    Those that are still to be cast stay on the host.
    """
    cloud, exact = as_points(value), _exact(value)
    if exact is None or exact.itemsize <= cloud.dtype.itemsize:
        return cloud
    exact = exact.reshape(cloud.shape)
    with np.errstate(invalid="ignore"):
        middle, extent = (exact.min(0) + exact.max(0)) / 2, np.ptp(exact, axis=0)
    # An axis that varies by its own rounding alone is constant, and centring would make a shape of the noise.
    far = (np.abs(middle) > FAR_FROM_ORIGIN * extent) & (extent > 1e3 * epsilon(float) * np.abs(middle))
    return exact - np.where(far & rounded_away(value, cloud).any(0), middle, 0)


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
