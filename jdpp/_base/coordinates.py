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
from jdpp._base.tracing import is_concrete

# A cloud this many times its extent from the origin loses a digit in a cast.
FAR_FROM_ORIGIN = 10


def _exact(value: Any) -> np.ndarray | None:
    """Concrete real numbers, before JAX rounds them. None for anything else."""
    if isinstance(value, jax.Array) or not is_concrete(value):
        return None
    try:
        array = np.asarray(unboxed(value))
    except (TypeError, ValueError):
        return None
    return array if array.dtype.kind == "f" else array.astype(float) if array.dtype.kind in "iu" else None


def long_integers(value: Any) -> Any:
    """Integers of 32 bits or more, as NumPy's unless they are traced. None for anything else."""
    value = unboxed(value)
    if not hasattr(value, "dtype"):
        try:
            value = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
        except (TypeError, ValueError):
            return None
    if value.dtype.kind not in "iu" or value.dtype.itemsize < 4:
        return None
    return np.asarray(value) if is_concrete(value) else value


def rounded_away(value: Any, array: Array, dtype: DTypeLike | None = None) -> Any:
    """What the cast of `value` to `array` lost, in `dtype` or in that of the array. Traced only for traced integers."""
    if (integers := long_integers(value)) is not None:
        # Without its last 16 bits an integer fits the float of its size, so every step is exact.
        last, cast = integers.reshape(array.shape) % 2**16, np.asarray(array, float) if is_concrete(array) else array
        lost = ((integers.reshape(array.shape) - last).astype(float) - cast) + last.astype(float)
    elif is_concrete(array) and (exact := _exact(value)) is not None:
        with np.errstate(invalid="ignore"):
            lost = np.nan_to_num(exact.reshape(array.shape) - np.asarray(array, float), posinf=0, neginf=0)
    else:
        return np.zeros(array.shape, dtype or array.dtype)
    return lost.astype(dtype or array.dtype)


def without_offset(integers: Any) -> Any:
    """Each column of `long_integers` less a large offset that all its entries share. Nothing rounds or wraps."""
    xp: Any = np if is_concrete(integers) else jnp
    nearest = xp.clip(xp.zeros((), integers.dtype), integers.min(0), integers.max(0))
    return integers - xp.where(abs(nearest) > 2**16, nearest, 0)[None]


def centred(value: Any) -> Any:
    """Points (n, d) for a result that no translation changes, moved to the origin where a cast would cost digits.

    Those that are still to be cast stay on the host.
    """
    if (integers := long_integers(value)) is not None and integers.size and integers.ndim:
        value = without_offset(integers)
    cloud, exact = as_points(value), _exact(value)
    if exact is None or exact.itemsize <= cloud.dtype.itemsize:
        return cloud
    exact = exact.reshape(cloud.shape)
    with np.errstate(invalid="ignore"):
        middle, extent = (exact.min(0) + exact.max(0)) / 2, np.ptp(exact, axis=0)
    # An axis that varies by its own rounding alone is constant, and centring would make a shape of the noise.
    far = (np.abs(middle) > FAR_FROM_ORIGIN * extent) & (extent > 1e3 * epsilon(float) * np.abs(middle))
    return exact - np.where(far & (exact != np.asarray(cloud)).any(0), middle, 0)


def resolution(low: Any, high: Any, length: Any, positions: float, name: str, dtype: DTypeLike) -> Check:
    """Whether `dtype` tells apart `positions` places within `length`, one or one an axis, between two corners."""
    xp: Any = np if is_concrete(low, high, length) else jnp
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
