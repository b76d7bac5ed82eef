"""Linear combinations of Gaussian bumps, and their integrals."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import loops, tolerances, tuning
from jdpp._base.checks import enforce
from jdpp._base.errors import LimitError
from jdpp._base.pytree import Pytree
from jdpp.continuous._windows import Window


def bumps(x: Array, centres: Array, bandwidth: Array) -> Array:
    """exp(-‖x - z‖² / 2σ²) for all pairs."""
    return jnp.exp(-jnp.sum(((x[:, None] - centres[None]) / bandwidth) ** 2, axis=2) / 2)


def quadrature(window: Window, bandwidth: float) -> tuple[Array, Array]:
    """A rule that resolves bumps of this width."""
    spacing = bandwidth / tolerances.NODES_PER_BANDWIDTH
    sides = np.asarray(window.high, float) - np.asarray(window.low, float)
    if np.prod(sides / spacing + 1) > tuning.MOST_QUADRATURE_NODES:
        raise LimitError(
            f"The bandwidth {bandwidth:.3g} is too small for a window with sides {sides}: integrals would need "
            f"{np.prod(sides / spacing + 1):.2g} nodes. Raise it; it is in the units of the coordinates."
        )
    enforce([window.resolves(2 * bandwidth, "Twice the bandwidth")])
    return window.quadrature(spacing)


def weighted_gram(features: Any, nodes: Array, weights: Array) -> Array:
    """Σ weight · f(node) f(node)ᵀ for a function that gives one row for each node, in bounded memory."""
    steps = math.ceil(len(nodes) / tuning.POINTS_AT_ONCE)
    extra = -len(nodes) % steps
    nodes = jnp.pad(nodes, [(0, extra), (0, 0)], mode="edge").reshape(steps, -1, nodes.shape[1])
    roots = jnp.sqrt(jnp.pad(weights, (0, extra))).reshape(steps, -1, 1)

    def add(total: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
        rows = features(chunk[0]) * chunk[1]
        return total + rows.T @ rows, None

    shape = jax.eval_shape(features, nodes[0])
    return loops.scan(add, jnp.zeros((shape.shape[1],) * 2, shape.dtype), (nodes, roots))[0]


class Bumps(Pytree):
    """Functions Σᵢ coefficients[i, j] exp(-‖x - landmarks[i]‖² / 2 bandwidth²), one for each column j."""

    bandwidth: Any
    landmarks: Array
    coefficients: Array

    def __call__(self, x: Array) -> Array:
        return bumps(x, self.landmarks, self.bandwidth) @ self.coefficients

    def scaled(self, scales: Array) -> Self:
        return self._replace(coefficients=self.coefficients * scales[None])

    def inner_products(self, nodes: Array, weights: Array) -> Array:
        return weighted_gram(self, nodes, weights)
