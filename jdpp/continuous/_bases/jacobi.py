"""Products of orthonormal Jacobi polynomials."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import loops


def lowest_degrees(size: int, dim: int) -> np.ndarray:
    """The first `size` rows of degrees, by their largest entry and then in dictionary order."""
    shells = (
        (row for row in itertools.product(range(top + 1), repeat=dim) if top in row) if dim > 1 else [(top,)]
        for top in itertools.count()
    )
    return np.array(list(itertools.islice(itertools.chain.from_iterable(shells), size)), np.int32)


def log_mass(a: float, b: float) -> float:
    """log ∫ (1 - x)ᵃ (1 + x)ᵇ dx over [-1, 1]."""
    return (a + b + 1) * math.log(2) + math.lgamma(a + 1) + math.lgamma(b + 1) - math.lgamma(a + b + 2)


def polynomials(x: Array, first: Array, count: int, a: float, b: float) -> Array:
    """`first` times the polynomials below degree `count` that are orthonormal for the weight scaled to mass 1.

    The degree is the first axis. A tiny weight in `first` keeps the huge values where it is tiny from overflowing.
    """
    k = np.arange(1.0, count + 1)
    total = 2 * k + a + b
    centres = np.append((b - a) / (a + b + 2), (b * b - a * a) / (total * (total + 2)))[:count]
    # At k = 1 the last two factors are equal, and may be zero.
    ratios = np.append(1, (k + a + b)[1:] / (total[1:] - 1))
    links = np.sqrt(4 * k * (k + a) * (k + b) * ratios / (total**2 * (total + 1)))

    def raise_degree(pair: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], ((x - row[0]) * pair[1] - row[1] * pair[0]) * row[2]), pair[1]

    rows = np.stack([centres, np.append(0, links[:-1]), 1 / links], axis=1)
    return loops.scan(raise_degree, (jnp.zeros_like(first), first), jnp.asarray(rows.astype(x.dtype)))[1]
