"""factor @ core @ factorᴴ, with every operation linear in the number of items."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from jdpp._base import checks, meshes, tolerances, tuning
from jdpp._base.arguments import as_numbers
from jdpp._base.buckets import with_rows
from jdpp._base.limit import require_dense_fits
from jdpp._base.precision import assign_rounded
from jdpp._base.tracing import eagerly_if_concrete, nan_unless, precise
from jdpp._matrices.dense import Dense, shifted_solve
from jdpp._matrices.matrix import Factorable, Update, elimination_noise, take_rows
from jdpp._numerics import determinants, eigen, linalg, whitening
from jdpp._numerics.determinants import Determinant
from jdpp._numerics.linalg import adjoint
from jdpp._numerics.orthonormal import orthonormalize


class LowRank(Factorable):
    """The n × n matrix factor @ core @ factorᴴ, which is never built.

    Args:
        factor: (n, r), one row an item.
        core: (r, r), or (r,) for a diagonal one. None stands for the identity.

    Attributes:
        factor: the (n, r) array.
        core: the (r, r) array, or None.

    Raises:
        ValueError: if `factor` or `core` has another shape.

    >>> import jdpp
    >>> jdpp.as_dense(jdpp.LowRank([[1.0], [2.0]])).tolist()
    [[1.0, 2.0], [2.0, 4.0]]
    """

    factor: Array
    core: Array | None

    is_factored = True

    def __init__(self, factor: ArrayLike, core: ArrayLike | None = None) -> None:
        rows = as_numbers(factor, "factor")
        if rows.ndim < 2 or not rows.shape[-2]:
            raise ValueError(f"factor must have shape (n, r), one row an item, not {rows.shape}.")
        rank, middle = rows.shape[-1], None if core is None else as_numbers(core, "core")
        if middle is not None and middle.shape != (rank,) and middle.shape[-2:] != (rank, rank):
            raise ValueError(f"core must be {rank} × {rank}, to match the factor, not {middle.shape}.")
        dtype = None if middle is None else jnp.result_type(rows, middle)
        if not rank:
            rows, middle = np.zeros((*rows.shape[:-1], 1), rows.dtype), None
        elif middle is not None and middle.ndim == 1:
            with eagerly_if_concrete(middle):
                middle = np.diag(middle) if isinstance(middle, np.ndarray) else jnp.diag(middle)
        assign_rounded(self, dtype, factor=rows, core=middle)

    def _like(self, factor: Array, core: Array | None = None) -> "LowRank":
        return self.inherit_precision(LowRank(factor, core))

    @property
    def n(self) -> int:
        """Number of rows and columns."""
        return self.factor.shape[-2]

    @property
    def dtype(self) -> np.dtype:
        """Type of the entries."""
        return self.factor.dtype

    @property
    def is_stacked(self) -> bool:
        return self.factor.ndim > 2 or (self.core is not None and self.core.ndim > 2)

    @property
    def rank_bound(self) -> int:
        return min(self.factor.shape[-2:])

    @property
    def full_core(self) -> Array:
        return jnp.eye(self.factor.shape[1], dtype=self.dtype) if self.core is None else self.core

    def core_times(self, columns: Array) -> Array:
        return columns if self.core is None else self.core @ columns

    def factor_rows(self, indices: Array) -> Array:
        """Rows of the factor, zero for padding."""
        return jnp.where((indices < self.n)[:, None], take_rows(self.factor, indices), 0)

    def padded(self, n: int) -> "LowRank":
        return self._replace(factor=with_rows(self.factor, n))

    def diagonal(self) -> Array:
        left = self.factor if self.core is None else self.factor @ self.core
        return jnp.sum(left * jnp.conj(self.factor), axis=1)

    def block(self, rows: Array, columns: Array) -> Array:
        return take_rows(self.factor, rows) @ self.core_times(adjoint(take_rows(self.factor, columns)))

    def principal_block(self, items: Array) -> Array:
        return _outer_gram(take_rows(self.factor, items)) if self.core is None else self.block(items, items)

    def row(self, item: Array) -> Array:
        row = take_rows(self.factor, item)
        return jnp.conj(self.factor @ jnp.conj(row if self.core is None else row @ self.core))

    def column(self, item: Array) -> Array:
        return self.factor @ self.core_times(jnp.conj(take_rows(self.factor, item)))

    def columns(self, items: Array) -> Array:
        return self.factor @ self.core_times(adjoint(take_rows(self.factor, items)))

    def times(self, columns: Array) -> Array:
        return self.factor @ self.core_times(adjoint(self.factor) @ columns)

    def dense(self) -> Array:
        require_dense_fits(self.n, self.n, self.dtype)
        return self.factor @ self.core_times(adjoint(self.factor))

    def weighted(self, weights: Array) -> "LowRank":
        return self._replace(factor=self.factor * weights[:, None])

    def minus_product(self, left: Array, right: Array) -> "LowRank":
        zeros, identity = jnp.zeros((len(right),) * 2, self.dtype), jnp.eye(len(right), dtype=self.dtype)
        core = block_diag(self.full_core, jnp.block([[zeros, -identity], [zeros, zeros]]))
        return self._like(jnp.concatenate([self.factor, left, adjoint(right)], axis=1), core)

    def finite_checks(self, name: str) -> Iterator[checks.Check]:
        yield checks.finite(self.factor, f"The factor of {name}")
        if self.core is not None:
            yield checks.finite(self.core, f"The core of {name}")

    def minor(self, indices: Array) -> Determinant:
        if self.core is None:
            return determinants.gram_minor(self.factor_rows(indices), indices < self.n, self.precision)
        rows = jnp.abs(self.factor_rows(indices))
        magnitude = rows @ jnp.abs(self.core) @ rows.T
        return determinants.minor(self.block(indices, indices), indices < self.n, magnitude, self.precision)

    def schur(self, indices: Array, floor: Array) -> tuple["LowRank", Array]:
        keep, rows, diagonal = indices < self.n, self.factor_rows(indices), jnp.abs(self.diagonal())
        unit = tolerances.rounding(self.dtype, len(keep))
        if self.core is None:
            # Projecting the factor keeps the result semi-definite, with noise of order ε².
            basis, triangle = linalg.qr(jnp.concatenate([adjoint(rows), jnp.diag(~keep)]))
            basis = basis[: rows.shape[1]]
            projected = self.factor - (self.factor @ basis) @ adjoint(basis)
            solved = linalg.solve_triangular(triangle, adjoint(self.factor @ basis), lower=False)
            return self._like(projected), elimination_noise(diagonal, len(keep) * unit**2, floor, indices, solved)
        block = linalg.pad_with_identity(self.block(indices, indices), keep)
        solved = linalg.solve(block, rows @ self.core)
        reduced = self._like(self.factor, self.core - self.core @ adjoint(rows) @ solved)
        return reduced, elimination_noise(diagonal, unit, floor, indices, solved @ adjoint(self.factor))

    def take(self, items: Array) -> "LowRank":
        return self._replace(factor=take_rows(self.factor, items))

    def plus_gram(self, columns: Array) -> "LowRank":
        identity = jnp.eye(columns.shape[1], dtype=self.dtype)
        core = None if self.core is None else block_diag(self.core, identity)
        return self._like(jnp.concatenate([self.factor, columns], axis=1), core)

    def projected(self, basis: Array) -> "LowRank":
        factor = self.factor - basis @ (adjoint(basis) @ self.factor)
        # A second pass removes what cancellation left along the basis.
        return self._like(factor - basis @ (adjoint(basis) @ factor), self.core)

    def rounding_floor(self) -> Array:
        lengths = jnp.sqrt(jnp.sum(linalg.abs_squared(lax.stop_gradient(self.factor)), axis=0))
        unit = tolerances.rounding(self.dtype, len(lengths))
        if self.core is None:
            return (unit * linalg.norm(lengths)) ** 2
        return unit * linalg.norm(lax.stop_gradient(self.core) * jnp.outer(lengths, lengths))

    def storage_noise(self, unit: float) -> Array:
        fixed, ratio = lax.stop_gradient(self), unit / tolerances.epsilon(self.dtype)
        if self.core is None:
            return (4 * unit) ** 2 * (1 + self.n / self.factor.shape[1]) * jnp.real(fixed.diagonal())
        return ratio * fixed.projection_noise(self.factor[:, :0])

    def compressed(self) -> Array:
        return linalg.gram(lax.stop_gradient(self.factor)) if self.core is None else super().compressed()

    def on_range(self) -> tuple[Array, Array]:
        if meshes.devices_behind(self.factor) > 1 and self.n > max(tuning.SMALL_GATHER, 2 * self.factor.shape[1]):
            # Householder's QR would gather the rows.
            basis, triangle = orthonormalize(
                self.factor, lambda Q: (Q.partial @ Q.finish, Q.coefficients * Q.independent[:, None])
            )
        else:
            basis, triangle = linalg.qr(self.factor)
        return basis, triangle @ self.core_times(adjoint(triangle))

    def trace_of_square(self) -> Array:
        return Dense(self.core_times(linalg.gram(self.factor))).trace_of_square()

    def eigen(self, floor: Array, size: eigen.Size) -> eigen.Eigen:
        if self.core is None:
            return eigen.factor_eigen(self.factor, floor, self.precision, size)
        basis, compressed = lax.stop_gradient(self).on_range()
        small = eigen.dense_eigen(compressed, jnp.max(floor) + self.rounding_floor(), self.precision, size)
        # Graded rows can hide real eigenvalues behind a gap, so those then count as unresolved and not as zero.
        is_hiding = eigen.is_graded(jnp.abs(lax.stop_gradient(self.diagonal()))) & small.is_in_doubt(size)
        return small._replace(vectors=basis @ small.vectors, kept=small.kept | is_hiding)

    def resolvent(self, factor: Array | float) -> Update:
        return self.shifted(factor * linalg.gram(self.factor))

    def shifted(self, gram: Array) -> Update:
        """det(I + core gram), and this matrix with the core (I + core gram)⁻¹ core."""
        update = shifted_solve(self.core_times(gram), self.full_core)
        return update._replace(matrix=self._like(self.factor, update.matrix.dense()))

    def definite_resolvent(self, floor: Array) -> Update:
        if self.core is not None:
            update = self.resolvent(1.0)
            noise = update.noise * jnp.minimum(1, linalg.norm(self.compressed())) + jnp.max(floor)
            return nan_unless(noise < tolerances.LOST_MASS, update._replace(noise=noise))
        log_determinant, root, rows, step = whitening.whiten_factor(self.factor, floor, self.precision)
        diagonals = jnp.sum(linalg.abs_squared(self.factor), axis=0), jnp.sum(linalg.abs_squared(root), axis=1)
        noise = whitening.whitening_noise(*diagonals, floor)
        return Update(Determinant.positive(log_determinant), self._like(rows @ step), noise)

    def exact_event(self, indices: Array) -> Determinant:
        rows, gram, core = self.factor_rows(indices), linalg.gram(self.factor), self.full_core
        padding = jnp.diag(indices >= self.n)
        identity = jnp.eye(len(core), dtype=self.dtype)
        corner = identity - self.core_times(gram - linalg.gram(rows))
        bordered = jnp.block([[corner, self.core_times(adjoint(rows))], [-rows, padding]])
        sizes, lengths = jnp.abs(rows), jnp.sqrt(jnp.abs(jnp.diagonal(gram)))
        corner_size = jnp.abs(identity) + jnp.outer(jnp.abs(core) @ lengths, lengths)
        magnitude = jnp.block([[corner_size, jnp.abs(core) @ sizes.T], [sizes, padding]])
        return determinants.determinant(bordered, magnitude)

    def excluding(self, indices: Array) -> Update:
        return self.shifted(-linalg.gram(self.factor_rows(indices)))


@jax.custom_jvp
def _outer_gram(rows: Array) -> Array:
    """rows rowsᴴ, whose derivative takes one product and not two."""
    return rows @ adjoint(rows)


@_outer_gram.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half = tangents[0] @ adjoint(primals[0])
    return _outer_gram(*primals), half + adjoint(half)
