"""Cosine similarities, without a normalised copy of the features."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import checks, loops, tolerances
from jdpp._base.batching import any_in_batch
from jdpp._matrices.lazy import Lazy
from jdpp._matrices.matrix import take_rows


class Cosine(Lazy):
    """`scales` holds the inverse lengths of the rows: 0 for a zero vector, and NaN for one that is not finite."""

    features: Array
    scales: Array

    @classmethod
    def of(cls, features: Array, allowed: Array) -> "Cosine":
        """Rows that are not `allowed` may hold anything, and their entries mean nothing."""
        squares, limits = jnp.einsum("nd,nd->n", features, features), tolerances.limits(features.dtype)
        in_range = (squares > limits.tiny / limits.eps) & (squares <= limits.max)

        def inverse_lengths() -> Array:
            largest = jnp.max(jnp.abs(features), axis=1, initial=0)
            is_zero = largest < limits.tiny
            largest = jnp.where(is_zero, 1, largest)
            relative = jnp.sum((features / largest[:, None]) ** 2, axis=1)
            return jnp.where(is_zero & (relative < 1), 0, lax.rsqrt(relative) / largest)

        scales = loops.cond(any_in_batch(jnp.any(allowed & ~in_range)), inverse_lengths, lambda: squares)
        return cls(features, jnp.where(allowed, jnp.where(in_range, lax.rsqrt(squares), scales), 0))

    @property
    def n(self) -> int:
        return len(self.features)

    @property
    def dtype(self) -> np.dtype:
        return self.features.dtype

    def directions(self, items: Array) -> Array:
        scales = take_rows(self.scales, items)[..., None]
        return jnp.where(scales == 0, 0, take_rows(self.features, items) * scales)

    def diagonal(self) -> Array:
        return jnp.sign(self.scales)

    def block(self, rows: Array, columns: Array) -> Array:
        return self.directions(rows) @ self.directions(columns).T

    def row(self, item: Array) -> Array:
        return self.features @ self.directions(item) * self.scales

    def columns(self, items: Array) -> Array:
        return self.features @ self.directions(items).T * self.scales[:, None]

    def finite_checks(self, name: str) -> Iterator[checks.Check]:
        yield checks.finite(self.scales, f"The lengths of {name}")
