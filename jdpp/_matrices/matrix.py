"""What the rest of the library may ask of a square matrix A."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import determinants, linalg, tolerances
from jdpp._base.checks import Check
from jdpp._base.determinants import Determinant
from jdpp._base.eigen import Eigen, Size
from jdpp._base.pytree import Pytree
from jdpp._matrices.limit import require_dense_fits


class Update(NamedTuple):
    """A determinant, the resolvent that comes with it, and the relative noise that the solve added."""

    determinant: Determinant
    matrix: "Matrix"
    noise: Array


class Matrix(Pytree):
    """A square matrix with structure.

    Index arrays are padded with n, and operations on them ignore the padding. The first group of methods
    keeps the structure of every matrix. The second belongs to dense and low-rank matrices only, and
    `_explicit()` turns a lazy matrix into one of those.
    """

    @property
    def n(self) -> int:
        """Number of rows and columns."""
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        """Type of the entries."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, int]:
        """(n, n)."""
        return self.n, self.n

    @property
    def _stacked(self) -> bool:
        """Whether the arrays have leading axes that are meant for `vmap`."""
        raise NotImplementedError

    @property
    def _rank_bound(self) -> int:
        return self.n

    @property
    def _is_factored(self) -> bool:
        return False

    @property
    def _is_lazy(self) -> bool:
        return False

    def _diagonal(self) -> Array:
        raise NotImplementedError

    def _block(self, rows: Array, columns: Array) -> Array:
        """A[rows][:, columns]; padding repeats the last item."""
        raise NotImplementedError

    def _row(self, item: Array) -> Array:
        """A[item]."""
        return self._block(item[None], jnp.arange(self.n))[0]

    def _column(self, item: Array) -> Array:
        """A[:, item]."""
        return self._block(jnp.arange(self.n), item[None])[:, 0]

    def _times(self, columns: Array) -> Array:
        """A @ columns."""
        raise NotImplementedError

    def _dense(self) -> Array:
        raise NotImplementedError

    def _explicit(self) -> "Matrix":
        return self

    def _weighted(self, weights: Array) -> "Matrix":
        """diag(weights) A diag(weights), for real weights."""
        raise NotImplementedError

    def _minus_product(self, left: Array, right: Array) -> "Matrix":
        """A - left @ right, for thin matrices."""
        raise NotImplementedError

    def _finite_checks(self, name: str) -> Iterator[Check]:
        """Checks of the stored arrays, which never evaluate a lazy matrix whole."""
        raise NotImplementedError

    def _minor(self, indices: Array) -> Determinant:
        """det A_indices."""
        block = self._block(indices, indices)
        return determinants.minor(block, indices < self.n, determinants.entry_magnitude(block))

    def _schur(self, indices: Array, floor: Array) -> tuple["Matrix", Array]:
        """A with `indices` eliminated, and the noise of each item, which was `floor` before.

        The rows and columns of `indices` themselves are left unspecified.
        """
        keep, everything = indices < self.n, jnp.arange(self.n)
        block = linalg.pad_with_identity(self._block(indices, indices), keep)
        solved = linalg.solve(block, jnp.where(keep[:, None], self._block(indices, everything), 0))
        left = jnp.where(keep[None, :], self._block(everything, indices), 0)
        diagonal, unit = jnp.abs(self._diagonal()), tolerances.rounding(self.dtype, len(keep))
        return self._minus_product(left, solved), elimination_noise(diagonal, unit, floor, indices, solved)

    def _take(self, items: Array) -> "Matrix":
        """The principal submatrix."""
        raise NotImplementedError

    def _plus_gram(self, columns: Array) -> "Matrix":
        """A + columns columnsᴴ."""
        raise NotImplementedError

    def _projected(self, basis: Array) -> "Matrix":
        """P A P, where P projects away from the orthonormal `basis`."""
        raise NotImplementedError

    def _rounding_floor(self) -> Array:
        """Noise in the eigenvalues of any matrix computed from this one by cancellation."""
        raise NotImplementedError

    def _projection_noise(self, basis: Array) -> Array:
        """The noise of each item in `_projected(basis)`. It is the item's own unless the basis mixes others in."""
        fixed, sizes = lax.stop_gradient(self), jnp.abs(lax.stop_gradient(basis))
        scales = jnp.sqrt(jnp.maximum(jnp.abs(fixed._diagonal()), jnp.finfo(self.dtype).tiny ** 0.9))
        own = fixed._weighted(1 / scales)._rounding_floor() * (scales + sizes @ (scales @ sizes)) ** 2
        return jnp.where(jnp.sum(sizes**2, axis=1) == 1, 0, jnp.fmin(own, fixed._rounding_floor()))

    def _storage_noise(self, unit: float) -> Array:
        """The noise of each item, if the stored numbers were rounded to a type whose ε is `unit`."""
        raise NotImplementedError

    def _compressed(self) -> Array:
        """A small matrix that is unitarily similar to A up to zero rows. Carries no derivative."""
        raise NotImplementedError

    def _on_range(self) -> tuple[Array | None, Array]:
        """An orthonormal B, or None for the identity, and the small M with A = B M Bᴴ."""
        raise NotImplementedError

    def _trace_of_square(self) -> Array:
        raise NotImplementedError

    def _squared_norm(self) -> Array:
        """`_trace_of_square` of a Hermitian matrix."""
        return jnp.real(self._trace_of_square())

    def _eigen(self, floor: Array, size: Size) -> Eigen:
        """The spectrum of a Hermitian matrix. Carries no derivative."""
        raise NotImplementedError

    def _resolvent(self, factor: Array | float) -> Update:
        """det(I + factor A) and A (I + factor A)⁻¹, for any matrix and any real or complex scalar."""
        raise NotImplementedError

    def _definite_resolvent(self, floor: Array) -> Update:
        """`_resolvent(1)` of a positive semi-definite matrix of any scale. Its noise is absolute."""
        raise NotImplementedError

    def _scaled(self, factor: Array) -> "Matrix":
        """factor · A, for a positive scalar."""
        return self._weighted(jnp.full(self.n, jnp.sqrt(factor)))

    def _exact_event(self, indices: Array) -> Determinant:
        """P(X = indices), when A is a marginal kernel."""
        raise NotImplementedError

    def _excluding(self, indices: Array) -> Update:
        """det(I - A_indices), and the marginal kernel of the other items given that these are absent."""
        raise NotImplementedError


