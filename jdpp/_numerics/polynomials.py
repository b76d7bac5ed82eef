"""Elementary symmetric polynomials in log space, as coefficients of Π (offᵢ + onᵢ z).

With off = 1 the coefficient of zᵏ is eₖ(on). With off = 1 - on it is the probability that k independent
Bernoulli trials succeed. A factor with off = 0 is an eigenvector that every sample uses.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tolerances


def prefix_table(log_off: Array, log_on: Array, degree: int) -> Array:
    """Row i holds the log-coefficients 0..degree of the product of the first i factors."""
    one = jnp.pad(jnp.zeros(1, log_on.dtype), (0, degree), constant_values=-jnp.inf)

    def multiply(row: Array, factor: tuple[Array, Array]) -> tuple[Array, Array]:
        raised = jnp.concatenate([jnp.full(1, -jnp.inf, row.dtype), row[:-1]])
        row = jnp.logaddexp(row + factor[0], raised + factor[1])
        return row, row

    return jnp.concatenate([one[None], loops.scan(multiply, one, (log_off, log_on))[1]])


def log_tilt(log_odds: Array, target: Array | float, steps: int = tolerances.BISECTIONS) -> Array:
    """The s at which Σ sigmoid(log_odds + s) = target, or the nearest end. Carries no derivative."""
    log_odds = lax.stop_gradient(log_odds)
    reach = jnp.max(jnp.where(jnp.isfinite(log_odds), jnp.abs(log_odds), 0), initial=0) + 50

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        too_few = jnp.sum(jax.nn.sigmoid(log_odds + middle)) < target
        return jnp.where(too_few, middle, bounds[0]), jnp.where(too_few, bounds[1], middle)

    return loops.fori_loop(0, steps, halve, (-reach, reach))[1]


def log_tilt_to_size(log_odds: Array, size: int, steps: int = tolerances.BISECTIONS) -> Array:
    """A finite tilt under which `size` is a likely number of successes."""
    fewest, most = jnp.sum(log_odds == jnp.inf), jnp.sum(log_odds > -jnp.inf)
    target = jnp.clip(size, fewest.astype(log_odds.dtype) + 0.25, most.astype(log_odds.dtype) - 0.25)
    return jnp.where(fewest < most, log_tilt(log_odds, target, steps), 0)


def _as_trials(off: Array, on: Array, degree: int) -> tuple[Array, Array, Array, Array]:
    """Tilt and normalise each factor, so that the coefficient is a probability far from underflow."""
    log_off, log_on = (jnp.log(jnp.where(x == 0, 1, x)) + jnp.where(x == 0, -jnp.inf, 0) for x in (off, on))
    tilt = log_tilt_to_size(log_on - log_off, degree)
    log_totals = jnp.logaddexp(log_off, log_on + tilt)
    return off * jnp.exp(-log_totals), _times_exp(on, tilt - log_totals), log_totals, tilt


def _times_exp(values: Array, exponent: Array) -> Array:
    half = jnp.exp(exponent / 2)
    return values * half * half


def poisson_binomial_table(failure: Array, success: Array, degree: int) -> Array:
    """Row i holds the probabilities of 0..degree successes among the first i trials."""
    one = jnp.zeros(degree + 1, success.dtype).at[0].set(1)

    def add_trial(row: Array, trial: tuple[Array, Array]) -> tuple[Array, Array]:
        row = row * trial[0] + jnp.pad(row[:-1], (1, 0)) * trial[1]
        return row, row

    return jnp.concatenate([one[None], loops.scan(add_trial, one, (failure, success))[1]])


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def log_coefficient(off: Array, on: Array, degree: int) -> Array:
    """log [z^degree] Π (offᵢ + onᵢ z). Its derivative is right at factors that are zero, too."""
    failure, success, log_totals, tilt = _as_trials(off, on, degree)
    return jnp.log(poisson_binomial_table(failure, success, degree)[-1, -1]) + jnp.sum(log_totals) - degree * tilt


@log_coefficient.defjvp
def _(degree: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value, by_off, by_on = log_coefficient_and_slopes(*primals, degree)
    return value, jnp.sum(by_off * tangents[0] + by_on * tangents[1])


def log_coefficient_and_slopes(off: Array, on: Array, degree: int) -> tuple[Array, Array, Array]:
    """`log_coefficient`, and its derivatives in off and on from products that leave one factor out.

    on · the last is the probability that a factor is among the `degree` chosen.
    """
    failure, success, log_totals, tilt = _as_trials(off, on, degree)
    both_ways = (jnp.stack([x, x[::-1]]) for x in (failure, success))
    before, after = jax.vmap(functools.partial(poisson_binomial_table, degree=degree))(*both_ways)
    after = after[-2::-1, ::-1] if len(on) else before[:0]
    others_all = jnp.sum(before[:-1] * after, axis=1) / before[-1, -1]
    others_but_one = jnp.sum(before[:-1, :-1] * after[:, 1:], axis=1) / before[-1, -1]
    value = jnp.log(before[-1, -1]) + jnp.sum(log_totals) - degree * tilt
    return value, others_all * jnp.exp(-log_totals), _times_exp(others_but_one, tilt - log_totals)


def bernstein_margin(variance: Any, log_inverse_probability: float) -> Any:
    """How far a sum of Bernoulli trials exceeds its mean with at most that probability (Bernstein)."""
    third = log_inverse_probability / 3
    return third + (third**2 + 2 * variance * log_inverse_probability) ** 0.5


def size_bound(mean: Array, variance: Array, largest: Array | int) -> Array:
    """A tail bound for a size that is a sum of Bernoulli trials, as every Hermitian DPP's is."""
    margin = bernstein_margin(variance, -math.log(tolerances.OVERFLOW_PROBABILITY))
    return jnp.minimum(jnp.nan_to_num(jnp.ceil(mean + margin), posinf=0), largest).astype(jnp.int32)
