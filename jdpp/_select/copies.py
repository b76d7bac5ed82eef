"""Finding equal rows, by 64 bits that stand for each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import tolerances
from jdpp._base.arguments import is_sparse
from jdpp._matrices.matrix import take_rows
from jdpp._matrices.pivoted import Pick


def fingerprints(rows: Any) -> Array:
    """(n, 2) words, for a tree of arrays with a row for each item."""
    numbers = jnp.hstack([part.reshape(len(part), -1) for part in jax.tree.leaves(rows)])
    words = lax.bitcast_convert_type(jnp.where(numbers == 0, 0, numbers), jnp.uint32).reshape(len(numbers), -1)
    salts = np.random.default_rng(0).integers(2**32, size=(1, 2, words.shape[1]), dtype=np.uint32)
    words = words[:, None, :] ^ salts
    # MurmurHash3's finaliser, in which each bit reaches all others.
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        words = (words ^ (words >> np.uint32(shift))) * np.uint32(factor)
    return jnp.sum(words, axis=2, dtype=jnp.uint32)


def fingerprints_on_host(rows: Any) -> np.ndarray:
    """(n, 1) hashes, of an array or of a sparse matrix in canonical form."""
    if is_sparse(rows):
        spans = map(slice, rows.indptr[:-1], rows.indptr[1:])
        return np.array([[hash(rows.indices[span].tobytes() + rows.data[span].tobytes())] for span in spans])
    return np.array([[hash((row + 0).tobytes())] for row in rows])


def repeats(xp: Any, prints: Any, merit: Any) -> Any:
    """Which items have a copy of higher merit, or an earlier one of the same."""
    order = xp.lexsort((-merit, *prints.T))
    is_same = xp.all(prints[order] == xp.roll(prints[order], 1, axis=0), axis=1) & (xp.arange(len(order)) > 0)
    return is_same[xp.argsort(order)]


def _delays(xp: Any, merit: Any) -> Any:
    """For each item that may have to wait, the least shift that outweighs the merits and the log-residuals."""
    is_free = (merit > -np.inf) & (merit < tolerances.INCLUDED_MERIT)
    return xp.where(is_free, xp.ptp(xp.where(is_free, merit, 0)) + tolerances.limits(merit.dtype).maxexp, 0)


def with_copies_last(xp: Any, prints: Any, merit: Any) -> Any:
    """Copies have equal residuals, so a search takes the best of them first. The others can wait from the start."""
    return merit - xp.where(repeats(xp, prints, merit), _delays(xp, merit), 0)


class CopiesLast(NamedTuple):
    """The `Guide` that delays the copies of each pick. It needs no sort, which a GPU takes a second to compile."""

    prints: Array
    delays: Array
    is_copy: Array

    @classmethod
    def of(cls, prints: Array, merit: Array, applies: Array) -> "CopiesLast":
        return cls(prints, jnp.where(applies, _delays(jnp, merit), 0), jnp.zeros(len(merit), bool))

    def steered(self, gains: Array, pivots: Array) -> Array:
        return gains - jnp.where(self.is_copy, self.delays, 0)

    def after(self, pick: Pick) -> "CopiesLast":
        is_equal = self.prints == take_rows(self.prints, pick.item)[None, :]
        return self._replace(is_copy=self.is_copy | is_equal[:, 0] & is_equal[:, 1])
