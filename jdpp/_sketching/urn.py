"""Random items in proportion to weights, with probabilities that are known exactly in any precision."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jdpp._base import tolerances
from jdpp._base.pytree import Pytree
from jdpp._matrices.matrix import take_rows


class Urn(Pytree):
    """Item i holds the tickets from edges[i] up to edges[i + 1]."""

    edges: Array

    @classmethod
    def of(cls, weights: np.ndarray) -> tuple["Urn", float]:
        """The urn, and a total such that no weight is above its item's probability times the total."""
        total, room = float(weights.sum()), tolerances.URN_TICKETS - len(weights)
        tickets = np.ceil(weights / (total or 1) * room).astype(np.int64)
        tickets[np.argmax(tickets)] += tolerances.URN_TICKETS - tickets.sum()
        edges = np.concatenate([[0], np.cumsum(tickets)]).astype(np.uint32)
        return cls(jnp.asarray(edges)), total * tolerances.URN_TICKETS / room

    def draw(self, key: Array, count: int) -> Array:
        """`count` independent items."""
        tickets = jax.random.bits(key, (max(count, 64),), jnp.uint32)[:count] % np.uint32(tolerances.URN_TICKETS)
        return jnp.searchsorted(self.edges, tickets, side="right").astype(jnp.int32) - 1

    def probabilities(self, items: Array, dtype: DTypeLike) -> Array:
        """Zero for padding."""
        tickets = take_rows(self.edges, items + 1) - take_rows(self.edges, items)
        return tickets.astype(dtype) / float(tolerances.URN_TICKETS)


def uniforms(key: Array, count: int, dtype: DTypeLike) -> Array:
    """Uniforms in [0, 1) from 32-bit words, the only ones that JAX can lower while x64 is off."""
    coarse, fine = jax.random.uniform(key, (2 * max(count, 32),), jnp.float32).astype(dtype).reshape(2, -1)[:, :count]
    return coarse if coarse.dtype == jnp.float32 else coarse + tolerances.epsilon(jnp.float32) * fine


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
