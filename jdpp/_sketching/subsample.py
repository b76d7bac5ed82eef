"""The process on a few hundred items that were drawn by their leverage scores, and an exact draw from it.

With item i weighted by its number of copies over their expected number, a minor of the small kernel is an unbiased
estimate of the same minor of L.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jdpp._base import loops, tolerances
from jdpp._base.batching import max_over_batch
from jdpp._base.precision import Prepared
from jdpp._base.pytree import static
from jdpp._base.randomness import fine_uniforms
from jdpp._matrices.matrix import take_rows
from jdpp._numerics import linalg, polynomials
from jdpp._numerics.gram_schmidt import next_direction
from jdpp._numerics.linalg import adjoint
from jdpp._sketching.categorical import CategoricalTable
from jdpp._sketching.pair import DefinitePair
from jdpp._sketching.pilot import Leverage

# A log acceptance ratio above this proves a kernel indefinite, however large its entries are.
LARGEST_LEEWAY = 0.1


def count_bound(mean: float) -> int:
    """A tail bound for a Poisson count or a sum of indicators, rounded up so that similar means share code."""
    bound = mean + polynomials.bernstein_margin(mean, -math.log(tolerances.OVERFLOW_PROBABILITY))
    return 8 * math.ceil(bound / 8)


class Subsample(NamedTuple):
    """Items in slots. A repeated item has all its weight in its first slot, and an empty slot has none."""

    items: Array
    weights: Array


class Factored(NamedTuple):
    """I + L̃ = factor factorᴴ, and an orthonormal basis of factor⁻¹ Ṽ. This is as accurate at any qualities."""

    factor: Array
    basis: Array
    log_normalizer: Array
    # Of the diagonal of L̃.
    magnitudes: Array
    # What rounding may add to `log_normalizer`, or to an eigenvalue of the marginal kernel.
    leeway: Array

    @classmethod
    def of(cls, block: Array, basis: Array, magnitudes: Array, slack: float) -> "Factored":
        """The normaliser is NaN if L̃ has an eigenvalue below -1, and -inf if Ṽ has dependent columns."""
        factor = linalg.cholesky(linalg.add_to_diagonal(block, 1.0))
        pivots = jnp.diagonal(factor)
        if basis.shape[1]:
            basis, triangle = linalg.qr(linalg.solve_triangular(factor, basis, lower=True))
            pivots = jnp.concatenate([pivots, jnp.diagonal(triangle)])
        leeway = jnp.minimum(slack * jnp.sum(1 + magnitudes), LARGEST_LEEWAY)
        return cls(factor, basis, 2 * jnp.sum(jnp.log(jnp.abs(pivots))), magnitudes, leeway)

    def complement(self) -> Array:
        """I - K."""
        root = linalg.solve_triangular(self.factor, jnp.eye(len(self.factor), dtype=self.factor.dtype), lower=True)
        return linalg.gram(root - self.basis @ (adjoint(self.basis) @ root))

    def eigenpairs(self) -> "Eigenpairs":
        tails, vectors = linalg.eigh(self.complement())
        # Left in, the rounding of a zero eigenvalue would let an empty slot or both copies of a point be drawn.
        noise = tolerances.rounding(tails.dtype, len(tails)) + tolerances.rounding(tails.dtype) * (
            self.magnitudes @ linalg.abs_squared(vectors)
        )
        denoised = jnp.where(tails < 1 - noise, jnp.maximum(tails, 0), 1)
        is_always_selected = jnp.arange(len(tails), dtype=jnp.int32) < self.basis.shape[1]
        return Eigenpairs(vectors, jnp.where(is_always_selected, 0, denoised), tails[-1] <= 1 + self.leeway)


class Eigenpairs(NamedTuple):
    """The eigenvectors of the marginal kernel, likeliest first, and the probability that each is left out."""

    vectors: Array
    tails: Array
    is_definite: Array

    def log_table(self, size: int) -> Array:
        """Row i holds the log-probabilities of choosing 0..size of the first i eigenvectors."""
        return polynomials.prefix_table(jnp.log(self.tails), jnp.log1p(-self.tails), size)

    def draw(self, key: Array, is_filled: Array, size: int | None, width: int) -> tuple[Array, Array]:
        """An exact draw: `width` slots, padded with the number of slots, and how many there should be."""
        slots = len(self.tails)
        levels, picks = jnp.split(fine_uniforms(key, slots + width, self.tails.dtype), [slots])
        used = levels >= self.tails if size is None else _chosen_given_count(self, levels, size)
        count = jnp.sum(used, dtype=jnp.int32)
        ranks = jnp.where(used, jnp.cumsum(used, dtype=jnp.int32) - 1, width)
        chosen = jnp.zeros((width, slots), self.vectors.dtype).at[ranks].set(self.vectors.T, mode="drop")
        return _chain_rule(jnp.where(is_filled[None, :], chosen, 0), count, picks), count


class Subsampler(Prepared):
    """Draws subsamples of (`scale` · L; V).

    Attributes:
        rate: an item's weight for each copy is 1 / (rate · its probability in the table).
        count_law: the distribution function of the number of items drawn.
        size: the fixed size, or None.
        width: no subset is larger, but with probability `tolerances.OVERFLOW_PROBABILITY`.
    """

    pair: DefinitePair
    table: CategoricalTable
    scale: Array
    rate: Array
    count_law: Array
    size: int | None = static()
    width: int = static()
    slack: float = static()

    @classmethod
    def of(
        cls, leverage: Leverage, table: CategoricalTable, rate: float, mean_count: float, slots: int
    ) -> "Subsampler":
        """At a fixed size the subsamples fill all slots. Otherwise their number of new items is Poisson."""
        model = leverage.model
        law = scipy.special.pdtr(np.arange(slots), mean_count) if model.size is None else np.zeros(slots)
        scale, rates, counts = (jnp.asarray(np.asarray(x, model.pair.real_dtype)) for x in (model.scale, rate, law))
        mean = max(leverage.scores.sum(), model.mean)
        width = min(count_bound(mean), model.pair.L.n, slots) if model.size is None else model.size
        return cls(
            model.pair, table, scale, rates, counts, model.size, width, model.pair.precision.slack(counts.dtype, slots)
        )

    @property
    def slots(self) -> int:
        return len(self.count_law)

    def draw(self, key: Array, held: Array | None = None) -> tuple[Subsample, Array]:
        """Independent items after the `held` ones, which ascend and are padded with n; and how many slots are full."""
        n, real, positions = self.pair.L.n, self.pair.real_dtype, jnp.arange(self.slots, dtype=jnp.int32)
        count = jnp.sum(self.count_law <= fine_uniforms(jax.random.fold_in(key, 0), 1, real)[0], dtype=jnp.int32)
        items = self.table.draw(jax.random.fold_in(key, 1), self.slots)
        if held is not None:
            size = jnp.sum(held < n, dtype=jnp.int32)
            items, count = jnp.where(positions < size, take_rows(held, positions), items), count + size
        items = jnp.where(positions < count, items, n)
        same, expected = items[:, None] == items[None, :], self.rate * self.table.probabilities(items, real)
        is_first = ~jnp.any(same & (positions[None, :] < positions[:, None]), axis=1) & (expected > 0)
        copies = jnp.sum(same, axis=1, dtype=real)
        return Subsample(items, jnp.where(is_first, copies / jnp.where(is_first, expected, 1), 0)), count

    def factored(self, subsample: Subsample) -> Factored:
        items, weights = subsample
        roots, dtype = jnp.sqrt(weights), self.pair.V.dtype
        scaled = (roots * jnp.sqrt(self.scale)).astype(dtype)
        block = self.pair.L.block(items, items) * scaled[:, None] * scaled[None, :]
        basis = take_rows(self.pair.V, items) * roots.astype(dtype)[:, None]
        return Factored.of(block, basis, self.scale * take_rows(self.pair.magnitudes, items) * weights, self.slack)

    def choose(self, key: Array, subsample: Subsample, eigenpairs: Eigenpairs) -> tuple[Array, Array]:
        """An exact draw from the subsample's process: `width` items padded with n, and how many there should be."""
        slots, count = eigenpairs.draw(key, subsample.weights > 0, self.size, max(self.width, 1))
        items = jnp.where(slots < self.slots, take_rows(subsample.items, slots), self.pair.L.n)
        return items[: self.width], count


