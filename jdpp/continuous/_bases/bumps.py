"""Linear combinations of bumps, and their integrals."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import loops, tuning
from jdpp._base.checks import enforce
from jdpp._base.errors import LimitError
from jdpp._base.pytree import Pytree
from jdpp._base.tracing import compiled
from jdpp._matrices import Gram
from jdpp.continuous._windows.window import Window
from jdpp.kernels import RadialKernel

# Nodes per bandwidth with which Gauss-Legendre integrates products of combinations of bumps.
NODES_PER_BANDWIDTH = 2.5
# More quadrature nodes than this would take minutes.
MOST_QUADRATURE_NODES = 2_000_000

Kernel = Callable[[Array, Array], Array]


def as_kernel(kernel: Any, window: Window) -> Kernel:
    """A function of two points as a pytree."""
    return Gram(kernel, window.low[None]).kernel


def bumps(x: Array, centres: Array, bandwidth: Array, kernel: Kernel | None = None) -> Array:
    """kernel(x / σ, z / σ) for all pairs; by default exp(-‖x - z‖² / 2σ²)."""
    if kernel is not None:
        return pairwise(kernel, x / bandwidth, centres / bandwidth)
    return jnp.exp(-jnp.sum(((x[:, None] - centres[None]) / bandwidth) ** 2, axis=2) / 2)


def bump_width(window: Window, bandwidth: float, kernel: Kernel | None) -> float:
    """The least distance over which the correlation falls as the Gaussian's does over one bandwidth, or infinity."""
    if kernel is None:
        return bandwidth
    steps = np.geomspace(1e-6, 1, 128) * np.max(np.asarray(window.high - window.low))
    has_fallen = np.asarray(_lowest_correlations(window, bandwidth, kernel, steps)) < math.exp(-0.5)
    return float(steps[np.argmax(has_fallen)]) if has_fallen.any() else math.inf


@compiled()
def _lowest_correlations(window: Window, bandwidth: float, kernel: Kernel, steps: Array) -> Array:
    def along(start: Array, axis: Array, step: Array) -> Array:
        ends = jnp.stack([start, jnp.minimum(start + step * axis, window.high)])
        block = bumps(ends, ends, jnp.asarray(bandwidth, ends.dtype), kernel)
        return block[0, 1] * jax.lax.rsqrt(block[0, 0] * block[1, 1])

    starts = window.low[None] + jnp.array([[0.25], [0.5]], window.low.dtype) * (window.high - window.low)[None]
    over_all = jnp.vectorize(along, signature="(d),(d),()->()")
    axes = jnp.eye(window.dim, dtype=starts.dtype)
    return jnp.min(over_all(starts[:, None, None], axes[None, :, None], steps.astype(starts.dtype)[None, None]), (0, 1))


def pairwise(kernel: Kernel, x: Array, y: Array) -> Array:
    """A real kernel at all pairs of two lists of points."""
    if isinstance(kernel, RadialKernel) and kernel.lengthscale.size in (1, x.shape[1]):
        # Axis by axis this is four times as fast as a sum over a short last axis.
        rates = jnp.broadcast_to(1 / kernel.lengthscale.astype(x.dtype), x.shape[1:])
        squares = sum(((x[:, None, axis] - y[None, :, axis]) * rates[axis]) ** 2 for axis in range(x.shape[1]))
        return jax.vmap(jax.vmap(kernel.at_squared))(jnp.asarray(squares))
    entries = jax.vmap(jax.vmap(kernel, (None, 0)), (0, None))(x, y)
    if entries.size != len(x) * len(y) or jnp.iscomplexobj(entries):
        raise ValueError(f"kernel must give one real number for two points, not {entries.dtype} {entries.shape[2:]}.")
    return entries.reshape(len(x), len(y)).astype(x.dtype)


def quadrature(window: Window, bandwidth: float) -> tuple[Array, Array]:
    """A rule that resolves bumps of this width."""
    spacing = bandwidth / NODES_PER_BANDWIDTH
    sides = np.asarray(window.high, float) - np.asarray(window.low, float)
    if np.prod(sides / spacing + 1) > MOST_QUADRATURE_NODES:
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
    """Functions Σᵢ coefficients[i, j] times the bump at landmarks[i], one for each column j."""

    bandwidth: Any
    landmarks: Array
    coefficients: Array
    kernel: Kernel | None = None

    def __call__(self, x: Array) -> Array:
        return bumps(x, self.landmarks, self.bandwidth, self.kernel) @ self.coefficients

    def scaled(self, scales: Array) -> Self:
        return self._replace(coefficients=self.coefficients * scales[None])

    def inner_products(self, nodes: Array, weights: Array) -> Array:
        return weighted_gram(self, nodes, weights)
