"""The sweeps of one-sided Jacobi."""

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tolerances
from jdpp._base.tracing import nan_unless


def orthogonalized_rows(vectors: Array, n: int) -> Array:
    """Rotate the rows in pairs, as in a round robin, until their first n entries are orthogonal."""
    count, vectors = len(vectors), jnp.pad(vectors, ((0, len(vectors) % 2), (0, 0)))
    half, limit = len(vectors) // 2, tolerances.rounding(vectors.dtype, n)

    def rotate(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        top, bottom, worst = state
        first, second = (jnp.sum(jnp.abs(side[:, :n]) ** 2, axis=1) for side in (top, bottom))
        product = jnp.sum(jnp.conj(top[:, :n]) * bottom[:, :n], axis=1)
        live, gap = (first > 0) & (second > 0) & (product != 0), (second - first) / 2
        denominator = jnp.where(gap < 0, -1, 1) * (jnp.abs(gap) + jnp.hypot(gap, jnp.abs(product)))
        tangent = jnp.where(live, product / jnp.where(live, denominator, 1), 0)[:, None]
        cosine = lax.rsqrt(1 + jnp.abs(tangent) ** 2)
        top, bottom = cosine * (top - jnp.conj(tangent) * bottom), cosine * (bottom + tangent * top)
        if half > 1:
            top, bottom = jnp.concatenate([top[:1], bottom[:1], top[1:-1]]), jnp.concatenate([bottom[1:], top[-1:]])
        overlap = jnp.abs(product) / jnp.where(live, jnp.sqrt(first) * jnp.sqrt(second), 1)
        return top, bottom, jnp.maximum(worst, jnp.max(jnp.where(live, overlap, 0)))

    def sweep(state: tuple[int, Array, Array, Array]) -> tuple[int, Array, Array, Array]:
        number, top, bottom, worst = state
        top, bottom, worst = loops.fori_loop(0, 2 * half - 1, rotate, (top, bottom, jnp.zeros_like(worst)))
        return number + 1, top, bottom, worst

    start = 0, vectors[:half], vectors[half:], jnp.ones((), jnp.finfo(vectors.dtype).dtype)
    _, top, bottom, worst = loops.while_loop(
        lambda state: (state[0] < tolerances.JACOBI_SWEEPS) & (state[3] > limit), sweep, start
    )
    return nan_unless(worst <= limit, jnp.concatenate([top, bottom])[:count])
