"""Two ways to keep what a cast to float32 takes from an array: a copy on the host, or more float32 leaves."""

from typing import Any, NamedTuple

import numpy as np

from jdpp._base.pytree import Pytree

WIDER = {np.dtype(np.float32): np.dtype(np.float64), np.dtype(np.complex64): np.dtype(np.complex128)}
NARROWER = {wide: narrow for narrow, wide in WIDER.items()}
_LIMITS = np.finfo(np.float32)
# The unit of `LowBits.low`, which then has the range of the array itself.
LOW_UNIT = float(_LIMITS.eps) / 2
# Beside an entry of this size, what underflows in float32 is below its 48th bit.
SMALLEST_SCALE = 2.0**-78


class Float64Copy(NamedTuple):
    """The values behind a float32 array, and whether the cast took more than digits from them."""

    values: np.ndarray
    is_beyond_range: bool

    @classmethod
    def of(cls, values: Any) -> "Float64Copy":
        values = np.asarray(values)
        return cls(values, needs_more_range(values))


class Float64Only(NamedTuple):
    """Marks a field that only the float64 form of a tree has, so that its float32 structure stays as it is."""

    array: Any


class LowBits(Pytree):
    """The values are array + LOW_UNIT · low, to 48 bits.

    If float32 lacks the range for them, `root` takes the array's place in that sum, which is then their eighth root.
    """

    low: Any
    root: Any = None

    @classmethod
    def of(cls, exact: np.ndarray) -> "LowBits":
        narrow, has_root = NARROWER[exact.dtype], needs_more_range(exact)
        with np.errstate(all="ignore"):
            if has_root:
                exact = np.where(np.isfinite(exact) & (exact != 0), exact / np.abs(exact) ** (7 / 8), exact)
            rounded = exact.astype(narrow)
            low = np.where(np.isfinite(rounded), (exact - rounded) / LOW_UNIT, 0).astype(narrow)
        return cls(low, rounded if has_root else None)

    def added_to(self, array: Any) -> Any:
        """In float64, by NumPy for its arrays and else by JAX."""
        wide = WIDER[array.dtype]
        total = (array if self.root is None else self.root).astype(wide) + self.low.astype(wide) * LOW_UNIT
        return total if self.root is None else total * abs(total) ** 7


def needs_more_range(exact: np.ndarray) -> bool:
    """Whether an entry overflows, or underflows and is not negligible in its row, its column or the diagonal."""
    sizes = np.atleast_2d(np.where(np.isfinite(exact), np.abs(exact), 0))
    diagonal = [np.diagonal(sizes, axis1=-2, axis2=-1)] * (sizes.shape[-1] == sizes.shape[-2])
    scales = np.concatenate([x.ravel() for x in (sizes.max(-1, initial=0), sizes.max(-2, initial=0), *diagonal)])
    return bool(np.any((scales > _LIMITS.max) | ((scales > 0) & (scales < SMALLEST_SCALE))))
