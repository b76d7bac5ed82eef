"""Counting and listing monomials, by degree and then lexicographically: 1, x, y, x², xy, y², ..."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from jdpp._base.arguments import as_count, as_points
from jdpp._base.errors import LimitError
from jdpp._base.limit import require_dense_fits
from jdpp._base.tracing import compiled


def count_of_degree(degree: int, dimension: int) -> int:
    """The number of monomials of exactly this degree."""
    return math.comb(degree + dimension - 1, degree) if degree else 1


def count_up_to(degree: int, dimension: int) -> int:
    """The dimension of the polynomials of at most this degree."""
    return math.comb(degree + dimension, dimension)


def require_fits(rows: int, columns: int, dtype: DTypeLike, degree: int, dimension: int) -> None:
    """Refuse an array that polynomials of this degree need, if it is beyond `jdpp.dense_limit`."""
    try:
        require_dense_fits(min(rows, 10**18), min(columns, 10**18), dtype)
    except LimitError:
        raise LimitError(
            f"Polynomials of degree {degree} in dimension {dimension} need a {rows} × {columns} array, which does "
            "not fit in the memory limit. Lower the size or degree, use fewer coordinates or a rougher kernel such "
            "as Exponential, or raise the limit with `with jdpp.dense_limit(max_bytes):`."
        ) from None


class Generation(NamedTuple):
    """The monomials of one degree: each is monomial `parent` of the degree before, times coordinate `axis`."""

    exponents: np.ndarray
    parent: np.ndarray
    axis: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """From degree 1, what √(degree! / α!) of each monomial is to that of its parent."""
        return np.sqrt(self.exponents.sum(axis=1) / self.exponents[np.arange(len(self.axis)), self.axis])


def generations(degree: int, dimension: int) -> Iterator[Generation]:
    """Degrees 0 to `degree`."""
    last = Generation(np.zeros((1, dimension), np.int32), np.zeros(1, int), np.zeros(1, int))
    yield last
    for _ in range(degree):
        parent, axis = np.nonzero(last.axis[:, None] <= np.arange(dimension)[None, :])
        last = Generation(last.exponents[parent], parent, axis)
        last.exponents[np.arange(len(axis)), axis] += 1
        yield last


def exponents_up_to(degree: int, dimension: int) -> np.ndarray:
    """One row of exponents a monomial."""
    return np.concatenate([generation.exponents for generation in generations(degree, dimension)])


def magic_sizes(dimension: int, max_size: int) -> list[int]:
    """The sizes C(k + d, d) up to `max_size`, at which all smooth kernels have one limit (Flat, equation 27).

    Args:
        dimension: the number of coordinates; static.
        max_size: the largest size to list.

    Returns:
        The sizes in ascending order, as Python integers.

    >>> import jdpp
    >>> jdpp.flat.magic_sizes(2, 30)
    [1, 3, 6, 10, 15, 21, 28]
    """
    dimension, max_size = as_count(dimension, "dimension", 1), as_count(max_size, "max_size")
    sizes = (count_up_to(degree, dimension) for degree in itertools.count())
    return list(itertools.takewhile(lambda size: size <= max_size, sizes))


def vandermonde(points: ArrayLike, degree: int) -> Float[Array, "n monomials"]:
    """The monomials 1, x, y, x², xy, y², ... up to `degree`, one row a point (Flat, equation 26).

    The columns are nearly dependent at any high degree: compute with `orthonormal_basis`.

    Args:
        points: (n, d), or (n,) on a line.
        degree: the largest total degree; static.

    Returns:
        An (n, C(degree + d, d)) array.

    Raises:
        LimitError: if a dense matrix would exceed `jdpp.dense_limit`.

    >>> import jdpp
    >>> jdpp.flat.vandermonde([[2.0, 3.0]], 2).tolist()
    [[1.0, 2.0, 3.0, 4.0, 6.0, 9.0]]
    """
    cloud, degree = as_points(points), as_count(degree, "degree")
    n, dimension = cloud.shape
    require_fits(max(n, dimension), count_up_to(degree, dimension), cloud.dtype, degree, dimension)
    return _vandermonde(cloud, degree)


@compiled("degree")
def _vandermonde(points: Array, degree: int) -> Array:
    blocks = [jnp.ones_like(points[:, :1])]
    for _, parent, axis in itertools.islice(generations(degree, points.shape[1]), 1, None):
        blocks.append(blocks[-1][:, parent.astype(np.int32)] * points[:, axis.astype(np.int32)])
    return jnp.concatenate(blocks, axis=1)
