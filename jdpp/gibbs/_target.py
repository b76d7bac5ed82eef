"""The saddle-point matrices of subsets, with each item's quality taken out.

Row and column i are multiplied by a power of two that brings L_ii near 1. The determinant then holds the diversity of
a subset alone, and the qualities enter a move as a factor that is known exactly.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base import tolerances
from jdpp._base.indexing import argmax
from jdpp._base.pytree import Pytree
from jdpp._matrices import LowRank, Matrix
from jdpp._matrices.matrix import take_rows
from jdpp._numerics import linalg
from jdpp._processes import Extended, LEnsemble, Process, Projection
from jdpp._processes.forms import LikelihoodForm
from jdpp._processes.pivoting import orthonormal_sides


class Target(Pytree):
    """What a chain needs besides the process.

    Attributes:
        L: only where the process does not hold L itself.
        right, left: the scaled bases of V, active columns first.
        scales: the power of two of each item.
        lengths: scaled entry (i, j) of L carries a rounding error of at least lengths[i] · lengths[j] units.
    """

    L: Matrix | None
    right: Array
    left: Array | None
    active: Array
    scales: Array
    lengths: Array

    @classmethod
    def of(cls, dpp: Process, pair: LikelihoodForm) -> "Target":
        unit = tolerances.epsilon(dpp.dtype) ** (2 if has_factor(pair.L, dpp.hermitian) else 1)
        # The floor bounds the error of an eigenvalue, which the errors of a whole row add up to.
        magnitudes = _diagonal_terms(pair.L) + dpp.noise_floor / dpp.n**0.5 / unit
        # The diagonal bounds the other entries of a definite kernel only.
        row = jnp.abs(pair.L.row(argmax(magnitudes)))
        largest = jnp.maximum(jnp.max(row), jnp.max(magnitudes))
        largest = jnp.where(largest > 0, largest, 1)
        qualities = jnp.where(magnitudes > 0, jnp.maximum(magnitudes, row / largest * row), largest)
        scales = jnp.ldexp(jnp.ones_like(qualities), -(jnp.frexp(qualities)[1] // 2))

        def scaled(side: Array) -> Array:
            side = side.astype(dpp.dtype) * (scales / jnp.max(scales))[:, None]
            sizes = jax.vmap(linalg.norm, 1)(side) / dpp.n**0.5
            return side / jnp.where(sizes > 0, sizes, 1)[None, :]

        right, left = orthonormal_sides(pair)
        return cls(
            None if isinstance(dpp.varying, LEnsemble | Extended | Projection) else pair.L,
            scaled(right),
            None if left is None else scaled(left),
            jnp.sort(pair.active)[::-1],
            scales,
            jnp.sqrt(magnitudes) * scales,
        )

    def in_use(self, items: Array) -> Array:
        """The rows of the saddle-point matrix that are not padding."""
        return jnp.concatenate([items < len(self.scales), self.active])

    def log_qualities(self, items: Array) -> Array:
        """The logarithm of the factor that scaling took from the weight for each item; zero for padding."""
        return jnp.where(items < len(self.scales), -2 * jnp.log(take_rows(self.scales, items)), 0)

    def block(self, L: Matrix, rows: Array, columns: Array) -> Array:
        """Scaled entries of L."""
        return L.block(rows, columns) * take_rows(self.scales, rows)[:, None] * take_rows(self.scales, columns)[None, :]

    def left_rows(self, items: Array) -> Array:
        return take_rows(self.right if self.left is None else self.left, items)

    def saddle(self, L: Matrix, items: Array) -> Array:
        """The scaled saddle-point matrix, with a row of the identity for each empty slot."""
        corner = jnp.zeros((len(self.active),) * 2, self.right.dtype)
        matrix = jnp.block(
            [
                [self.block(L, items, items), take_rows(self.right, items)],
                [linalg.adjoint(self.left_rows(items)), corner],
            ]
        )
        return linalg.pad_with_identity(matrix, self.in_use(items))


def has_factor(L: Matrix, hermitian: bool) -> bool:
    """Whether L is F Fᴴ for a given F, whose rows resolve twice the digits that the entries do."""
    return hermitian and isinstance(L, LowRank) and L.core is None


def _diagonal_terms(L: Matrix) -> Array:
    """The size of the terms that each diagonal entry is summed from."""
    if isinstance(L, LowRank) and L.core is not None:
        return LowRank(jnp.abs(L.factor), jnp.abs(L.core)).diagonal()
    return jnp.abs(L.diagonal())
