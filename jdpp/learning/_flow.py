"""Control flow that runs in Python in an eager call, and is staged under a trace. A fit is written once with it.

An eager fit so keeps its progress bar, its errors and Ctrl-C, and compiles its objective only once.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jdpp._base import loops
from jdpp._base.batching import any_in_batch, while_any
from jdpp._base.tracing import is_concrete, is_tracing
from jdpp._numerics import linalg

T = TypeVar("T")


def arrays() -> Any:
    """NumPy in an eager call, where each small operation of JAX would be compiled."""
    return jnp if is_tracing() else np


def fetched(tree: T) -> T:
    """`tree` for `arrays()`."""
    return tree if is_tracing() else jax.device_get(tree)


def placed(tree: T) -> T:
    """The other way."""
    return jax.tree.map(jnp.asarray, tree) if is_tracing() else jax.device_put(tree)


def choose(flag: Any, first: T, second: T) -> T:
    """One of two trees."""
    if is_concrete(flag):
        return first if flag else second
    return jax.tree.map(functools.partial(jnp.where, flag), first, second)


def _keeping_types(change: Callable[[T], T]) -> Callable[[T], T]:
    return lambda state: jax.tree.map(lambda new, old: jnp.asarray(new).astype(old.dtype), change(state), state)


def typed(tree: T) -> T:
    """Without weak types, which would turn strong after one step."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


def when(flag: Any, change: Callable[[T], T], state: T) -> T:
    """`change(state)` if `flag`, and else `state`."""
    if is_concrete(flag):
        return change(state) if flag else state
    changed: Any = _keeping_types(lambda state: choose(flag, change(state), state))
    return loops.cond(any_in_batch(flag), changed, lambda state: state, typed(state))


def repeat(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """A `while_loop`."""
    if is_tracing():
        return while_any(unfinished, _keeping_types(step), typed(state))
    while unfinished(state):
        state = step(state)
    return state


def each(function: Callable[[Any], T], rows: Any) -> T:
    """The stacked results for one row after another."""
    if is_tracing():
        return jax.lax.map(function, jnp.asarray(rows))
    return jax.tree.map(lambda *results: np.stack(results), *map(function, rows))


def inverse(matrix: Any) -> Any:
    """Of a small symmetric matrix; NaN unless it is positive definite."""
    root = whitener(matrix)
    return root @ root.T


def whitener(matrix: Any) -> Any:
    """A W for which Wᵀ matrix W = I; NaN unless the matrix is positive definite."""
    if is_tracing():
        root = linalg.cholesky(jnp.asarray(matrix))
        return linalg.solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True).T
    try:
        return np.linalg.inv(np.linalg.cholesky(matrix)).T
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)
