"""Exact draws from any kernel through an intermediate sample of about size² / 4 items.

Dereziński, Calandriello and Valko, Exact sampling of determinantal point processes with sublinear time preprocessing.
Independent items follow the leverage scores, and are accepted with the normaliser of their reweighted kernel over its
tangent bound. A draw from that small process is then a draw from the whole.

At a varying size their number is Poisson. At a fixed size k it is a constant t, and the normaliser is eₖ, whose
expectation is that of L times t! / ((t - k)! tᵏ). So no try is lost on a draw of the wrong size.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import loops, tuning
from jdpp._base.errors import Status, first_failure, status_of
from jdpp._base.randomness import fine_uniforms
from jdpp._base.tracing import compiled
from jdpp._sampling.intermediate.sketched import Sketched, indefinite
from jdpp._sampling.repeating import verdict
from jdpp._sketching.categorical import CategoricalTable
from jdpp._sketching.pilot import Leverage, ladder
from jdpp._sketching.subsample import Subsample, Subsampler, count_bound

# The most items in one intermediate sample.
LONGEST_SUBSAMPLE = 4096
# Costs in operations of a matrix product: of any try, and of diagonalising, for each of n² and n³.
TRY_COST = 2e6
EIGEN_COST = (4000, 10)
# The cost of the tries that estimate the expected tries, and the limits on their number.
PILOT_COST = 5e9
PILOT_TRIES = (2, 512)


class Effort(NamedTuple):
    """A length of the intermediate sample, the tries that it takes with a perfect sketch, and costs in operations."""

    slots: int
    rate: float
    tries: float
    try_cost: float
    finish_cost: float

    def draw_cost(self, tries: float) -> float:
        return tries * self.try_cost + self.finish_cost

    @classmethod
    def least(cls, mean: float, size: int | None) -> "Effort | None":
        """The cheapest for this size, or for this total of the scores. None if no sample is long enough."""
        options = []
        for length in ladder(LONGEST_SUBSAMPLE):
            if length <= mean:
                continue
            slots = count_bound(length * math.exp(mean / length)) if size is None else length
            try_cost = TRY_COST + tuning.ENTRY_COST * slots**2 + slots**3
            if size is None:
                log_tries = length * math.expm1(mean / length) - mean
            else:
                log_tries, try_cost = -np.log1p(-np.arange(size) / length).sum(), try_cost + eigen_cost(slots)
            options.append(cls(slots, length, math.exp(min(log_tries, 100)), try_cost, eigen_cost(slots)))
        return min(options, key=lambda effort: effort.draw_cost(effort.tries), default=None)


def eigen_cost(n: int) -> float:
    """Of a Hermitian eigendecomposition, in operations of a matrix product."""
    return (EIGEN_COST[0] + EIGEN_COST[1] * n) * n**2


class LeverageProposal(Sketched):
    """Accepts an intermediate sample, and draws from its process."""

    _subsampler: Subsampler
    # The logarithm of the bound on the normaliser is `_offset` plus `_slope` for each item drawn.
    _offset: Array
    _slope: Array

    @classmethod
    def of(cls, leverage: Leverage, effort: Effort) -> "LeverageProposal":
        """The expected tries are estimated from some that are made here."""
        model, (table, total) = leverage.model, CategoricalTable.of(leverage.scores)
        offset, slope = model.tangent().log_normalizer, 0.0
        if model.size is None:
            offset, slope = offset - model.mean, total / effort.rate
        elif model.size:
            offset += model.size * math.log(total / model.size)
        subsampler = Subsampler.of(leverage, table, effort.rate, effort.rate * math.exp(slope), effort.slots)
        bound = jnp.asarray(model.pair.real_dtype.type(offset)), jnp.asarray(model.pair.real_dtype.type(slope))
        count = int(np.clip(PILOT_COST / effort.try_cost, *PILOT_TRIES))
        total_chance, is_disproved = _pilot(subsampler, *bound, jax.random.key(0, impl="threefry2x32"), count)
        if is_disproved:
            raise indefinite()
        tries = count / max(float(total_chance), float(np.finfo(np.float32).tiny) ** 0.5)
        fields = cls._shared_fields(model.pair, subsampler.width, tries)
        return cls(**fields, _subsampler=subsampler, _offset=bound[0], _slope=bound[1])

    @property
    def entries_per_draw(self) -> int:
        return 4 * self._subsampler.slots**2

    def _try(self, key: Array) -> tuple[Subsample, Array]:
        subsample, chance, is_disproved = _propose(self._subsampler, self._offset, self._slope, key)
        return subsample, verdict(fine_uniforms(jax.random.fold_in(key, 2), 1, chance.dtype)[0] < chance, is_disproved)

    def _finish(self, key: Array, result: Subsample) -> tuple[Array, Array]:
        eigenpairs = self._subsampler.factored(result).eigenpairs()
        items, count = self._subsampler.choose(key, result, eigenpairs)
        failures = (count > len(items), Status.OVERFLOW), (jnp.sum(items < self.n) != count, Status.IMPRECISE)
        return items, first_failure(status_of(eigenpairs.is_definite), *failures)


def _propose(subsampler: Subsampler, offset: Array, slope: Array, key: Array) -> tuple[Subsample, Array, Array]:
    """An intermediate sample, the probability of accepting it, and whether it proves L indefinite."""
    subsample, count = subsampler.draw(key)
    factored = subsampler.factored(subsample)
    log_chance, is_definite = factored.log_normalizer - offset - slope * count.astype(slope.dtype), jnp.array(True)
    if subsampler.size is not None:
        eigenpairs = factored.eigenpairs()
        log_chance, is_definite = log_chance + eigenpairs.log_table(subsampler.size)[-1, -1], eigenpairs.is_definite
    return subsample, jnp.exp(log_chance), ~(is_definite & (log_chance <= factored.leeway))


@compiled()
def _pilot(subsampler: Subsampler, offset: Array, slope: Array, key: Array, count: int) -> tuple[Array, Array]:
    """The sum of the acceptance probabilities of `count` tries, and whether one proves L indefinite."""

    def add(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        _, chance, is_disproved = _propose(subsampler, offset, slope, jax.random.fold_in(key, number))
        return state[0] + chance, state[1] | is_disproved

    return loops.fori_loop(0, count, add, (jnp.zeros_like(offset), jnp.array(False)))
