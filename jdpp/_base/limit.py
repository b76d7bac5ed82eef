"""The guard against building a huge dense matrix by accident."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jdpp._base.errors import LimitError

# A JAX user context is part of jit's cache key, so a changed limit also reaches compiled functions.
_limit = jax.make_user_context(default_value=2**31)
_REMEDY = (
    "Exact draws from an LEnsemble or Extended do without it, if jdpp.prepare runs outside jit with method='auto' or "
    "'intermediate'. Otherwise use jdpp.low_rank_approximation, jdpp.truncated_spectrum, jdpp.gibbs or jdpp.greedy_map"
)


def dense_limit(max_bytes: float) -> AbstractContextManager[Any]:
    """Within the block, let one dense matrix built from a low-rank or lazy one take `max_bytes`.

    The default is 2 GiB, which is 16,384 items in float64. Decompositions need several such matrices.

    Args:
        max_bytes: the new limit; `math.inf` lifts it.

    Returns:
        A context manager.

    Raises:
        ValueError: if `max_bytes` is negative.

    >>> import jax.numpy as jnp, jdpp
    >>> with jdpp.dense_limit(1000):
    ...     jdpp.as_dense(jdpp.LowRank(jnp.ones((100, 2))))
    Traceback (most recent call last):
    jdpp...LimitError: This needs a dense 100 × 100 matrix...
    """
    if not max_bytes >= 0:
        raise ValueError(f"max_bytes must be a non-negative number of bytes, not {max_bytes}.")
    return _limit(max_bytes)


def doubled() -> AbstractContextManager[Any]:
    return _limit(2 * _limit.value)


def dense_fits(rows: int, columns: int, dtype: DTypeLike) -> bool:
    return rows * columns * np.dtype(dtype).itemsize <= _limit.value


def require_dense_fits(rows: int, columns: int, dtype: DTypeLike, remedy: str = _REMEDY) -> None:
    """Refuse, at trace time, a matrix beyond the limit. `remedy` is a sentence without its full stop."""
    if not dense_fits(rows, columns, dtype):
        needed = rows * columns * np.dtype(dtype).itemsize
        raise LimitError(
            f"This needs a dense {rows} × {columns} matrix of {needed / 2**30:.3g} GiB, above the limit of "
            f"{_limit.value / 2**30:.3g} GiB. {remedy}, or raise the limit with `with jdpp.dense_limit(max_bytes):`."
        )
