"""A plain array as a `Matrix`."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import checks, determinants, eigen, linalg, tolerances, whitening
from jdpp._base.linalg import adjoint
from jdpp._matrices.matrix import Matrix, Update, mask_of, take_rows


class Dense(Matrix):
    """Internal wrapper: users pass and get back the bare array."""

    array: Array

    @property
    def n(self) -> int:
        return self.array.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def _stacked(self) -> bool:
        return self.array.ndim > 2

    def _diagonal(self) -> Array:
        return jnp.diagonal(self.array)

    def _block(self, rows: Array, columns: Array) -> Array:
        return self.array.at[rows[:, None], columns[None, :]].get(mode="clip")

    def _row(self, item: Array) -> Array:
        return take_rows(self.array, item)

    def _times(self, columns: Array) -> Array:
        return self.array @ columns

    def _dense(self) -> Array:
        return self.array

    def _weighted(self, weights: Array) -> Matrix:
        return Dense(self.array * jnp.outer(weights, weights))

    def _scaled(self, factor: Array) -> Matrix:
        return Dense(self.array * factor)

    def _minus_product(self, left: Array, right: Array) -> Matrix:
        return Dense(self.array - left @ right)

    def _finite_checks(self, name: str) -> Iterator[checks.Check]:
        yield checks.finite(self.array, name)

    def _take(self, items: Array) -> Matrix:
        return Dense(self._block(items, items))

    def _plus_gram(self, columns: Array) -> Matrix:
        return Dense(self.array + columns @ adjoint(columns))

    def _projected(self, basis: Array) -> Matrix:
        half = self.array - basis @ (adjoint(basis) @ self.array)
        return Dense(linalg.hermitian_part(half - (half @ basis) @ adjoint(basis)))

    def _rounding_floor(self) -> Array:
        return tolerances.rounding(self.dtype) * linalg.norm(self._compressed())

    def _storage_noise(self, unit: float) -> Array:
        # Independent errors have about twice the norm of one row of them, and an entry's is about unit / 4.
        array = jnp.abs(lax.stop_gradient(self.array))
        diagonal = jnp.diagonal(array, axis1=-2, axis2=-1)
        scales = jnp.sqrt(jnp.where(diagonal > 0, diagonal, jnp.max(array, axis=(-2, -1))[..., None]))
        scaled = array / jnp.where(scales > 0, scales, 1)[..., None, :]
        return unit / 2 * scales * jnp.sqrt(jnp.sum(scaled**2, axis=-1))

    def _compressed(self) -> Array:
        return lax.stop_gradient(self.array)

    def _on_range(self) -> tuple[Array | None, Array]:
        return None, self.array

    def _trace_of_square(self) -> Array:
        return jnp.sum(self.array * self.array.T)

    def _squared_norm(self) -> Array:
        return jnp.sum(linalg.abs_squared(self.array))

    def _eigen(self, floor: Array, size: eigen.Size) -> eigen.Eigen:
        return eigen.dense_eigen(self.array, floor, size)

    def _resolvent(self, factor: Array | float) -> Update:
        return shifted_solve(factor * self.array, self.array)

    def _definite_resolvent(self, floor: Array) -> Update:
        log_determinant, root = whitening.whiten(self.array, floor)
        inverse = root @ adjoint(root)
        # I - (I + A)⁻¹ is stable for large rows, and A (I + A)⁻¹ keeps the digits of small ones.
        small = jnp.sum(jnp.abs(self.array), axis=1) < 1
        product, difference = self.array @ inverse, linalg.add_to_diagonal(-inverse, 1.0)
        resolvent = jnp.where(small[:, None], product, jnp.where(small[None, :], adjoint(product), difference))
        return Update(
            determinants.Determinant.positive(log_determinant),
            Dense(linalg.hermitian_part(resolvent)),
            whitening.whitening_noise(self._diagonal(), root, floor),
        )

    def _exact_event(self, indices: Array) -> determinants.Determinant:
        absent = ~mask_of(indices, self.n)
        return event_determinant(self.array, jnp.ones(self.n, bool), absent)

    def _excluding(self, indices: Array) -> Update:
        keep, everything = indices < self.n, jnp.arange(self.n)
        inside = jnp.where(jnp.outer(keep, keep), self._block(indices, indices), 0)
        update = shifted_solve(-inside, self._block(indices, everything) * keep[:, None])
        return update._replace(matrix=self._minus_product(-self._block(everything, indices), update.matrix._dense()))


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
