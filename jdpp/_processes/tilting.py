"""Finding the tilt that gives an expected size, where no spectrum is at hand."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tolerances
from jdpp._numerics import polynomials
from jdpp._processes.marginal import Marginal
from jdpp._processes.process import Process

# Newton's method in a bracket needs a few steps; this many cover bisection over the whole range of float64.
TILT_STEPS = 100


class Moments(NamedTuple):
    """Of the size under one tilt; whether rounding resolves them; and how near the mean must come to its target."""

    mean: Array
    variance: Array
    resolved: Array
    tolerance: Array | float


class _Search(NamedTuple):
    tilt: Array
    low: Array
    high: Array
    reach: Array
    best: Array
    miss: Array
    steps: Array | int
    done: Array


def search(moments_at: Callable[[Array], Moments], start: Array, mean: Array | int) -> tuple[Array, Array]:
    """The tilt with this expected size, or else the nearest that rounding resolves, and by how much that misses.

    Newton's method inside a bracket, which doubles its reach until it has one: one evaluation a step.
    """
    limit = math.log(tolerances.limits(start.dtype).max) / 2

    def step(state: _Search) -> _Search:
        found, variance, resolved, tolerance = moments_at(state.tilt)
        miss = found - mean
        too_high = jnp.where(resolved, miss > 0, state.tilt > start)
        low, high = jnp.where(too_high, state.low, state.tilt), jnp.where(too_high, state.tilt, state.high)
        stride = miss / jnp.maximum(variance, tolerances.limits(miss.dtype).tiny)
        newton = state.tilt - jnp.clip(stride, -state.reach, state.reach)
        tilt = jnp.where(resolved & (low < newton) & (newton < high), newton, (low + high) / 2)
        at_wall = (high - low < 1) & (~resolved | (jnp.abs(state.tilt - start) > limit - 1))
        done = (resolved & (jnp.abs(miss) <= tolerance)) | at_wall | (tilt == state.tilt)
        reach = jnp.where(jnp.abs(stride) > state.reach, 2 * state.reach, state.reach)
        best, miss = jnp.where(resolved, state.tilt, state.best), jnp.where(resolved, miss, state.miss)
        return _Search(tilt, low, high, reach, best, miss, state.steps + 1, done | ~jnp.isfinite(start))

    reach, miss = jnp.full_like(start, 4), jnp.full_like(start, jnp.inf)
    first = _Search(start, start - limit, start + limit, reach, start, miss, 0, jnp.array(False))
    last = loops.while_loop(lambda state: ~state.done & (state.steps < TILT_STEPS), step, first)
    return last.best, last.miss


def moments(dpp: Process, tilt: Array) -> tuple[Array, Array]:
    """The mean and the variance of the size of a tilted Hermitian process."""
    K = dpp.scaled(tilt).marginal_form().factorable
    mean = jnp.real(jnp.sum(K.diagonal()))
    return mean, mean - K.squared_norm()


def by_marginal_kernels(dpp: Process, mean: Array | int, tolerance: Array | float) -> tuple[Array, Array]:
    """`search` on a Hermitian process, from where its items would have this mean if they were independent.

    Carries no derivative.
    """
    dpp, mean, tolerance = lax.stop_gradient((dpp, jnp.asarray(mean, dpp.real_dtype), tolerance))

    def moments_at(tilt: Array) -> Moments:
        found, variance = moments(dpp, tilt)
        return Moments(found, variance, jnp.isfinite(found), tolerance)

    if isinstance(dpp, Marginal):
        return search(moments_at, jnp.zeros_like(mean), mean)
    L, _, active, _ = dpp.likelihood_form()
    start = polynomials.log_tilt_to_size(jnp.log(jnp.abs(L.diagonal())), mean - jnp.sum(active, dtype=mean.dtype))  # type: ignore[arg-type]
    return search(moments_at, start, mean)
