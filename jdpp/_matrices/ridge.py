"""A matrix plus a diagonal. Over a low-rank matrix the Woodbury identity keeps the work linear in n."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from jdpp._base import checks, tolerances
from jdpp._base.arguments import as_real
from jdpp._base.errors import InvalidKernelError
from jdpp._base.labels import require_aligned
from jdpp._base.precision import adopt
from jdpp._base.pytree import assign, given_as
from jdpp._base.tracing import eagerly_if_concrete, is_concrete, nan_unless
from jdpp._matrices.dense import Dense, shifted_solve
from jdpp._matrices.low_rank import LowRank
from jdpp._matrices.matrix import Factorable, Matrix, Update, indicator_columns, mask_of, take_rows
from jdpp._matrices.wrapping import MatrixLike, wrap
from jdpp._numerics import determinants, eigen, linalg
from jdpp._numerics.determinants import Determinant
from jdpp._numerics.linalg import adjoint


class Ridge(Factorable):
    """The matrix `matrix` + diag(`diagonal`). A positive diagonal gives any kernel full rank.

    Over a `LowRank` of rank r, which must then be a valid kernel by itself, sampling, probabilities and conditioning
    cost O(n r²) and never build the n × n matrix. Over any other matrix the costs are that matrix's.

    Args:
        matrix: a dense, `LowRank` or `Gram` matrix.
        diagonal: one real number or n of them, none negative.

    Raises:
        ValueError: if `diagonal` has another shape.
        InvalidKernelError: if an entry of `diagonal` is negative or not finite.

    >>> import jdpp
    >>> jdpp.as_dense(jdpp.Ridge(jdpp.LowRank([[1.0], [2.0]]), 0.5)).tolist()
    [[1.5, 2.0], [2.0, 4.5]]
    """

    base: Matrix = given_as("matrix")
    shift: Array = given_as("diagonal")

    def __init__(self, matrix: MatrixLike, diagonal: ArrayLike) -> None:
        require_aligned(matrix=matrix, diagonal=diagonal)
        base, shift = wrap(matrix), as_real(diagonal, "diagonal")
        if shift.shape[-1:] not in ((), (base.n,)) or (shift.ndim > 1 and not base.is_stacked):
            raise ValueError(f"diagonal must be one number or {base.n} of them, not {jax.typeof(shift)}.")
        if is_concrete(shift):
            values = np.asarray(shift).ravel()
            if len(wrong := np.flatnonzero(~((values >= 0) & (values < np.inf)))):
                place = f" at item {wrong[0] % base.n}" if shift.ndim else ""
                raise InvalidKernelError(f"diagonal must be finite and not negative, not {values[wrong[0]]:g}{place}.")
        with eagerly_if_concrete(shift):
            shift = shift if shift.dtype == (real := jnp.finfo(base.dtype).dtype) else shift.astype(real)
        if isinstance(base, Ridge):
            with eagerly_if_concrete(shift, base.shift):
                shift, base = base.shift + shift, base.base
        assign(self, base=base, shift=shift)
        adopt(self, base)

    @property
    def n(self) -> int:
        """Number of rows and columns."""
        return self.base.n

    @property
    def dtype(self) -> np.dtype:
        """Type of the entries."""
        return self.base.dtype

    @property
    def is_lazy(self) -> bool:  # type: ignore[override]
        return self.base.is_lazy

    @property
    def is_ridged(self) -> bool:
        return isinstance(self.base, LowRank)

    @property
    def is_stacked(self) -> bool:
        return self.base.is_stacked or self.shift.ndim > 1

    @property
    def shifts(self) -> Array:
        """One for each item."""
        return jnp.broadcast_to(self.shift, (self.n,))

    def _shifts_at(self, indices: Array) -> Array:
        """Zero for padding."""
        return jnp.where(indices < self.n, take_rows(self.shifts, indices), 0)

    def diagonal(self) -> Array:
        return self.base.diagonal() + self.shifts.astype(self.dtype)

    def block(self, rows: Array, columns: Array) -> Array:
        same = jnp.minimum(rows, self.n - 1)[:, None] == jnp.minimum(columns, self.n - 1)[None, :]
        shifts = take_rows(self.shifts, rows).astype(self.dtype)
        return self.base.block(rows, columns) + jnp.where(same, shifts[:, None], 0)

    def _unit_row(self, item: Array) -> Array:
        same = jnp.arange(self.n, dtype=item.dtype) == jnp.minimum(item, self.n - 1)
        return jnp.where(same, self.shifts, 0).astype(self.dtype)

    def row(self, item: Array) -> Array:
        return self.base.row(item) + self._unit_row(item)

    def column(self, item: Array) -> Array:
        return self.base.column(item) + self._unit_row(item)

    def columns(self, items: Array) -> Array:
        return self.base.columns(items) + jax.vmap(self._unit_row, out_axes=1)(items)

    def times(self, columns: Array) -> Array:
        product = self.base.times(columns)
        return product + (self.shifts.astype(product.dtype) * columns.T).T

    def dense(self) -> Array:
        return linalg.add_to_diagonal(self.base.dense(), self.shifts)

    def _as_dense(self) -> Dense:
        return self.inherit_precision(Dense(self.dense()))

    def explicit(self) -> Factorable:  # type: ignore[override]
        return self if self.is_ridged else nan_unless(jnp.all(self.shift >= 0), self._as_dense())

    def weighted(self, weights: Array) -> "Ridge":
        real = weights.astype(self.shift.dtype)
        return self._replace(base=self.base.weighted(real), shift=self.shift * real * real)

    def scaled(self, factor: Array) -> "Ridge":
        return self._replace(base=self.base.scaled(factor), shift=self.shift * factor)

    def minus_product(self, left: Array, right: Array) -> "Ridge":
        return self._replace(base=self.base.minus_product(left, right))

    def finite_checks(self, name: str) -> Iterator[checks.Check]:
        yield from self.base.finite_checks(name)
        yield checks.finite(self.shifts, f"The ridge of {name}")
        least = jnp.min(self.shift)
        yield checks.Check(least >= 0, lambda: f"The ridge of {name} must not be negative, but it holds {least:g}.")

    def minor(self, indices: Array) -> Determinant:
        if not isinstance(self.base, LowRank):
            return super().minor(indices)
        if self.base.core is None:
            return determinants.gram_minor(
                self.base.factor_rows(indices), indices < self.n, self.precision, self._shifts_at(indices)
            )
        rows = jnp.abs(self.base.factor_rows(indices))
        magnitude = linalg.add_to_diagonal(rows @ jnp.abs(self.base.core) @ rows.T, self._shifts_at(indices))
        return determinants.minor(self.block(indices, indices), indices < self.n, magnitude, self.precision)

    def schur(self, indices: Array, floor: Array) -> tuple[Matrix, Array]:
        if not isinstance(self.base, LowRank):
            return super().schur(indices, floor)
        reduced, noise = self._absorbing(indices, as_factor=self.base.core is None).schur(indices, floor)
        return self._replace(base=reduced), noise

    # `explicit()` is dense over any other matrix, so what follows is only asked of a ridge over a `LowRank`.

    @property
    def low_rank(self) -> LowRank:
        assert isinstance(self.base, LowRank)
        return self.base

    def split(self) -> tuple[LowRank, Array, Array]:
        """Of a likelihood kernel: W A W, the weights W = (1 + ridge)^-½, and log(1 + ridge)."""
        weights = lax.rsqrt(1 + self.shifts)
        return self.low_rank.weighted(weights), weights, jnp.log1p(self.shifts)

    def with_independent_items(self, K: Matrix) -> "Ridge":
        """Of a likelihood kernel: its marginal kernel, from the marginal kernel K of the low-rank part of `split`."""
        return self._replace(base=K.weighted(lax.rsqrt(1 + self.shifts)), shift=self.shifts / (1 + self.shifts))

    def _absorbing(self, indices: Array, as_factor: bool) -> LowRank:
        """The low-rank part with the ridge of these items moved into it."""
        base, shifts = self.low_rank, self._shifts_at(indices)
        units = indicator_columns(indices, self.n, self.dtype)
        if as_factor:
            roots = jnp.where(shifts > 0, jnp.sqrt(jnp.where(shifts > 0, shifts, 1)), 0)
            return base.plus_gram(units * roots.astype(self.dtype)[None, :])
        core = block_diag(base.full_core, jnp.diag(shifts.astype(self.dtype)))
        return base._like(jnp.concatenate([base.factor, units], axis=1), core)

    def on_range(self) -> tuple[None, Array]:
        return None, self.dense()

    def eigen(self, floor: Array, size: eigen.Size) -> eigen.Eigen:
        return self._as_dense().eigen(floor, size)

    def projected(self, basis: Array) -> Dense:
        return self._as_dense().projected(basis)

    def projection_noise(self, basis: Array) -> Array:
        return self._as_dense().projection_noise(basis)

    def resolvent(self, factor: Array | float) -> Update:
        base, dtype = self.low_rank, jnp.result_type(factor, self.shift)
        F, moved = base.factor, factor * self.shifts.astype(dtype)
        inverses, log_rest = 1 / (1 + moved), jnp.sum(jnp.log1p(moved))

        def gram(weights: Array) -> Array:
            return adjoint(F) @ (weights.astype(F.dtype)[:, None] * F)

        if not jnp.iscomplexobj(moved):
            update = base.shifted(jnp.asarray(factor, F.dtype) * gram(inverses))
            matrix = update.matrix.weighted(inverses)
        else:
            # Two products with a real factor are half the work of one complex product.
            real, imaginary = (gram(part(inverses)).astype(dtype) for part in (jnp.real, jnp.imag))
            core = base.full_core.astype(dtype)
            update = shifted_solve(core @ (factor * (real + 1j * imaginary)), core)
            sides = [weights[:, None] * F.astype(dtype) for weights in (inverses, jnp.conj(inverses))]
            core = update.matrix.dense()
            matrix = base._like(jnp.concatenate(sides, axis=1), jnp.pad(core, ((0, len(core)), (len(core), 0))))
        phase, log_modulus, error, _ = update.determinant
        phase = phase * jnp.exp(1j * jnp.imag(log_rest).astype(dtype)) if jnp.iscomplexobj(moved) else phase
        determinant = Determinant(phase, log_modulus + jnp.real(log_rest), error)
        return Update(determinant, self._replace(base=matrix, shift=self.shifts.astype(dtype) * inverses), update.noise)

    def definite_resolvent(self, floor: Array) -> Update:
        part, weights, rates = self.split()
        determinant, K, noise = part.definite_resolvent(floor * lax.stop_gradient(weights) ** 2)
        determinant = determinant._replace(log_modulus=determinant.log_modulus + jnp.sum(rates))
        return Update(determinant, self.with_independent_items(K), noise)

    def exact_event(self, indices: Array) -> Determinant:
        absent = jnp.where(mask_of(indices, self.n), 0, self.shifts)
        possible = jnp.all(absent < 1)
        absent = jnp.where(absent < 1, absent, 0)
        part = self._absorbing(indices, as_factor=False).weighted(lax.rsqrt(1 - absent)).exact_event(indices)
        error = part.error + tolerances.epsilon(self.dtype) * lax.stop_gradient(jnp.max(absent / (1 - absent)))
        log_modulus = part.log_modulus + jnp.sum(jnp.log1p(-absent))
        return Determinant(part.phase, log_modulus, jnp.where(possible, error, jnp.inf))

    def excluding(self, indices: Array) -> Update:
        base, keep = self.low_rank, indices < self.n
        rows, inside = base.factor_rows(indices), jnp.where(jnp.outer(keep, keep), self.block(indices, indices), 0)
        update = shifted_solve(-inside, rows @ base.full_core)
        core = base.full_core + base.core_times(adjoint(rows)) @ update.matrix.dense()
        return update._replace(matrix=self._replace(base=base._like(base.factor, core)))

    def take(self, items: Array) -> "Ridge":
        return self._replace(base=self.low_rank.take(items), shift=take_rows(self.shifts, items))

    def plus_gram(self, columns: Array) -> "Ridge":
        return self._replace(base=self.low_rank.plus_gram(columns))

    def trace_of_square(self) -> Array:
        shifts = self.shifts.astype(self.dtype)
        return self.low_rank.trace_of_square() + jnp.sum(shifts * (2 * self.base.diagonal() + shifts))

    def rounding_floor(self) -> Array:
        return self.low_rank.rounding_floor() + tolerances.rounding(self.dtype) * jnp.max(lax.stop_gradient(self.shift))

    def storage_noise(self, unit: float) -> Array:
        return self.low_rank.storage_noise(unit)
