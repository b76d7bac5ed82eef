"""The few lines of JAX that a user would write without jdpp. They check nothing, and need a well conditioned kernel."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax


def log_det(matrices: Array) -> Array:
    return 2 * jnp.log(jnp.linalg.cholesky(matrices).diagonal(axis1=-2, axis2=-1)).sum(-1)


def marginal(L: Array) -> Array:
    return jax.scipy.linalg.solve(L + jnp.eye(len(L)), L, assume_a="pos")


def mean_log_prob(factor: Array, subsets: Array) -> Array:
    rows = factor[subsets]
    return log_det(rows @ rows.mT).mean() - log_det(factor.T @ factor + jnp.eye(factor.shape[1]))


def _pivots(factor: Array, choose: Callable[[Array, Array], Array], size: int) -> Array:
    """Incremental Cholesky of factor factorᵀ, where `choose` maps the step and the residuals to an item."""

    def step(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        lower, left = state
        item = choose(index, left)
        line = (factor @ factor[item] - lower[:, item] @ lower) * lax.rsqrt(left[item])
        return (lower.at[index].set(line), jnp.maximum(left - line * line, 0).at[item].set(0)), item

    return lax.scan(step, (jnp.zeros((size, len(factor))), (factor * factor).sum(1)), jnp.arange(size))[1]


def select(features: Array, size: int) -> Array:
    directions = features / jnp.linalg.norm(features, axis=1, keepdims=True)
    # The first residuals differ only by rounding, and the tie goes to the first item.
    return _pivots(directions, lambda index, left: jnp.where(index > 0, jnp.argmax(left), 0), size)


def prepare(factor: Array, size: int) -> tuple[Array, Array, Array]:
    """The factor, the map from it to the eigenvectors, and the chance of each eigenvector by the number still due."""
    values, vectors = jnp.linalg.eigh(factor.T @ factor)

    def extend(log_sums: Array, log_value: Array) -> tuple[Array, Array]:
        with_it = log_value + jnp.pad(log_sums[:-1], (1, 0), constant_values=-jnp.inf)
        return jnp.logaddexp(log_sums, with_it), jax.nn.sigmoid(with_it - log_sums)

    chances = lax.scan(extend, jnp.log(jnp.eye(size + 1)[0]), jnp.log(values))[1]
    return factor, vectors * lax.rsqrt(values)[None, :], chances


def draw(key: Array, prepared: tuple[Array, Array, Array]) -> Array:
    """Kulesza and Taskar's k-DPP sampler."""
    (factor, to_vectors, chances), keys = prepared, jax.random.split(key)
    size = chances.shape[1] - 1

    def consider(due: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        is_chosen = row[1] < row[0][due]
        return due - is_chosen, is_chosen

    def choose(index: Array, left: Array) -> Array:
        return jax.random.categorical(jax.random.fold_in(keys[1], index), jnp.log(left))

    is_chosen = lax.scan(
        consider, jnp.array(size), (chances, jax.random.uniform(keys[0], (len(chances),))), reverse=True
    )[1]
    return _pivots(factor @ to_vectors[:, jnp.flatnonzero(is_chosen, size=size)], choose, size)


def fit(kernel: Callable[[Array], Array], start: Array, masks: Array, steps: int = 100) -> Array:
    """L-BFGS on the likelihood of subsets under `kernel(params)`. It halves each step until the loss falls."""
    optimizer = optax.scale_by_lbfgs()

    @jax.value_and_grad
    def loss(params: Array) -> Array:
        L, identity = kernel(params), jnp.eye(masks.shape[1])
        minors = jnp.where(masks[:, :, None] & masks[:, None, :], L[None], identity[None])
        # In one call: on a CPU with few cores, two batched factorisations side by side can hang.
        logs = log_det(jnp.concatenate([(L + identity)[None], minors]))
        return logs[0] - logs[1:].mean()

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, params, value, _, step, memory = state
        new_value, slope = loss(moved := params - step)
        taken = count + 1, moved, new_value, slope, *optimizer.update(slope, memory, moved)
        halved = count + 1, *state[1:4], step / 2, memory
        return jax.tree.map(functools.partial(jnp.where, new_value <= value), taken, halved)

    def is_open(state: tuple[Any, ...]) -> Array:
        return (state[0] < steps) & (jnp.abs(state[3]).max() > 3e-3)

    first = 0, start, jnp.inf, jnp.ones_like(start), jnp.zeros_like(start), optimizer.init(start)
    return lax.while_loop(is_open, improve, first)[1]
