"""Random numbers for a whole vector at a time. `jax.random.gamma` loops over its entries on a CPU."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jdpp._base import loops, tolerances
from jdpp._base.randomness import draw_uniforms

# A round rejects a Gamma variable with probability below 0.05.
GAMMA_ROUNDS = 32


def open_uniforms(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Uniform numbers that are neither 0 nor 1."""
    count = math.prod(shape)
    return draw_uniforms(key, count, dtype).reshape(shape) + tolerances.epsilon(dtype) / 2


def normals(uniforms: Array) -> Array:
    """Standard normal numbers from open uniform ones."""
    return math.sqrt(2) * lax.erf_inv(2 * uniforms - 1)


def log_gammas(key: Array, shapes: Array, uniforms: Array) -> Array:
    """Logarithms of Gamma variables, which stay finite for a tiny shape. It needs one open uniform for each.

    Marsaglia and Tsang's rejection at shape + 1, times uniform^(1 / shape).
    """
    centre = shapes + 2 / 3

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, found, logs = state
        first, second = open_uniforms(jax.random.fold_in(key, rounds), (2, len(shapes)), shapes.dtype)
        normal = normals(first)
        step = normal * lax.rsqrt(9 * centre)
        log_cube = 3 * jnp.log1p(jnp.where(step > -1, step, 0))
        log_ratio = normal**2 / 2 + centre * (log_cube - step * (3 + step * (3 + step)))
        return rounds + 1, found | ((step > -1) & (second < jnp.exp(log_ratio))), jnp.where(found, logs, log_cube)

    start = jnp.zeros((), jnp.int32), jnp.zeros(shapes.shape, bool), jnp.zeros_like(shapes)
    logs = loops.while_loop(lambda state: ~jnp.all(state[1]) & (state[0] < GAMMA_ROUNDS), attempt, start)[2]
    return jnp.log(centre) + logs + jnp.log(uniforms) / shapes
