"""One draw of the Ginibre ensemble, without `eig`, which does not lower to a TPU.

A Gaussian matrix is similar to a Hessenberg one with independent entries, whose characteristic polynomial follows
from a recurrence. In the basis zʲ / √j! its coefficients are all of like size, so its roots are well conditioned.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tolerances, tuning
from jdpp._numerics.linalg import abs_squared
from jdpp.ensembles._variates import log_gammas, normals, open_uniforms


def ginibre(key: Array, size: int, like: Array) -> Array:
    first, second = jax.random.split(key)
    uniforms = open_uniforms(first, (size + 2, size), like.dtype)
    # One square of real normals fills a triangle of complex ones, but for the diagonal.
    square = normals(uniforms[1:]) / math.sqrt(2)
    columns = jnp.tril(lax.complex(square[1:], square[:-1].T))
    below = jnp.exp(log_gammas(second, jnp.arange(1, size + 1, dtype=like.dtype), uniforms[0]) / 2)
    points = polynomial_roots(characteristic_polynomial(columns, below))
    return points[jnp.argsort(abs_squared(points))]


def characteristic_polynomial(columns: Array, below: Array) -> Array:
    """Up to a factor, of the matrix with the upper triangle `columns`ᵀ and the subdiagonal `below`[:-1]."""
    size, dtype = len(columns), columns.dtype
    blocks = -(-size // tuning.HESSENBERG_BLOCK)
    block = -(-size // blocks)
    spare = blocks * block - size
    columns, scales = jnp.pad(columns, (0, spare)), jnp.pad(1 / below, (0, spare)).astype(dtype)
    raising = jnp.sqrt(jnp.arange(size + 1, dtype=below.dtype)).astype(dtype)

    def add_block(state: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], Array]:
        minors, latest = state
        rows = lax.dynamic_slice_in_dim(columns, start, block)

        def add(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
            (recent, latest), (index, near, far, scale) = state, row
            recent = recent.at[index].set(latest)
            latest = scale * (raising * jnp.pad(latest[:-1], (1, 0)) - far - jnp.sum(near[:, None] * recent, axis=0))
            return (recent, latest), latest

        near, blank = lax.dynamic_slice_in_dim(rows, start, block, 1), jnp.zeros_like(minors[:block])
        far = rows @ minors if blocks > 1 else blank
        inputs: tuple[Array, ...] = (jnp.arange(block), near, far, lax.dynamic_slice_in_dim(scales, start, block))
        (recent, latest), made = loops.scan(add, (blank, latest), inputs)
        return (lax.dynamic_update_slice_in_dim(minors, recent, start, 0), latest), made

    start = jnp.zeros((size + spare, size + 1), dtype), jnp.zeros(size + 1, dtype).at[0].set(1)
    return loops.scan(add_block, start, block * jnp.arange(blocks))[1].reshape(-1, size + 1)[size - 1]


def polynomial_roots(coefficients: Array) -> Array:
    """Of Σ coefficients[j] zʲ / √j!, by the iteration of Ehrlich and Aberth from an even spiral over their disc."""
    size, dtype = len(coefficients) - 1, coefficients.dtype
    ranks = jnp.arange(size, dtype=jnp.finfo(dtype).dtype)
    # The convergence is cubic.
    enough = tolerances.epsilon(dtype) ** (1 / 3)

    def divided(top: Array, bottom: Array) -> Array:
        squared = abs_squared(bottom)
        return _scaled(top * jnp.conj(bottom), 1 / jnp.where(squared > 0, squared, 1))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        steps, _, points = state
        inverse_moduli = lax.rsqrt(abs_squared(points))

        def horner(
            sums: tuple[Array, Array, Array], term: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array, Array], None]:
            (value, slope, scale), (coefficient, root) = sums, term
            # The terms would grow to exp(|z|² / 2), so all shrink together.
            shrink = jnp.minimum(root * inverse_moduli, 1)
            slope = _scaled(slope * points + value, shrink / root)
            return (
                _scaled(value * points, shrink / root) + _scaled(coefficient, scale * shrink),
                slope,
                scale * shrink,
            ), None

        start = jnp.broadcast_to(coefficients[-1], points.shape), jnp.zeros_like(points), jnp.ones_like(ranks)
        value, slope, _ = loops.scan(horner, start, (coefficients[:-1], jnp.sqrt(ranks + 1)), reverse=True)[0]
        x, y = (part[None, :] - part[:, None] for part in (jnp.real(points), jnp.imag(points)))
        squared = jnp.maximum(x**2 + y**2, tolerances.limits(dtype).tiny)
        pull = lax.complex(jnp.sum(x / squared, axis=0), -jnp.sum(y / squared, axis=0))
        step = divided(value, slope - value * pull)
        # Two guesses that are close to each other also take small steps.
        done = jnp.all((abs_squared(step) < enough**2) & (abs_squared(step * pull) < 0.01))
        return steps + 1, done, points - step

    angles = ranks * (math.pi * (3 - math.sqrt(5))) + 1
    start = (
        jnp.zeros((), jnp.int32),
        jnp.array(False),
        _scaled(lax.complex(jnp.cos(angles), jnp.sin(angles)), jnp.sqrt(ranks + 0.5)),
    )
    _, done, points = loops.while_loop(lambda state: ~state[1] & (state[0] < tolerances.ROOT_STEPS), improve, start)
    return jnp.where(done, points, jnp.nan)


def _scaled(values: Array, factor: Array) -> Array:
    return lax.complex(jnp.real(values) * factor, jnp.imag(values) * factor)
