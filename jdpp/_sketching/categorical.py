"""Random items in proportion to weights, with probabilities that are known exactly in any precision."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jdpp._base.pytree import Pytree
from jdpp._matrices.matrix import take_rows

# A categorical table has this many equally likely units, so that 32 bits hold their running count.
CATEGORICAL_UNITS = 2**31


class CategoricalTable(Pytree):
    """Item i holds the units from edges[i] up to edges[i + 1]."""

    edges: Array

    @classmethod
    def of(cls, weights: np.ndarray) -> tuple["CategoricalTable", float]:
        """The table, and a total such that no weight is above its item's probability times the total."""
        total, room = float(weights.sum()), CATEGORICAL_UNITS - len(weights)
        units = np.ceil(weights / (total or 1) * room).astype(np.int64)
        units[np.argmax(units)] += CATEGORICAL_UNITS - units.sum()
        edges = np.concatenate([[0], np.cumsum(units)]).astype(np.uint32)
        return cls(jnp.asarray(edges)), total * CATEGORICAL_UNITS / room

    def draw(self, key: Array, count: int) -> Array:
        """`count` independent items."""
        units = jax.random.bits(key, (max(count, 64),), jnp.uint32)[:count] % np.uint32(CATEGORICAL_UNITS)
        return jnp.searchsorted(self.edges, units, side="right").astype(jnp.int32) - 1

    def probabilities(self, items: Array, dtype: DTypeLike) -> Array:
        """Zero for padding."""
        units = take_rows(self.edges, items + 1) - take_rows(self.edges, items)
        return units.astype(dtype) / float(CATEGORICAL_UNITS)


class Weighted(NamedTuple):
    """Distinct items whose weighted sum of any quantity is an unbiased estimate of its sum over all items."""

    items: np.ndarray
    weights: np.ndarray
    # An item of this importance or more is certain to be among them, with weight 1.
    threshold: float

    @classmethod
    def by_priority(cls, importance: np.ndarray, count: int, rng: np.random.Generator) -> "Weighted":
        """Priority sampling (Duffield, Lund and Thorup): the items of the largest importance / uniform."""
        if count >= len(importance):
            return cls(np.arange(len(importance), dtype=np.int32), np.ones(len(importance)), 0.0)
        priorities = importance / (1 - rng.random(len(importance)))
        order = np.argpartition(-priorities, count)
        items, threshold = np.sort(order[:count]).astype(np.int32), priorities[order[count]]
        return cls(items, np.maximum(threshold / np.where(importance[items] > 0, importance[items], 1), 1), threshold)
