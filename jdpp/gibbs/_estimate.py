"""The ratio of determinants of a move at O(size²), from an updated inverse, and how far it can be trusted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jdpp._base import tolerances
from jdpp._numerics import linalg


class Replacement(NamedTuple):
    """Replacing one row and column multiplies the determinant by `ratio` ± `error`, and adds rank 2 to the inverse."""

    ratio: Array
    error: Array
    columns: Array
    rows: Array

    @classmethod
    def of(
        cls, saddle: Array, inverse: Array, slot: Array, row: Array, column: Array, corner: Array, hermitian: bool
    ) -> "Replacement":
        """Border the matrix with `row`, `column` and `corner`, and then delete `slot`.

        The border has its true entries at `slot` too. For a definite kernel nothing then cancels in the ratio.
        """
        here = (jnp.arange(len(saddle)) == slot).astype(saddle.dtype)
        y, inverse_row = row @ inverse, inverse[slot]
        x = jnp.conj(y) if hermitian else inverse @ column
        inverse_column = jnp.conj(inverse_row) if hermitian else inverse[:, slot]
        schur, pivot = corner - jnp.sum(y * column), inverse_row[slot]
        if hermitian:
            # Imaginary rounding errors would feed on themselves from one update to the next.
            schur, pivot = jnp.real(schur).astype(saddle.dtype), jnp.real(pivot).astype(saddle.dtype)
        small = jnp.array([[-schur, y[slot]], [x[slot], pivot]])

        # Residuals against the matrix itself refine these four numbers, and show all that the inverse has drifted.
        left, right = jnp.stack([y, inverse_row]), jnp.stack([x, inverse_column])
        residuals = jnp.stack([row - y @ saddle, here - inverse_row @ saddle])
        terms = residuals[:, None, :] * right[None, :, :]
        refined = small + jnp.sum(terms, axis=2)
        border = jnp.array([1, 0], jnp.finfo(saddle.dtype).dtype)
        left_norms, right_norms = (jnp.sqrt(border + jnp.sum(linalg.abs_squared(v), axis=1)) for v in (left, right))
        errors = jnp.sqrt(jnp.sum(linalg.abs_squared(terms), axis=2))
        errors += tolerances.epsilon(saddle.dtype) * jnp.outer(left_norms, right_norms)
        error = jnp.sum((jnp.abs(refined) + errors) * errors[::-1, ::-1])

        # The update is not refined: it is stable as long as it is exact for the matrix that `inverse` really inverts.
        rows = jnp.stack([pivot * (y - here) - y[slot] * inverse_row, -x[slot] * (y - here) - schur * inverse_row])
        return cls(jnp.real(_ratio(refined)), error, jnp.stack([x - here, inverse_column]), rows / _ratio(small))


def _ratio(small: Array) -> Array:
    return small[0, 1] * small[1, 0] - small[0, 0] * small[1, 1]
