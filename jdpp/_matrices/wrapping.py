"""Between what users pass as a matrix and the `Matrix` that the library works on."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jdpp._base import tolerances, widening
from jdpp._base.arguments import as_inexact, as_rounded
from jdpp._base.precision import Rounded, keep_remainders, lean
from jdpp._base.tracing import compiled
from jdpp._matrices.dense import Dense
from jdpp._matrices.matrix import Matrix

MatrixLike: TypeAlias = Matrix | ArrayLike | Sequence[Sequence[Any]]


def wrap(matrix: MatrixLike, name: str = "matrix") -> Matrix:
    """Any accepted form of a square matrix as a `Matrix`."""
    if isinstance(matrix, Matrix):
        return matrix
    array, remainder = as_rounded(matrix, name)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or not array.shape[-1]:
        hint = " For features, one row an item, use jdpp.LowRank(features)." if array.ndim == 2 else ""
        raise ValueError(f"{name} must be a square matrix of one item or more, not {array.shape}.{hint}")
    dense = Dense(array)
    keep_remainders(dense, array=remainder)
    return dense


def held_by(holder: Rounded, name: str) -> Matrix:
    """The matrix in a field. A dense one is a bare array there, whose remainder and precision the holder has."""
    if isinstance(value := getattr(holder, name), Matrix):
        return value
    remainder = holder.remainder(name)
    return holder.derived(
        Dense(as_inexact(value, name), _remainders=None if remainder is None else {"array": remainder})
    )


def half_precision_noise(given: MatrixLike, matrix: Matrix) -> Array | None:
    """The noise of each item of `matrix = wrap(given)`, if that was float16 or bfloat16."""
    name = "" if isinstance(given, Matrix) else str(getattr(given, "dtype", "")).removeprefix("torch.")
    is_half = name in ("float16", "bfloat16")
    return matrix.explicit().storage_noise(tolerances.epsilon(getattr(jnp, name))) if is_half else None


def rounding_unit(matrix: Matrix) -> float:
    """ε of the coarsest type that a known float32 matrix went through; 0 if float64 can evaluate it afresh."""
    if matrix.is_lazy:
        return 0.0
    stored = getattr(matrix, "base", matrix)
    return max(widening.rounding_unit(stored, name) for name in stored.arrays())


def unwrap(matrix: Matrix) -> Array | Matrix:
    """The form that users see: a dense matrix is a bare array."""
    return matrix.array if isinstance(matrix, Dense) else matrix


def as_dense(matrix: MatrixLike) -> Inexact[Array, "n n"]:
    """The n × n array of a dense, low-rank or lazy matrix, within `dense_limit`.

    Args:
        matrix: an array, `LowRank`, `Gram` or `Ridge`, such as the `.L` or `.K` of a process.

    Returns:
        The entries, as a JAX array.

    Raises:
        LimitError: if a dense matrix would exceed `jdpp.dense_limit`.

    Cost:
        n² entries, each O(r) at rank r.

    >>> import jdpp
    >>> jdpp.as_dense(jdpp.Gram(jdpp.kernels.Exponential(), [0.0, 1.0])).round(2).tolist()
    [[1.0, 0.37], [0.37, 1.0]]
    """
    wrapped = wrap(matrix)
    return wrapped.array if isinstance(wrapped, Dense) else _evaluate(lean(wrapped))


@compiled()
def _evaluate(matrix: Matrix) -> Array:
    if matrix.is_stacked:
        raise ValueError("This is a stack of matrices. Map over it with jax.vmap.")
    return matrix.dense()
