"""Projection DPPs by rejection, at a cost per draw that does not depend on n: O(size³ log size).

Barthelmé, Tremblay and Amblard, A faster sampler for discrete DPPs. Proposals follow the leverage scores,
a uniform mixture of the chosen eigenvectors squared. One is accepted with the share of its row's squared
norm that lies outside the span of the rows accepted before it.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base import compilation, loops, tuning
from jdpp._base.batching import any_in_batch
from jdpp._base.tracing import compiled
from jdpp._numerics.gram_schmidt import next_direction
from jdpp._numerics.linalg import abs_squared, adjoint
from jdpp._numerics.polynomials import size_bound
from jdpp._sampling.eigenvectors.choice import EigenvectorChoice
from jdpp._sampling.eigenvectors.mixture import Diagonalized, residual_floor
from jdpp._sampling.eigenvectors.proposals import ProposalTables

# An accelerator waits for the host after each pool, so its pools have at least this many proposals for each item.
ACCELERATOR_POOL = 12


class _Progress(NamedTuple):
    accepted: Array
    basis: Array
    items: Array


class Rejection(Diagonalized):
    """Works through pools of proposals, and never reads a row that was not proposed."""

    _vectors: Array
    _tables: ProposalTables

    method = "rejection"

    @classmethod
    def _from_vectors(cls, shared: dict[str, Any], vectors: Array) -> Self:
        return cls(**shared, _vectors=vectors, _tables=_build_tables(vectors))

    @classmethod
    def of_spectrum(cls, vectors: Array, log_odds: Array, size: int | None) -> Self:
        """For another sampler's proposals, from orthonormal vectors and descending log-odds that it vouches for."""
        shared = {"n": len(vectors), "max_size": len(log_odds) if size is None else size, "_has_tail_bound": False}
        return cls._from_vectors(_spectrum_fields(log_odds, size=size) | shared, vectors)

    @property
    def entries_per_draw(self) -> int:
        return self._usual_width * (
            self._usual_width + _pool_size(self._usual_width, compilation.current().on_cpu is not False)
        )

    def _project(self, key: Array, columns: Array, count: Array) -> tuple[Array, Array]:
        width, zero = len(columns), jnp.zeros((), jnp.int32)
        # Like a coupon collector, a draw needs more than size · (log size + 60) proposals once in e⁶⁰.
        max_groups = math.ceil(width * (math.log(width) + 60) / tuning.PROPOSALS_PER_KEY)

        def in_pools(pool: int) -> _Progress:
            def use_pool(state: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
                groups = state[0] + jnp.arange(pool // tuning.PROPOSALS_PER_KEY, dtype=jnp.int32)
                return groups[-1] + 1, _accept_from(*self._propose(key, groups, columns, count), state[1], count)

            def unfinished(state: tuple[Array, _Progress]) -> Array:
                return any_in_batch((state[0] < max_groups) & (state[1].accepted < count))

            start = _Progress(zero, jnp.zeros((width, width), self._vectors.dtype), jnp.full(width, self.n, jnp.int32))
            return loops.while_loop(unfinished, use_pool, (zero, start))[1]

        progress = loops.by_platform(
            cpu=lambda: in_pools(_pool_size(width, True)), default=lambda: in_pools(_pool_size(width, False))
        )
        return progress.items, progress.accepted == count

    def _propose(self, key: Array, groups: Array, columns: Array, count: Array) -> tuple[Array, Array, Array]:
        """Proposed items, their rows in the chosen eigenvectors, and a uniform for each."""
        real = jnp.finfo(self._vectors.dtype).dtype
        # One flat vector a key: XLA takes seconds to compile random bits of a short trailing axis.
        each = 2 + self._tables.levels
        draw = jax.vmap(
            lambda group: jax.random.uniform(jax.random.fold_in(key, group), (each * tuning.PROPOSALS_PER_KEY,), real)
        )
        which, *levels, acceptance = jnp.swapaxes(
            draw(groups).reshape(-1, each, tuning.PROPOSALS_PER_KEY), 0, 1
        ).reshape(each, -1)
        source = jnp.minimum((which * count.astype(real)).astype(jnp.int32), count - 1)
        items = self._tables.draw(self._vectors, columns[source], levels)
        rows = self._vectors.at[items[:, None], columns[None, :]].get(mode="clip", wrap_negative_indices=False)
        return items, jnp.where((jnp.arange(len(columns)) < count)[None, :], rows, 0), acceptance


@compiled()
def _build_tables(vectors: Array) -> ProposalTables:
    return ProposalTables.build(vectors)


@compiled("size")
def _spectrum_fields(log_odds: Array, size: int | None) -> dict[str, Any]:
    present = jax.nn.sigmoid(log_odds)
    bound = (
        size_bound(jnp.sum(present), jnp.sum(present * (1 - present)), len(present))
        if size is None
        else jnp.int32(size)
    )
    return {"status": jnp.int32(0), "_size_bound": bound, "_choice": EigenvectorChoice.build(log_odds, size)}


def _pool_size(width: int, on_cpu: bool) -> int:
    groups = width / tuning.PROPOSALS_PER_KEY
    groups = min(max(round(1.4 * groups), 1), 8) if on_cpu else math.ceil(ACCELERATOR_POOL * groups)
    return tuning.PROPOSALS_PER_KEY * groups


def _accept_from(items: Array, rows: Array, uniforms: Array, progress: _Progress, count: Array) -> _Progress:
    """Go through one pool in order. A residual only shrinks, so a rejected proposal stays rejected."""
    pool, width = rows.shape
    positions = jnp.arange(pool, dtype=jnp.int32)
    rejected_share = 1 - jnp.maximum(uniforms, residual_floor(rows.dtype, width))
    in_span = jnp.sum(abs_squared(rows @ adjoint(progress.basis)), axis=1)
    margins = rejected_share * jnp.sum(abs_squared(rows), axis=1) - in_span

    def first_acceptable(margins: Array, accepted: Array) -> Array:
        return jnp.where(accepted < count, jnp.min(jnp.where(margins > 0, positions, pool)), pool)

    def accept(state: tuple[Array, Array, _Progress]) -> tuple[Array, Array, _Progress]:
        first, margins, (accepted, basis, chosen) = state
        direction = next_direction(basis, rows.at[first].get(mode="clip"))
        margins -= abs_squared(rows @ jnp.conj(direction))
        margins = jnp.where(positions > first, margins, 0)
        item = items.at[first].get(mode="clip")
        progress = _Progress(
            accepted + (first < pool),
            _recorded(basis, accepted, direction, first < pool),
            _recorded(chosen, accepted, item, first < pool),
        )
        return first_acceptable(margins, progress.accepted), margins, progress

    state = first_acceptable(margins, progress.accepted), margins, progress
    return loops.at_most(min(pool, width), lambda state: any_in_batch(state[0] < pool), accept, state)[2]


def _recorded(rows: Array, slot: Array, row: Array, is_live: Array) -> Array:
    """A batch element that has ended its pool takes further steps, which must change nothing."""
    return rows.at[jnp.where(is_live, slot, len(rows))].set(row, mode="drop")
