"""Low rank plus a diagonal, as the union of a low-rank DPP and of independent items.

det (A + diag d)_X is the sum of det A_T Π_(X - T) d over the subsets T of X. So X is the union of a draw T from
A_ij / √((1 + d_i)(1 + d_j)) and of the items that a Poisson process with rates log(1 + d) hits. A fixed size is made
typical by a tilt, and unions of any other size are rejected.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tolerances, tuning
from jdpp._base.checks import all_hold
from jdpp._base.errors import Status, first_failure, status_of
from jdpp._base.pytree import static
from jdpp._base.tracing import compiled
from jdpp._numerics.polynomials import size_bound
from jdpp._processes import Process, size_law
from jdpp._sampling.eigenvectors.chain_rule import ChainRule
from jdpp._sampling.eigenvectors.mixture import MixtureSampler
from jdpp._sampling.eigenvectors.proposals import ProposalTables
from jdpp._sampling.eigenvectors.rejection import Rejection
from jdpp._sampling.no_eigenvectors.sequential import Sequential
from jdpp._sampling.sampler import Sampler
from jdpp._subset import Subset, resized


class _Hits(NamedTuple):
    """A Poisson process on the items."""

    roots: Array  # of the rates, as one column
    total: Array
    tables: ProposalTables

    def draw(self, key: Array, length: int) -> Array:
        """The items that it hits, ascending and padded. They fill all `length` places if there are more."""
        n, groups = len(self.roots), -(-length // tuning.PROPOSALS_PER_KEY)

        def uniforms_of(group: Array) -> Array:
            shape = self.tables.levels + 1, tuning.PROPOSALS_PER_KEY
            return jax.random.uniform(jax.random.fold_in(key, group), shape, self.total.dtype)

        def add_pool(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            first, time, items = state
            for_gaps, *for_items = jax.vmap(uniforms_of, out_axes=1)(first + jnp.arange(groups, dtype=jnp.int32))
            times = time - jnp.cumsum(jnp.log1p(-for_gaps.ravel()))
            hits = self.tables.draw(self.roots, jnp.zeros(len(times), jnp.int32), [u.ravel() for u in for_items])
            return first + groups, times[-1], _union(items, jnp.where(times < self.total, hits, n), n)

        state = jnp.zeros((), jnp.int32), jnp.zeros_like(self.total), jnp.full(length, n, jnp.int32)
        return loops.while_loop(lambda state: (state[1] < self.total) & (state[2][-1] == n), add_pool, state)[2]


def _union(first: Array, second: Array, n: int) -> Array:
    """The distinct items of both, ascending, cut or padded to the length of `first`."""
    items = jnp.sort(jnp.concatenate([first, second]), stable=False)
    return jnp.sort(jnp.where(jnp.diff(items, prepend=-1) == 0, n, items), stable=False)[: len(first)]


class Superposition(Sampler):
    """Once it is prepared, a Hermitian draw does not depend on n."""

    _part: Sampler
    _hits: _Hits
    _size: int | None = static()
    _max_tries: int = static()

    method = "ridge"

    @classmethod
    def obstacle(cls, dpp: Process) -> str | None:
        if not dpp.traits.is_ridged:
            return "it needs a Ridge over a LowRank"
        return None if dpp.hermitian or dpp.traits.fixed_size is None else "a fixed size needs a Hermitian kernel"

    @classmethod
    def prepare(cls, dpp: Process) -> Self:
        size = dpp.traits.fixed_size
        part, hits, valid = _split(dpp)
        kind = Sequential if not dpp.hermitian else ChainRule if dpp.n <= tuning.CHAIN_RULE_ITEMS else Rejection
        sampler = kind.prepare(part)
        status, bound = _summary(sampler.status, sampler._size_bound, hits, valid, size)
        # A sum of Bernoulli variables is at its mean with probability about 1 / √(1 + 12 variance) or more.
        max_tries = math.ceil(-2 * math.log(tolerances.OVERFLOW_PROBABILITY) * math.sqrt(13 + 12 * (size or 0)))
        return cls(status, bound, dpp.n, dpp.traits.rank_bound, sampler, hits, size, max_tries)

    def limited_to(self, max_tries: int) -> Self:
        return self._replace(_max_tries=max_tries)

    @property
    def _capacity(self) -> int:
        return self.max_size if self._size is None else min(self._size, self.max_size)

    @property
    def _fitted_part(self) -> Sampler:
        return self._part._replace(max_size=min(self._part.max_size, self._capacity))

    @property
    def entries_per_draw(self) -> int:
        return self._fitted_part.entries_per_draw + 8 * self._capacity

    def draw(self, key: Array) -> Subset:
        if self._size is not None:
            return self._draw_at(key, self._size)
        hits = self._hits.draw(jax.random.fold_in(key, 0), self._capacity + 1)
        part = self._fitted_part.draw(jax.random.fold_in(key, 1))
        return self._as_subset(_union(hits, part.indices, self.n), part.status)

    def _draw_at(self, key: Array, size: int) -> Subset:
        part = self._fitted_part
        assert isinstance(part, MixtureSampler)
        if size > self.max_size:
            return self._as_subset(jnp.zeros(self._capacity + 1, jnp.int32), self.status)

        def key_of(attempt: Array, use: int) -> Array:
            return jax.random.fold_in(key, 2 * attempt + use)

        def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Most tries are ruled out by the sizes of the two sets, before the costly one is drawn."""
            attempt = state[0] + 1
            hits = self._hits.draw(key_of(attempt, 0), size + 1)
            sizes = jnp.sum(hits < self.n, dtype=jnp.int32), part.size_of_draw(key_of(attempt, 1))
            return attempt, hits, (jnp.maximum(*sizes) <= size) & (size <= sizes[0] + sizes[1])

        def complete(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            attempt, hits, promising = loops.while_loop(
                lambda state: ~state[2] & (state[0] < self._max_tries), propose, (*state[:2], jnp.array(False))
            )
            subset = part.draw(key_of(attempt, 1))
            items = _union(hits, subset.indices, self.n)
            missed = (jnp.sum(items < self.n) != size) & (subset.status == Status.OK)
            return attempt, items, jnp.where(~promising | missed, int(Status.LOOP_LIMIT), subset.status)

        def unfinished(state: tuple[Array, Array, Array]) -> Array:
            return (state[2] == Status.LOOP_LIMIT) & (state[0] < self._max_tries) & (self.status == Status.OK)

        start = jnp.zeros((), jnp.int32), jnp.full(size + 1, self.n, jnp.int32), jnp.int32(Status.LOOP_LIMIT)
        return self._as_subset(*loops.while_loop(unfinished, complete, start)[1:])

    def _as_subset(self, items: Array, status: Array) -> Subset:
        """From ascending items, whose last place shows an overflow."""
        status = jnp.where(self.status == Status.OK, status, self.status)
        status = first_failure(status, (items[-1] < self.n, Status.OVERFLOW))
        items = jnp.where(status == Status.OK, items[:-1], self.n)
        return resized(Subset(items, jnp.sum(items < self.n, dtype=jnp.int32), status, self.n), self.max_size)

    def error(self, status: Status) -> Exception:
        return super().error(status) if status == Status.OVERFLOW else self._part.error(status)


@compiled()
def _split(dpp: Process) -> tuple[Process, _Hits, Array]:
    inner, size = lax.stop_gradient(dpp.varying), dpp.traits.fixed_size
    if size is not None:
        inner = inner.scaled(size_law.log_tilt_to_size(inner, size))
    part, rates = inner.split_form()
    # An item is missed with probability exp(-rate), so a rate beyond this changes nothing but the number of hits.
    rates = jnp.minimum(rates, -2 * math.log(tolerances.epsilon(rates.dtype)))
    roots = jnp.sqrt(rates)[:, None]
    return part, _Hits(roots, jnp.sum(rates), ProposalTables.build(roots)), all_hold(inner.checks())


@compiled("size")
def _summary(status: Array, part_bound: Array, hits: _Hits, valid: Array, size: int | None) -> tuple[Array, Array]:
    """The status of the whole, and the tail bound on its size."""
    status = jnp.where(valid, status, status_of(valid))
    if size is not None:
        return status, jnp.asarray(size, jnp.int32)
    present, n = -jnp.expm1(-(hits.roots**2)), len(hits.roots)
    bound = size_bound(jnp.sum(present), jnp.sum(present * (1 - present)), jnp.sum(present > 0))
    return status, jnp.minimum(part_bound + bound, n)
