"""The sweeps of one-sided Jacobi."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import loops, tolerances
from jdpp._base.batching import while_any
from jdpp._base.indexing import look_up

# Convergence is quadratic, but a dependent column needs a sweep for every factor ε on its way to zero.
JACOBI_SWEEPS = 60


def orthogonalized_rows(vectors: Array, n: int) -> Array:
    """Rotate the rows in pairs, as in a round robin, until their first n entries are orthogonal.

    Further axes are a batch, which then lies along the vector registers. NaN if the sweeps do not converge.
    """
    count, half, limit = len(vectors), -(-len(vectors) // 2), tolerances.rounding(vectors.dtype, n)

    # The first row stays, and the others move on by one seat around the table.
    source = np.r_[0, half, 1 : half - 1, half + 1 : 2 * half, half - 1] if half > 1 else np.arange(2)
    source, partner = source.astype(np.int32), (source.astype(np.int32) + half) % (2 * half)

    def rotate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        top, bottom = state[0][:half], state[0][half:]
        first, second, product = (
            jnp.sum(jnp.conj(left[:, :n]) * right[:, :n], axis=1)
            for left, right in ((top, top), (bottom, bottom), (top, bottom))
        )
        first, second = jnp.real(first), jnp.real(second)
        live, gap = (first > 0) & (second > 0) & (product != 0), (second - first) / 2
        denominator = jnp.where(gap < 0, -1, 1) * (jnp.abs(gap) + jnp.hypot(gap, jnp.abs(product)))
        tangent = jnp.where(live, product / denominator, 0)[:, None]
        cosine = 1 / jnp.sqrt(1 + jnp.abs(tangent) ** 2)
        mixed = look_up(jnp.concatenate([-jnp.conj(tangent), tangent]), source) * look_up(state[0], partner)
        rows = look_up(cosine, source % half) * (look_up(state[0], source) + mixed)
        overlap = jnp.where(live, jnp.abs(product) / (jnp.sqrt(first) * jnp.sqrt(second)), 0)
        return rows, jnp.maximum(state[1], overlap)

    def sweep(state: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        none = jnp.zeros((half, *vectors.shape[2:]), state[2].dtype)
        rows, overlaps = loops.fori_loop(0, 2 * half - 1, rotate, (state[1], none))
        return state[0] + 1, rows, jnp.max(overlaps)

    even = jnp.concatenate([vectors, jnp.zeros_like(vectors[: count % 2])])
    start = 0, even, jnp.ones((), jnp.finfo(vectors.dtype).dtype)
    _, rows, worst = while_any(lambda state: (state[0] < JACOBI_SWEEPS) & (state[2] > limit), sweep, start)
    return jnp.where(worst <= limit, rows[:count], jnp.nan)
