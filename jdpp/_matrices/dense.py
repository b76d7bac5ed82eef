"""A plain array as a `Matrix`."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import checks, loops, tolerances
from jdpp._base.batching import any_in_batch
from jdpp._base.buckets import with_rows
from jdpp._base.indexing import look_up
from jdpp._base.tracing import with_derivative_of
from jdpp._matrices.matrix import Factorable, Update, mask_of, take_rows
from jdpp._numerics import determinants, eigen, linalg, whitening
from jdpp._numerics.linalg import adjoint


class Dense(Factorable):
    """Internal wrapper: users pass and get back the bare array."""

    array: Array

    @property
    def n(self) -> int:
        return self.array.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def is_stacked(self) -> bool:
        return self.array.ndim > 2

    def _like(self, array: Array) -> "Dense":
        return self.inherit_precision(Dense(array))

    def padded(self, n: int) -> "Dense":
        return self._like(with_rows(self.array, n, axes=2))

    def diagonal(self) -> Array:
        return jnp.diagonal(self.array)

    def block(self, rows: Array, columns: Array) -> Array:
        return self.array.at[rows[:, None], columns[None, :]].get(mode="clip")

    def principal_block(self, items: Array) -> Array:
        if self.n**2 > np.iinfo(np.int32).max:
            return self.block(items, items)
        # In a gradient, a pair of indices for each entry would cost more than the determinants do.
        items = jnp.minimum(items, self.n - 1)
        return look_up(self.array.ravel(), self.n * items[:, None] + items[None, :])

    def row(self, item: Array) -> Array:
        return take_rows(self.array, item)

    def times(self, columns: Array) -> Array:
        return self.array @ columns

    def dense(self) -> Array:
        return self.array

    def weighted(self, weights: Array) -> "Dense":
        return self._like(self.array * jnp.outer(weights, weights))

    def scaled(self, factor: Array) -> "Dense":
        return self._like(self.array * factor)

    def minus_product(self, left: Array, right: Array) -> "Dense":
        return self._like(self.array - left @ right)

    def finite_checks(self, name: str) -> Iterator[checks.Check]:
        yield checks.finite(self.array, name)

    def take(self, items: Array) -> "Dense":
        return self._like(self.block(items, items))

    def plus_gram(self, columns: Array) -> "Dense":
        return self._like(self.array + columns @ adjoint(columns))

    def projected(self, basis: Array) -> "Dense":
        half = self.array - basis @ (adjoint(basis) @ self.array)
        return self._like(linalg.hermitian_part(half - (half @ basis) @ adjoint(basis)))

    def rounding_floor(self) -> Array:
        return tolerances.rounding(self.dtype) * linalg.norm(self.compressed())

    def storage_noise(self, unit: float) -> Array:
        # Independent errors have about twice the norm of one row of them, and an entry's is about unit / 4.
        array = jnp.abs(lax.stop_gradient(self.array))
        diagonal = jnp.diagonal(array, axis1=-2, axis2=-1)
        scales = jnp.sqrt(jnp.where(diagonal > 0, diagonal, jnp.max(array, axis=(-2, -1))[..., None]))
        scaled = array / jnp.where(scales > 0, scales, 1)[..., None, :]
        return unit / 2 * scales * jnp.sqrt(jnp.sum(scaled**2, axis=-1))

    def on_range(self) -> tuple[Array | None, Array]:
        return None, self.array

    def trace_of_square(self) -> Array:
        return jnp.sum(self.array * self.array.T)

    def squared_norm(self) -> Array:
        return jnp.sum(linalg.abs_squared(self.array))

    def eigen(self, floor: Array, size: eigen.Size) -> eigen.Eigen:
        return eigen.dense_eigen(self.array, floor, self.precision, size)

    def resolvent(self, factor: Array | float) -> Update:
        return self.inherit_precision(shifted_solve(factor * self.array, self.array))

    def definite_resolvent(self, floor: Array) -> Update:
        def resolvent(array: Array, inverse: Array) -> Array:
            # I - (I + A)⁻¹ is stable for large rows, and A (I + A)⁻¹ keeps the digits of small ones.
            small = jnp.sum(jnp.abs(array), axis=1) < 1
            difference = linalg.add_to_diagonal(-inverse, 1.0)

            def mixed() -> Array:
                product = array @ inverse
                return jnp.where(small[:, None], product, jnp.where(small[None, :], adjoint(product), difference))

            return linalg.hermitian_part(loops.cond(any_in_batch(jnp.any(small)), mixed, lambda: difference))

        log_determinant, inverse, noise = whitening.shifted_inverse(self.array, floor, self.precision)
        return Update(
            determinants.Determinant.positive(log_determinant),
            self._like(with_derivative_of(resolvent, lambda _, inverse: -inverse)(self.array, inverse)),
            noise,
        )

    def exact_event(self, indices: Array) -> determinants.Determinant:
        absent = ~mask_of(indices, self.n)
        return event_determinant(self.array, jnp.ones(self.n, bool), absent)

    def excluding(self, indices: Array) -> Update:
        keep, everything = indices < self.n, jnp.arange(self.n)
        inside = jnp.where(jnp.outer(keep, keep), self.block(indices, indices), 0)
        update = shifted_solve(-inside, self.block(indices, everything) * keep[:, None])
        return update._replace(matrix=self.minus_product(-self.block(everything, indices), update.matrix.dense()))


def shifted_solve(shift: Array, right: Array) -> Update:
    """det(I + shift) and (I + shift)⁻¹ right."""
    shifted = linalg.add_to_diagonal(shift, 1.0)
    determinant = determinants.determinant(shifted, linalg.add_to_diagonal(jnp.abs(shift), 1.0))
    growth = determinant.error / tolerances.epsilon(shift.dtype) - 2 * len(shift) ** 0.5
    noise = tolerances.rounding(shift.dtype) * jnp.maximum(growth, 0)
    # Equal row sizes, as for the determinant: pivoting would otherwise follow the qualities.
    rows = lax.stop_gradient(1 + jnp.max(jnp.abs(shift), axis=1, keepdims=True, initial=0))
    return Update(determinant, Dense(linalg.solve(shifted / rows, right / rows)), noise)


def event_determinant(K: Array, keep: Array, absent: Array) -> determinants.Determinant:
    """P(the kept items are present, except those marked absent), from their marginal kernel."""
    shift = absent.astype(jnp.finfo(K.dtype).dtype)
    magnitude = linalg.add_to_diagonal(determinants.entry_magnitude(K), shift)
    minor = determinants.minor(linalg.add_to_diagonal(K, -shift), keep, magnitude)
    return minor.signed(jnp.sum(absent & keep))