def elimination_noise(diagonal: Array, unit: float, floor: Array, indices: Array, solved: Array) -> Array:
    """The noise of each item in a Schur complement, from `floor` and from errors of `unit` times the diagonal.

    The bound in norm would let one large item drown the others, so each gets at most its share on a unit diagonal.
    """
    errors = jnp.where(indices < len(diagonal), take_rows(unit * diagonal + floor, indices), 0)
    weights = errors @ linalg.abs_squared(solved)
    shares = jnp.where(diagonal > 0, weights / jnp.where(diagonal > 0, diagonal, 1), 0)
    return lax.stop_gradient(floor + jnp.minimum(jnp.sum(weights), jnp.maximum(jnp.sum(shares) * diagonal, weights)))


def mask_of(indices: Array, n: int) -> Array:
    """The mask of one padded index array."""
    return jnp.zeros(n, bool).at[indices].set(True, mode="drop")


def indicator_columns(indices: Array, n: int, dtype: np.dtype) -> Array:
    """The unit vectors of the items; zero columns for padding."""
    require_dense_fits(n, len(indices), dtype)
    return (jnp.arange(n)[:, None] == indices[None, :]).astype(dtype)


def take_rows(array: Array, indices: Array) -> Array:
    """array[indices], where padding repeats the last row."""
    return jnp.take(array, indices, axis=0, mode="clip")
