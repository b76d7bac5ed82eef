"""The items that a greedy search is likely to pick.

Under a Hermitian kernel an item's gain never passes its diagonal entry. So a search among the largest entries is the
whole search, as long as each of its gains beats the largest entry that was left out.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import tuning
from jdpp._base.checks import Check
from jdpp._matrices import Matrix
from jdpp._matrices.lazy import Lazy
from jdpp._matrices.matrix import mask_of, take_rows


def is_worthwhile(n: int, size: int) -> bool:
    return n >= tuning.SHORTLIST_FROM and 0 < 2 * tuning.SHORTLIST_SHARE * size <= n


def shortlist(L: Matrix) -> tuple[Array, Matrix, Array]:
    """Ascending items, the kernel on them, and the largest diagonal entry of the others; NaN if one is invalid."""
    diagonal, length = jnp.real(L.diagonal()), L.n // tuning.SHORTLIST_SHARE
    probe = jnp.sort(diagonal[:: L.n // tuning.SHORTLIST_PROBE])
    # The bar is high enough that those above it nearly always fit, and the first of the others fill the list.
    above = diagonal > probe[-(len(probe) // tuning.SHORTLIST_SHARE * 3 // 4)]
    listed = above | (jnp.cumsum(~above, dtype=jnp.int32) <= length - jnp.sum(above, dtype=jnp.int32))
    items = jnp.flatnonzero(listed, size=length).astype(jnp.int32)
    others = jnp.where(mask_of(items, L.n), 0, diagonal)
    bound = jnp.where(jnp.all(others >= 0), jnp.max(others), jnp.nan)
    return items, L.explicit().take(items) if L.is_factored else _Listed(L, items), bound


class _Listed(Lazy):
    """A principal submatrix that is read in place."""

    base: Matrix
    items: Array

    @property
    def n(self) -> int:
        return len(self.items)

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype

    def finite_checks(self, name: str) -> Iterator[Check]:
        return self.base.finite_checks(name)

    def diagonal(self) -> Array:
        return self.base.diagonal()[self.items]

    def block(self, rows: Array, columns: Array) -> Array:
        return self.base.block(take_rows(self.items, rows), take_rows(self.items, columns))
