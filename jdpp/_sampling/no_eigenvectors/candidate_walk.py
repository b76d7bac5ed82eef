"""A few draws of a fixed size from a dense kernel, for the price of a Cholesky factorisation.

A draw from DPP(αL) that has k items follows the k-DPP, whatever α is, and all tries share the factor I + αL = C Cᴴ.
A try decides the items from the last to the first. When it has come to item i and accepted the set A, its history has
the weight det(C_A Cᴴ_A - I), with the columns of C from i on. So the odds of an item are a Schur complement of that
small matrix. They never exceed |C_ii|² - 1, and only an item whose uniform passes that bound need be looked at.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops
from jdpp._base.batching import any_in_batch
from jdpp._base.errors import Status, first_failure, status_of
from jdpp._base.tracing import compiled
from jdpp._matrices.pivoted import pivoted
from jdpp._numerics import linalg, polynomials
from jdpp._numerics.linalg import abs_squared, adjoint
from jdpp._processes import Process
from jdpp._sampling.eigenvectors.rejection import Rejection
from jdpp._sampling.no_eigenvectors import elimination
from jdpp._sampling.no_eigenvectors.complement_factor import is_resolved, is_semi_definite
from jdpp._sampling.repeating import RepeatingSampler
from jdpp._subset import Subset

# From this many items, a few draws of a fixed size from a dense kernel are faster without its eigenvectors.
THINNED_FIXED_SIZE_FROM = 513
# That holds while the size is at most one item in this many.
THINNED_SHARE = 32
# They take about 2.5 √size tries. After this many, the eigenvectors are the faster way.
THINNING_TRIES = 150
# Columns of the factor that a try takes in at a time.
THINNED_COLUMNS = 256


class _Walk(NamedTuple):
    """The items from `end` on are decided, and `history` has their columns."""

    end: Array
    size: Array
    items: Array
    rows: Array  # of C, for the accepted items
    history: Array  # C_A Cᴴ_A - I, padded with the identity
    is_sound: Array


class CandidateWalk(RepeatingSampler):
    """Rejection on the size. Where that fails, as near the numerical rank, the eigenvectors decide after all."""

    # Cᵀ without its diagonal, and |C_ii|² - 1.
    _transposed: Array
    _odds: Array
    _process: Process

    method = "thinning"

    @staticmethod
    def is_worthwhile(dpp: Process) -> bool:
        traits = dpp.traits
        is_small = 0 < (traits.fixed_size or 0) <= dpp.n // THINNED_SHARE
        return not CandidateWalk.obstacle(dpp) and is_small and dpp.n >= THINNED_FIXED_SIZE_FROM

    @classmethod
    def obstacle(cls, dpp: Process) -> str | None:
        traits = dpp.traits
        is_dense = dpp.varying.traits.is_l_ensemble and not (traits.is_factored or traits.is_ridged)
        return None if is_dense and traits.fixed_size else "a fixed size must be positive, and needs a dense or lazy L"

    @classmethod
    def prepare(cls, dpp: Process) -> "CandidateWalk":
        return _prepare(dpp)._replace(_process=dpp)

    @property
    def entries_per_draw(self) -> int:
        return self.n * self._process.traits.rank_bound

    def _draw_group(self, keys: Array, on_cpu: bool) -> Subset:
        # The eigenvectors take the keys as they are, as they do when a concrete process goes to them at once.
        subsets = super()._draw_group(jax.vmap(jax.random.fold_in, (0, None))(keys, 2), on_cpu)
        failed = subsets.status != Status.OK
        if self.precision.is_provisional:
            return subsets._replace(status=jnp.where(failed, int(Status.IMPRECISE), subsets.status))

        def by_eigenvectors() -> Subset:
            sampler = Rejection.prepare(self._process).for_draws(self.precision)
            others = sampler._replace(max_size=self.max_size).draw_many(keys, on_cpu)
            return jax.tree.map(lambda new, old: jax.vmap(jnp.where)(failed, new, old), others, subsets)

        return loops.cond(any_in_batch(jnp.any(failed)), by_eigenvectors, lambda: subsets)

    def _try(self, key: Array) -> tuple[Array, Array]:
        n, size, dtype = self.n, self._process.traits.rank_bound, self._transposed.dtype
        uniforms = elimination.thresholds(key, self._odds / (1 + self._odds))
        least_odds, positions = uniforms / (1 - uniforms), jnp.arange(n, dtype=jnp.int32)
        is_candidate = self._odds > least_odds
        # For each end, how many candidates lie before it, and the last of them.
        waiting = jnp.pad(jnp.cumsum(is_candidate, dtype=jnp.int32), (1, 0))
        upcoming = jnp.pad(lax.cummax(jnp.where(is_candidate, positions, 0)), (1, 0))
        width = min(n, THINNED_COLUMNS)

        def is_open(walk: _Walk) -> Array:
            left = waiting[walk.end]
            return (left > 0) & (walk.size <= size) & (walk.size + left >= size)

        def advance(walk: _Walk) -> _Walk:
            """Take in the columns down to the next candidate, or as many as fit, and decide it."""
            item, first = upcoming[walk.end], jnp.maximum(walk.end - width, 0)
            end = jnp.where(is_open(walk), jnp.maximum(item, first), walk.end)
            is_new = (first + positions[:width] >= end) & (first + positions[:width] < walk.end)
            columns = jnp.where(is_new[None, :], lax.dynamic_slice_in_dim(walk.rows, first, width, 1), 0)
            history, overlap = walk.history + columns @ adjoint(columns), walk.rows[:, item]
            overlap *= jnp.sqrt(1 + self._odds[item])
            explained = linalg.solve_triangular(linalg.cholesky(history), overlap, lower=True)
            odds = self._odds[item] - jnp.sum(abs_squared(explained))
            is_reached = is_open(walk) & (end == item)
            is_accepted = is_reached & (odds > least_odds[item])
            slot = jnp.where(is_accepted, walk.size, size)
            here = positions[:size] == slot
            border = jnp.where(here, self._odds[item], overlap)
            history = jnp.where(
                here[None, :], border[:, None], jnp.where(here[:, None], jnp.conj(border)[None], history)
            )
            rows = walk.rows.at[slot].set(self._transposed[:, item], mode="drop")
            is_sound = walk.is_sound & ~(is_reached & jnp.isnan(odds))
            return _Walk(end, walk.size + is_accepted, jnp.where(here, item, walk.items), rows, history, is_sound)

        nobody, rows = jnp.full(size, n, jnp.int32), jnp.zeros((size, n), dtype)
        start = _Walk(jnp.int32(n), jnp.int32(0), nobody, rows, jnp.eye(size, dtype=dtype), jnp.array(True))
        walk = loops.while_loop(lambda walk: any_in_batch(is_open(walk)), advance, start)
        failures = (~walk.is_sound, Status.IMPRECISE), (walk.size != size, Status.LOOP_LIMIT)
        return walk.items, first_failure(jnp.int32(Status.OK), *failures)


@compiled()
def _prepare(dpp: Process) -> CandidateWalk:
    inner, size = lax.stop_gradient(dpp.varying).explicit(), dpp.traits.rank_bound
    log_tilt, has_rank = _log_tilt(inner, size)
    is_valid = is_semi_definite(inner)
    # Waiting for the check keeps the two factorisations from competing for the same threads.
    tilted = inner.scaled(jnp.where(is_valid, log_tilt, 0))
    L = tilted.matrix.dense()
    transposed = jnp.triu(linalg.cholesky(linalg.add_to_diagonal(L, 1.0)).T, 1)
    # From the row, and not as |C_ii|² - 1, which would lose the digits of small odds.
    odds = jnp.real(jnp.diagonal(L)) - jnp.sum(abs_squared(transposed), axis=0)

    def reversed_factor() -> Array:
        return linalg.add_to_diagonal(jnp.conj(transposed), jnp.sqrt(1 + odds))[::-1, ::-1]

    is_usable = has_rank & is_resolved(tilted, reversed_factor, slice(None, None, -1)) & jnp.all(odds > -1)
    status = first_failure(status_of(is_valid), (~is_usable, Status.IMPRECISE))
    tries = jnp.asarray(THINNING_TRIES, jnp.int32)
    # `prepare` adds the process, which as a result of this program would be a copy.
    return CandidateWalk(status, jnp.int32(size), dpp.n, size, tries, tries, transposed, odds, None)  # type: ignore[arg-type]


def _log_tilt(dpp: Process, size: int) -> tuple[Array, Array]:
    """log α for a mean size near `size`, and whether the rank allows that size.

    One product of L with the span of a partial Cholesky factor gives the leading eigenvalues. The rest count as equal
    ones with their sum and their sum of squares.
    """
    path, rows, _ = pivoted(dpp.matrix, 2 * size)
    diagonal = jnp.abs(dpp.matrix.diagonal())
    L, leading = dpp.matrix.dense(), linalg.svd(dpp.matrix.times(linalg.qr(adjoint(rows))[0]))[1]
    # The differences cancel for a kernel of low rank, so the residual and a leading eigenvalue bound them.
    rest = jnp.clip(jnp.sum(diagonal) - jnp.sum(leading), 0, jnp.sum(jnp.maximum(path.residual, 0)))
    squares = jnp.sum(abs_squared(L / leading[0])) - jnp.sum((leading / leading[0]) ** 2)
    each = jnp.clip(
        squares * leading[0] * (leading[0] / rest), rest / dpp.n, jnp.maximum(leading[size - 1], rest / dpp.n)
    )
    values = jnp.concatenate([leading, jnp.where(jnp.arange(dpp.n) * each < rest, each, 0)])
    return polynomials.log_tilt_to_size(jnp.log(values), size), path.taken >= size
