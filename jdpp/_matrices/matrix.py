"""The two tiers of square matrices: those that give their entries, and those that can also be factorised.

Index arrays are padded with n, and operations on them ignore the padding.
"""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import tolerances
from jdpp._base.checks import Check
from jdpp._base.limit import require_dense_fits
from jdpp._base.precision import Rounded
from jdpp._numerics import determinants, linalg
from jdpp._numerics.determinants import Determinant
from jdpp._numerics.eigen import Eigen, Size


class Matrix(Rounded):
    """A square matrix A. Every operation keeps its structure. `Lazy` derives most of them from the entries."""

    is_lazy: ClassVar[bool] = True
    is_factored: ClassVar[bool] = False

    @property
    @abstractmethod
    def n(self) -> int:
        """Number of rows and columns."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype:
        """Type of the entries."""

    @abstractmethod
    def diagonal(self) -> Array: ...

    @abstractmethod
    def block(self, rows: Array, columns: Array) -> Array:
        """A[rows][:, columns]; padding repeats the last item."""

    @abstractmethod
    def times(self, columns: Array) -> Array: ...

    @abstractmethod
    def dense(self) -> Array: ...

    @abstractmethod
    def explicit(self) -> "Factorable": ...

    @abstractmethod
    def weighted(self, weights: Array) -> "Matrix":
        """diag(weights) A diag(weights), for real weights."""

    @abstractmethod
    def minus_product(self, left: Array, right: Array) -> "Matrix":
        """A - left @ right, for thin matrices."""

    @abstractmethod
    def finite_checks(self, name: str) -> Iterator[Check]:
        """Checks of the stored arrays, which never evaluate a lazy matrix whole."""

    @property
    def shape(self) -> tuple[int, int]:
        """(n, n)."""
        return self.n, self.n

    @property
    def is_stacked(self) -> bool:
        """Whether the arrays have leading axes that are meant for `vmap`."""
        return False

    @property
    def is_ridged(self) -> bool:
        """Whether it is low rank plus a diagonal: cheap to solve with, but dense to diagonalise."""
        return False

    @property
    def rank_bound(self) -> int:
        return self.n

    def is_semi_definite(self) -> Array | None:
        """Whether it is so by construction, given its `finite_checks`; None if only a factorisation can tell."""
        return None

    def slack(self, n: int) -> float:
        """How far it may miss symmetry or definiteness, over its norm."""
        return self.precision.slack(self.dtype, n)

    def padded(self, n: int) -> Self | None:
        """A concrete matrix with zero rows and columns added, or the last ones cut, to make n. None if it cannot."""
        return None

    def principal_block(self, items: Array) -> Array:
        """A[items][:, items]."""
        return self.block(items, items)

    def row(self, item: Array) -> Array:
        """A[item]."""
        return self.block(item[None], jnp.arange(self.n))[0]

    def column(self, item: Array) -> Array:
        """A[:, item]."""
        return self.block(jnp.arange(self.n), item[None])[:, 0]

    def columns(self, items: Array) -> Array:
        """A[:, items], for a Hermitian matrix, whose rows are the cheaper to read."""
        return jnp.conj(jax.vmap(self.row, out_axes=1)(items))

    def scaled(self, factor: Array) -> "Matrix":
        """factor · A, for a positive scalar."""
        return self.weighted(jnp.full(self.n, jnp.sqrt(factor)))

    def minor(self, indices: Array) -> Determinant:
        """det A_indices."""
        block = self.block(indices, indices)
        return determinants.minor(block, indices < self.n, determinants.entry_magnitude(block), self.precision)

    def schur(self, indices: Array, floor: Array) -> tuple["Matrix", Array]:
        """A with `indices` eliminated, and the noise of each item, which was `floor` before.

        The rows and columns of `indices` themselves are left unspecified.
        """
        keep, everything = indices < self.n, jnp.arange(self.n)
        block = linalg.pad_with_identity(self.block(indices, indices), keep)
        solved = linalg.solve(block, jnp.where(keep[:, None], self.block(indices, everything), 0))
        left = jnp.where(keep[None, :], self.block(everything, indices), 0)
        diagonal, unit = jnp.abs(self.diagonal()), tolerances.rounding(self.dtype, len(keep))
        return self.minus_product(left, solved), elimination_noise(diagonal, unit, floor, indices, solved)


class Update(NamedTuple):
    """A determinant, the resolvent that comes with it, and the relative noise that the solve added."""

    determinant: Determinant
    matrix: "Factorable"
    noise: Array


class Factorable(Matrix):
    """A matrix that is stored in a form that can be factorised. `explicit()` turns any matrix into one."""

    is_lazy = False

    @abstractmethod
    def on_range(self) -> tuple[Array | None, Array]:
        """An orthonormal B, or None for the identity, and the small M with A = B M Bᴴ."""

    @abstractmethod
    def eigen(self, floor: Array, size: Size) -> Eigen:
        """The spectrum of a Hermitian matrix. Carries no derivative."""

    @abstractmethod
    def resolvent(self, factor: Array | float) -> Update:
        """det(I + factor A) and A (I + factor A)⁻¹, for any matrix and any real or complex scalar."""

    @abstractmethod
    def definite_resolvent(self, floor: Array) -> Update:
        """`resolvent(1)` of a positive semi-definite matrix of any scale. Its noise is absolute."""

    @abstractmethod
    def exact_event(self, indices: Array) -> Determinant:
        """P(X = indices), when A is a marginal kernel."""

    @abstractmethod
    def excluding(self, indices: Array) -> Update:
        """det(I - A_indices), and the marginal kernel of the other items given that these are absent."""

    @abstractmethod
    def take(self, items: Array) -> "Factorable":
        """The principal submatrix."""

    @abstractmethod
    def plus_gram(self, columns: Array) -> "Factorable":
        """A + columns columnsᴴ."""

    @abstractmethod
    def projected(self, basis: Array) -> "Factorable":
        """P A P, where P projects away from the orthonormal `basis`."""

    @abstractmethod
    def trace_of_square(self) -> Array: ...

    @abstractmethod
    def rounding_floor(self) -> Array:
        """Noise in the eigenvalues of any matrix computed from this one by cancellation."""

    @abstractmethod
    def storage_noise(self, unit: float) -> Array:
        """The noise of each item, if the stored numbers were rounded to a type whose ε is `unit`."""

    def explicit(self) -> Self:
        return self

    def compressed(self) -> Array:
        """A small matrix that is unitarily similar to A up to zero rows. Carries no derivative."""
        return lax.stop_gradient(self).on_range()[1]

    def squared_norm(self) -> Array:
        """`trace_of_square` of a Hermitian matrix."""
        return jnp.real(self.trace_of_square())

    def projection_noise(self, basis: Array) -> Array:
        """The noise of each item in `_projected(basis)`. It is the item's own unless the basis mixes others in."""
        fixed, sizes = lax.stop_gradient(self), jnp.abs(lax.stop_gradient(basis))
        scales = jnp.sqrt(jnp.maximum(jnp.abs(fixed.diagonal()), tolerances.limits(self.dtype).tiny ** 0.9))
        own = fixed.weighted(1 / scales).explicit().rounding_floor() * (scales + sizes @ (scales @ sizes)) ** 2
        return jnp.where(jnp.sum(sizes**2, axis=1) == 1, 0, jnp.fmin(own, fixed.rounding_floor()))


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
