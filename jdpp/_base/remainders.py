"""What a cast to float32 took from an array, as more float32 arrays, which survive whatever a pytree goes through."""

from typing import Any

import jax
import numpy as np

from jdpp._base.pytree import Pytree

# Beside an entry of this size, what underflows in float32 is below the last bit of a `Remainder`.
SMALLEST_SCALE = 2.0**-78
# Numbers that NumPy splits into two float32 parts at a time.
SPLIT_AT_ONCE = 2**17

WIDER = {np.dtype(np.float32): np.dtype(np.float64), np.dtype(np.complex64): np.dtype(np.complex128)}
_LIMITS = np.finfo(np.float32)
# The unit of `low`. It then has the range of the array itself, and a change of it, by an optimiser say, is a rounding.
LOW_UNIT = float(_LIMITS.eps) / 2


class Remainder(Pytree):
    """The values are array + LOW_UNIT · low, to 48 bits.

    If float32 lacks the range for them, `root` takes the array's place in that sum, which is then their eighth root.
    """

    low: Any
    root: Any = None

    @classmethod
    def of(cls, exact: np.ndarray, array: Any) -> "Remainder":
        """Of the known `array`, which was cast from `exact`. It stays on the host."""
        rounded = np.asarray(array)
        low, is_extreme = _low_part(exact, rounded)
        if not (is_extreme and _needs_more_range(exact)):
            return cls(low)
        with np.errstate(all="ignore"):
            exact = np.where(np.isfinite(exact) & (exact != 0), exact / np.abs(exact) ** (7 / 8), exact)
        root = exact.astype(rounded.dtype)
        return cls(_low_part(exact, root)[0], root)

    @classmethod
    def unknown(cls, array: Any) -> "Remainder":
        """Holds the place of one, so that like processes have one tree structure. It takes no memory."""
        return cls(np.broadcast_to(np.asarray(_LIMITS.tiny, array.dtype), array.shape))

    def added_to(self, array: Any) -> Any:
        """In float64, by NumPy for its arrays and else by JAX."""
        wide = WIDER[array.dtype]
        total = (array if self.root is None else self.root).astype(wide) + self.low.astype(wide) * LOW_UNIT
        return total if self.root is None else total * abs(total) ** 7

    def values_behind(self, array: Any) -> np.ndarray | None:
        """The float64 values of a known array, unless they are unknown or the array has moved away from them."""
        own, array = jax.tree.map(np.asarray, (self, array))
        if own.low.shape != array.shape or own.low.dtype != array.dtype or np.all(own.low == _LIMITS.tiny):
            return None
        with np.errstate(all="ignore"):
            values = own.added_to(array)
            fits = np.allclose(values.astype(array.dtype), array, _LIMITS.eps, _LIMITS.tiny, equal_nan=True)
        return values if fits else None


def _low_part(exact: np.ndarray, rounded: np.ndarray) -> tuple[np.ndarray, bool]:
    """Also whether an entry is near an end of float32's range. The work is done in blocks that stay in the cache."""
    low, signals = np.empty(rounded.shape, rounded.dtype), []
    exact, rounded, flat = (np.atleast_1d(x) for x in (exact, rounded, low))
    rows = max(SPLIT_AT_ONCE * len(flat) // max(flat.size, 1), 1)
    with np.errstate(all="call", call=lambda kind, _: signals.append(kind)):
        for block in (slice(start, start + rows) for start in range(0, len(flat), rows)):
            # The cast of the difference signals an underflow long before that of the entry would.
            np.subtract(exact[block], rounded[block], out=flat[block])
            if signals or not np.isfinite(flat[block]).all():
                signals.append("extreme")
                flat[block] = np.nan_to_num((exact[block] - rounded[block]) / LOW_UNIT, posinf=0, neginf=0)
            else:
                flat[block] *= 1 / LOW_UNIT
    low.flags.writeable = False
    return low, bool(signals)


def _needs_more_range(exact: np.ndarray) -> bool:
    """Whether an entry overflows, or underflows and is not negligible in its row, its column or the diagonal."""
    sizes = np.atleast_2d(np.where(np.isfinite(exact), np.abs(exact), 0))
    diagonal = [np.diagonal(sizes, axis1=-2, axis2=-1)] * (sizes.shape[-1] == sizes.shape[-2])
    scales = np.concatenate([x.ravel() for x in (sizes.max(axis=-1), sizes.max(axis=-2), *diagonal)])
    return bool(np.any((scales > _LIMITS.max) | ((scales > 0) & (scales < SMALLEST_SCALE))))
