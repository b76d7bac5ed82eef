"""Coefficients of a real polynomial from its values at roots of unity."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jdpp._base import loops


def root_of_unity(power: Array, count: Array | int, real_dtype: DTypeLike) -> Array:
    """exp(2πi power / count)."""
    return jnp.exp(2j * math.pi * ((power % count).astype(real_dtype) / jnp.asarray(count, real_dtype)))


def coefficient(
    polynomial: Callable[[Array], Any],
    degree: np.ndarray | int,
    max_count: int,
    real_dtype: DTypeLike,
    count: Array | None = None,
) -> Any:
    """The coefficient of z^degree in each leaf, plus those whose degree differs by a multiple of the count.

    The number of nodes is `max_count`, or a smaller `count` that is the same across a `vmap`. Both are odd.
    `degree` may be a vector if the leaves are scalars. Memory stays that of one node, under `grad` too.
    """
    nodes = max_count if count is None else count

    def evaluate(step: Array) -> Any:
        # Conjugate nodes give conjugate terms, so half of them are enough.
        share = jnp.where(step == 0, 1, 2).astype(real_dtype) / jnp.asarray(nodes, real_dtype)
        weight = share * root_of_unity(-step * (degree % nodes), nodes, real_dtype)
        return jax.tree.map(lambda value: jnp.real(weight * value), polynomial(root_of_unity(step, nodes, real_dtype)))

    steps = jnp.arange(max_count // 2 + 1)
    shapes = jax.eval_shape(evaluate, steps[0])

    def zeros() -> Any:
        return jax.tree.map(jnp.zeros_like, shapes)

    @jax.checkpoint
    def term(step: Array) -> Any:
        return evaluate(step) if count is None else loops.cond(2 * step < count, lambda: evaluate(step), zeros)

    return loops.scan(lambda total, step: (jax.tree.map(jnp.add, total, term(step)), None), zeros(), steps)[0]
