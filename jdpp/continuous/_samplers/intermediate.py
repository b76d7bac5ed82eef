"""Exact draws of a continuous extended L-ensemble, as for a finite one through an intermediate sample.

Independent points follow the scores of a `Tangent`, and weigh their inverse. They are accepted with their normaliser
over the tangent, and a draw from their finite process is then one from the window. The quadrature rule bears on the
number of tries alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tolerances
from jdpp._base.batching import any_in_batch, while_any
from jdpp._base.errors import Status, first_failure
from jdpp._base.pytree import static
from jdpp._base.randomness import fine_uniforms
from jdpp._base.tracing import compiled
from jdpp._numerics import linalg
from jdpp._sampling.intermediate.leverage_proposal import Effort
from jdpp._sampling.repeating import enough_tries, verdict
from jdpp._sketching.subsample import Eigenpairs, Factored
from jdpp.continuous._bases.bumps import pairwise
from jdpp.continuous._likelihoods.tangent import Tangent, beside
from jdpp.continuous._pattern import Pattern
from jdpp.continuous._sampler import Sampler, in_batch
from jdpp.continuous._windows.window import Window

# No value of a sum of indicators is likelier than this over its deviation (Baillon, Cominetti and Vaisman).
LIKELIEST_COUNT = 0.4689
# Eigenvectors for each point that the proposals of an extended model keep. More would save few tries.
PROPOSAL_RANK = 4


class IntermediateSampler(Sampler):
    """It holds the model, and finds the tangent in each call, so that no float64 array outlives one."""

    _model: Any
    _headroom: Array
    _valid: Array
    _effort: Effort = static()

    def _draws(self, key: Array, shape: tuple[int, ...]) -> Pattern:
        sampler = lax.stop_gradient(self)
        return sampler._model._in_float64(lambda _, sampler, key: _draws(key, sampler, shape), sampler, key)


class _Try(NamedTuple):
    number: Array
    status: Array
    points: Array
    is_filled: Array
    eigenpairs: Eigenpairs


@compiled("shape")
def _draws(key: Array, sampler: IntermediateSampler, shape: tuple[int, ...]) -> Pattern:
    model, window, (slots, rate, tries, *_) = sampler._model, sampler.window, sampler._effort
    tangent = model._tangent(model._draw_rule, PROPOSAL_RANK * model._typical)
    (nodes, weights), size = model._fine_rule, model.size
    places = jnp.concatenate([nodes, getattr(window, "vertices", nodes[:0])])
    scores = tangent.scores(places)
    bounds, total = sampler._headroom * _highest_nearby(window, places, scores), weights @ scores[: len(nodes)]
    bound = jnp.max(bounds)
    limit = enough_tries(tolerances.TRIES_MARGIN * tries * jnp.exp(jnp.minimum(tangent.gap(total), 5)))
    limit = jnp.where(sampler.max_tries > 0, sampler.max_tries, limit)
    # Points for each unit of score. At a varying size the acceptance thins them by exp(-1 / density) each.
    density = slots / size if size else rate / model._typical
    candidates = (
        bound * window.volume * density * (2 * tolerances.TRIES_MARGIN * slots if size else jnp.exp(1 / density))
    )

    def attempt(key: Array, last: _Try) -> _Try:
        keys = jax.random.split(jax.random.fold_in(key, last.number))
        points, scores, count, is_bounded = _by_scores(keys[0], tangent, window, bounds, candidates, slots)
        roots = jnp.where(is_filled := scores > 0, lax.rsqrt(density * scores), 0)
        basis = tangent.rows(points).basis * roots[:, None]
        block = tangent.scale * pairwise(model.kernel, points, points) * jnp.outer(roots, roots)
        # Beside the basis the kernel is positive definite, and gives the same process.
        frame = linalg.qr(basis)[0] if basis.shape[1] else basis
        magnitudes = jnp.sqrt(jnp.sum(block**2, axis=1))
        factored = Factored.of(
            beside(frame, beside(frame, block).T), basis, magnitudes, tolerances.slack(roots.dtype, slots)
        )
        log_chance = factored.log_normalizer - tangent.log_normalizer
        log_chance += 0 if size else tangent.mean - count.astype(roots.dtype) / density
        level = jnp.log(fine_uniforms(keys[1], 1, roots.dtype)[0])

        def decided() -> tuple[Array, Eigenpairs]:
            pairs = factored.eigenpairs()
            exact = log_chance + (pairs.log_table(size)[-1, -1] if size else 0)
            return verdict(level < exact, ~(pairs.is_definite & (exact <= factored.leeway))), pairs

        # Most tries fail on a bound that needs no eigenvalues.
        is_hopeless = level >= log_chance + (_log_likeliest_size(factored) if size else 0)
        status, pairs = loops.cond(any_in_batch(~is_hopeless), decided, lambda: (last.status, last.eigenpairs))
        status = jnp.where(is_hopeless, last.status, status)
        status = jnp.where(count > slots if size is None else False, jnp.int32(Status.OVERFLOW), status)
        status = jnp.where(is_bounded, status, jnp.int32(Status.IMPRECISE))
        return _Try(last.number + 1, status, points, is_filled, pairs)

    def draw(key: Array) -> Pattern:
        tries_key, choice_key = jax.random.split(key)
        status = jnp.where(sampler._valid & tangent.is_valid(), Status.LOOP_LIMIT, Status.INVALID_KERNEL)
        blank = Eigenpairs(jnp.zeros((slots, slots), bound.dtype), jnp.ones(slots, bound.dtype), jnp.array(True))
        points, is_filled = jnp.zeros((slots, window.dim), bound.dtype), jnp.zeros(slots, bool)
        _, status, points, is_filled, pairs = while_any(
            lambda last: (last.status == Status.LOOP_LIMIT) & (last.number < limit),
            lambda last: attempt(tries_key, last),
            _Try(jnp.int32(0), status.astype(jnp.int32), points, is_filled, blank),
        )
        chosen, count = pairs.draw(choice_key, is_filled, size, sampler._capacity)
        failures = (count > len(chosen), Status.OVERFLOW), (jnp.sum(chosen < slots) != count, Status.IMPRECISE)
        return sampler._pattern(
            points[jnp.minimum(chosen, slots - 1)], chosen < slots, first_failure(status, *failures)
        )

    return in_batch(draw, key, shape, 8 * slots**2)


def _cells(window: Window, points: Array, count: int) -> tuple[Array, ...]:
    units = (points - window.low[None]) / (window.high - window.low)[None]
    return jnp.unstack(jnp.clip((units * count).astype(jnp.int32), 0, count - 1), axis=1)


def _highest_nearby(window: Window, places: Array, scores: Array) -> Array:
    """For each cell of a grid, the highest score in it and its neighbours, or else anywhere."""
    shape = (round((len(places) / 4) ** (1 / window.dim)),) * window.dim
    highest = jnp.zeros(shape, scores.dtype).at[_cells(window, places, shape[0])].max(scores)
    highest = lax.reduce_window(highest, -jnp.inf, lax.max, (3,) * window.dim, (1,) * window.dim, "SAME")
    return jnp.where(highest > 0, highest, jnp.max(scores))


def _by_scores(
    key: Array, tangent: Tangent, window: Window, bounds: Array, candidates: Array, slots: int
) -> tuple[Array, Array, Array, Array]:
    """Thin a Poisson number of uniform `candidates` by their cell's bound, then by their score, until the slots fill.

    The result is the points, their scores or 0, how many were kept, and whether the bounds held.
    """
    State = tuple[Array, Array, Array, Array, Array, Array]
    pool, wanted, dtype = max(slots // 2, 32), slots + (tangent.size is None), bounds.dtype

    def add(state: State) -> State:
        number, clock, points, scores, count, is_bounded = state
        uniforms = fine_uniforms(jax.random.fold_in(key, number), 4 * pool * (window.dim + 3), dtype)
        waits, levels, units = jnp.split(uniforms.reshape(4 * pool, -1), [1, 2], axis=1)
        arrivals, proposed = clock - jnp.cumsum(jnp.log(waits[:, 0])), window.from_unit(units)
        levels, ceilings = levels[:, 0] * jnp.max(bounds), bounds[_cells(window, proposed, len(bounds))]
        passed = jnp.cumsum((levels < ceilings) & (arrivals < candidates), dtype=jnp.int32)
        # The first to pass fill the pool, and the clock stops at the last of them.
        order = jnp.arange(pool, dtype=jnp.int32)
        taken = jnp.minimum(jnp.sum(passed[None] <= order[:, None], axis=1, dtype=jnp.int32), 4 * pool - 1)
        own = tangent.scores(proposed[taken])
        keep = (order < passed[-1]) & (levels[taken] < own)
        totals = count + jnp.cumsum(keep, dtype=jnp.int32)
        places = jnp.where(keep, totals - 1, slots)
        points, scores = points.at[places].set(proposed[taken], mode="drop"), scores.at[places].set(own, mode="drop")
        return number + 1, arrivals[taken[-1]], points, scores, totals[-1], is_bounded & jnp.all(own <= ceilings[taken])

    inside = window.from_unit(jnp.full((slots, window.dim + 1), 0.5, dtype))
    start = jnp.int32(0), jnp.zeros((), dtype), inside, jnp.zeros(slots, dtype), jnp.int32(0), jnp.array(True)
    return while_any(lambda state: (state[4] < wanted) & (state[1] < candidates), add, start)[2:]


def _log_likeliest_size(factored: Factored) -> Array:
    complement = factored.complement()
    variance = jnp.trace(complement) - jnp.sum(complement**2)
    return jnp.log(LIKELIEST_COUNT) - jnp.log(jnp.maximum(variance, LIKELIEST_COUNT**2)) / 2
