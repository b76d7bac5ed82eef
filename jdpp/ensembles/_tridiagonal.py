"""One draw of each β-ensemble, from its tridiagonal model (Dumitriu and Edelman; Killip and Nenciu).

Each searches in a variable in which the points are about evenly spaced, even at a hard edge.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp.ensembles._sturm import Tridiagonal, roots
from jdpp.ensembles._variates import log_gammas, normals, open_uniforms


def _halves(size: int, beta: Array) -> Array:
    """β (size - i) / 2 for i = 1, ..., size."""
    return beta * jnp.arange(size - 1, -1, -1, dtype=beta.dtype) / 2


def _log_gammas(key: Array, *shapes: Array) -> list[Array]:
    """One call for several vectors of shapes, because each call takes long to compile."""
    first, second = jax.random.split(key)
    joined = jnp.concatenate(shapes)
    logs = log_gammas(first, joined, open_uniforms(second, joined.shape, joined.dtype))
    return lax.split(logs, [len(part) for part in shapes])  # type: ignore[return-value]


def hermite(key: Array, size: int, beta: Array) -> Array:
    first, second = jax.random.split(key)
    uniforms = open_uniforms(first, (2, size), beta.dtype)
    diagonal = normals(uniforms[0])
    links = jnp.pad(jnp.exp(log_gammas(second, _halves(size, beta)[:-1], uniforms[1, 1:])), (0, 1))
    bound = 1.01 * (jnp.max(jnp.abs(diagonal)) + 2 * jnp.sqrt(jnp.max(links)))
    return roots(Tridiagonal(diagonal, links, False, lambda x: (x, x)).sweep, size, -bound, bound, bound / 4)


def laguerre(key: Array, size: int, beta: Array, a: Array) -> Array:
    halves = _halves(size, beta)
    diagonal, links = map(jnp.exp, _log_gammas(key, halves + a, halves[:-1]))
    links = jnp.pad(links, (0, 1))
    bound = 1.01 * (jnp.sqrt(jnp.max(diagonal)) + jnp.sqrt(jnp.max(links)))
    matrix = Tridiagonal(diagonal, links, True, lambda root: (root**2, root))
    return roots(matrix.sweep, size, 0 * bound, bound, 0 * bound) ** 2


def jacobi(key: Array, size: int, beta: Array, a: Array, b: Array) -> Array:
    halves = _halves(size, beta)
    logs = _log_gammas(key, halves + a, halves + b, halves[:-1], halves[1:] + a + b)
    # The log-odds of the Beta variables, which keep the digits of both ends.
    odd, even = logs[0] - logs[1], jnp.pad(logs[2] - logs[3], (0, 1), constant_values=-jnp.inf)
    diagonal = jax.nn.sigmoid(-jnp.roll(even, 1)) * jax.nn.sigmoid(odd)
    matrix = Tridiagonal(diagonal, jax.nn.sigmoid(-odd) * jax.nn.sigmoid(even), True, lambda t: (jnp.sin(t) ** 2, t))
    zero = jnp.zeros_like(beta)
    return jnp.sin(roots(matrix.sweep, size, zero, zero + math.pi / 2, zero)) ** 2


def circular(key: Array, size: int, beta: Array) -> Array:
    """The Cayley transform turns Szegő's recurrence into a real one in half the angle (Ismail and Sri Ranga)."""
    phases, uniforms = open_uniforms(key, (2, size), beta.dtype)
    # The Verblunsky coefficients have these phases, and 1 - modulus² = deficit.
    log_deficits = jnp.pad(jnp.log(uniforms[:-1]) / _halves(size, beta)[:-1], (0, 1), constant_values=-jnp.inf)
    deficits, moduli = jnp.exp(log_deficits), jnp.sqrt(-jnp.expm1(log_deficits))
    sines, cosines = jnp.cos(math.pi * (phases - 0.5)), jnp.cos(math.pi * phases)
    shortfalls = deficits / (1 + moduli)
    scales = 2 * shortfalls + 4 * moduli * sines**2
    chain = (shortfalls**2 + 4 * moduli * sines**2) / scales
    matrix = Tridiagonal(
        deficits / scales,
        jnp.pad(chain[1:], (0, 1)),
        True,
        lambda half: (2 * jnp.sin(half / 2) ** 2, jnp.sin(half)),
        4 * moduli * sines * cosines / scales,
        chain[0],
    )
    edge = jnp.full_like(beta, math.pi / 2)
    below_zero = matrix.sweep(-edge[None])[0]

    def sweep(halves: Array) -> tuple[Array, Array]:
        # The pivots count the points between angle zero and here.
        counts, slopes = matrix.sweep(halves)
        return below_zero + jnp.where(halves < 0, -counts, counts), slopes

    angles = 2 * roots(sweep, size, -edge, edge, edge / 4)
    return lax.complex(jnp.cos(angles), jnp.sin(angles))
