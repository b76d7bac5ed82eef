"""Choosing the eigenvectors of one draw, with one search each and not one random trial per eigenvector.

Number the optional eigenvectors by ascending eigenvalue. With k still to choose among the first j, the last
of them is at most i with probability eₖ(λ₁..λᵢ) / eₖ(λ₁..λⱼ). Without a fixed size, Π (1 + λ) takes the
place of eₖ.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base import loops
from jdpp._base.batching import any_in_batch
from jdpp._base.indexing import look_up, put
from jdpp._base.pytree import Pytree, static
from jdpp._base.randomness import draw_uniforms
from jdpp._numerics import polynomials
from jdpp._numerics.bisection import first_at_least

# This many leave a tilt within a factor 2, which is enough to keep a table of logarithms small.
ROUGH_BISECTIONS = 12


class EigenvectorChoice(Pytree):
    """log_table[i, k] = log eₖ(λ₁..λᵢ), or one column at a varying size; those `always_selected` come first."""

    log_table: Array
    always_selected: Array
    size: int | None = static()

    @classmethod
    def build(cls, log_odds: Array, size: int | None) -> "EigenvectorChoice":
        """From descending log-odds."""
        is_always_selected = log_odds == jnp.inf
        if size is not None:
            log_odds = log_odds + polynomials.log_tilt_to_size(log_odds, size, ROUGH_BISECTIONS)
        optional = jnp.where(is_always_selected, -jnp.inf, log_odds)[::-1]
        if size is None:
            table = polynomials.prefix_table(jax.nn.softplus(optional), optional, 0)
        else:
            table = polynomials.prefix_table(jnp.zeros_like(optional), optional, size)
        return cls(table, jnp.sum(is_always_selected, dtype=jnp.int32), size)

    @property
    def rank(self) -> int:
        return len(self.log_table) - 1

    def draw(self, key: Array, capacity: int, fewer: Array | int = 0) -> tuple[Array, Array]:
        """`capacity` column numbers, and how many count: a fixed size less `fewer`; above `capacity` an overflow."""
        rank = self.rank
        steps = capacity + 1 if self.size is None else self.size
        uniforms = draw_uniforms(key, steps, self.log_table.dtype)

        def choose(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            step, available, columns, count = state
            degree = jnp.zeros_like(step) if self.size is None else jnp.maximum(self.size - fewer - step, 0)
            target = look_up(self.log_table, available, degree) + jnp.log1p(-look_up(uniforms, step))
            last = first_at_least(lambda at: look_up(self.log_table, at, degree), rank + 1, target)
            last = jnp.where(step < self.always_selected, rank - step, jnp.minimum(last, available))
            columns = put(columns, step, rank - jnp.maximum(last, 1))
            return step + 1, jnp.maximum(last - 1, 0), columns, count + (last > 0)

        def unfinished(state: tuple[Array, Array, Array, Array]) -> Array:
            return (state[0] < steps) & any_in_batch(state[3] == state[0])

        zero = jnp.zeros((), jnp.int32)
        state = zero, zero + rank, jnp.zeros(steps, jnp.int32), zero
        _, _, columns, count = loops.at_most(steps, unfinished, choose, state) if steps else state
        return columns[:capacity], count
