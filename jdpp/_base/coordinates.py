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


def _long_integers(value: Any) -> Any:
    """Integers of 32 bits or more, as NumPy's unless they are traced. None for anything else."""
    value = unboxed(value)
    try:
        array = (
            value if isinstance(value, jax.Array) else np.asarray(value) if is_concrete(value) else jnp.asarray(value)
        )
    except (TypeError, ValueError):
        return None
    if array.dtype.kind not in "iu" or array.dtype.itemsize < 4:
        return None
    return np.asarray(array) if is_concrete(array) else array


def has_long_integers(value: Any) -> bool:
    return _long_integers(value) is not None


def rounded_away(value: Any, array: Array) -> Any:
    """What the cast of `value` to `array` lost, in float64 if it is concrete. None if `value` has no more digits."""
    if (integers := _long_integers(value)) is not None:
        # Without its last 16 bits an integer fits the float of its size, so every step is exact.
        last = integers % 2**16
        leading, cast = (integers - last).astype(float), np.asarray(array, float) if is_concrete(array) else array
        return (leading.reshape(array.shape) - cast) + last.astype(float).reshape(array.shape)
    if not is_concrete(array) or (exact := _exact(value)) is None or exact.itemsize <= array.dtype.itemsize:
        return None
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(exact.reshape(array.shape) - np.asarray(array, float), posinf=0, neginf=0)


def centred(value: Any) -> Any:
    """Points (n, d) for a result that no translation changes, moved to the origin where a cast would cost digits.

    Those that are still to be cast stay on the host.
    """
    if (integers := _long_integers(value)) is not None and integers.size and integers.ndim:
        xp: Any = np if is_concrete(integers) else jnp
        nearest = xp.clip(xp.zeros((), integers.dtype), integers.min(0), integers.max(0))
        value = integers - xp.where(abs(nearest) > 2**16, nearest, 0)[None]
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
