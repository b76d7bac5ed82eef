"""Between what users pass as a matrix and the `Matrix` that the library works on."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from jax.typing import ArrayLike
from jaxtyping import Array, Inexact

from jdpp._base.arguments import as_numbers
from jdpp._base.labels import labels_of, require_columns_in_order
from jdpp._base.precision import assign_rounded, traceable
from jdpp._base.pytree import unchecked
from jdpp._base.tracing import compiled
from jdpp._matrices.dense import Dense
from jdpp._matrices.matrix import Matrix

MatrixLike: TypeAlias = Matrix | ArrayLike | Sequence[Sequence[Any]]


def wrap(matrix: MatrixLike, name: str = "matrix") -> Matrix:
    """Any accepted form of a square matrix as a `Matrix`."""
    if isinstance(matrix, Matrix):
        return matrix
    require_columns_in_order(name, matrix, f"{name}.index", labels_of(matrix))
    array = as_numbers(matrix, name)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or not array.shape[-1]:
        hint = " For features, one row an item, use jdpp.LowRank(features)." if array.ndim == 2 else ""
        raise ValueError(f"{name} must be a square matrix of one item or more, not {array.shape}.{hint}")
    assign_rounded(dense := unchecked(Dense), array=array)
    return dense


def half_type(matrix: MatrixLike) -> str | None:
    """The name of the type of an array or a tensor in half precision, which `wrap` widens."""
    kind = "" if isinstance(matrix, Matrix) else str(getattr(matrix, "dtype", "")).removeprefix("torch.")
    return kind if kind in ("float16", "bfloat16") else None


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
    return wrapped.array if isinstance(wrapped, Dense) else _evaluate(traceable(wrapped))


@compiled()
def _evaluate(matrix: Matrix) -> Array:
    if matrix.is_stacked:
        raise ValueError("This is a stack of matrices. Map over it with jax.vmap.")
    return matrix.dense()