def _chosen_given_count(eigenpairs: Eigenpairs, levels: Array, size: int) -> Array:
    """Decides on the eigenvectors from the last to the first, each given how many are still wanted."""
    table = eigenpairs.log_table(size)

    def decide(wanted: Array, row: tuple[Array, Array, Array, Array]) -> tuple[Array, Array]:
        before, after, log_tail, uniform = row
        is_head = (wanted > 0) & (jnp.log1p(-uniform) + after[wanted] > before[wanted] + log_tail)
        return wanted - is_head.astype(jnp.int32), is_head

    return loops.scan(
        decide, jnp.int32(size), (table[:-1], table[1:], jnp.log(eigenpairs.tails), levels), reverse=True
    )[1]


def _chain_rule(vectors: Array, count: Array, picks: Array) -> Array:
    """Slots from the projection DPP on the first `count` rows, padded with the number of slots."""
    width, length = vectors.shape
    positions, leverage = jnp.arange(length, dtype=jnp.int32), jnp.sum(linalg.abs_squared(vectors), axis=0)
    floor = 2 * tolerances.rounding(leverage.dtype, width) * leverage

    def pick(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        residuals, basis, slots = state
        is_open = (residuals > floor) & (step < count)
        running = jnp.where(is_open, jnp.cumsum(jnp.where(is_open, residuals, 0)), 0)
        slot = jnp.min(jnp.where(is_open & (running >= picks[step] * jnp.max(running)), positions, length))
        direction = next_direction(basis, vectors[:, jnp.minimum(slot, length - 1)])
        residuals = jnp.where(positions == slot, 0, residuals - linalg.abs_squared(jnp.conj(direction) @ vectors))
        return residuals, basis.at[step].set(direction), slots.at[step].set(slot)

    state = leverage, jnp.zeros((width, width), vectors.dtype), jnp.full(width, length, jnp.int32)
    return loops.fori_loop(jnp.int32(0), max_over_batch(jnp.minimum(count, width)), pick, state)[2]
