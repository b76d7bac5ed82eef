"""Covariates, and rules that integrate them: Gauss-Legendre for smooth ones, and many scattered nodes for the rest."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base import tolerances
from jdpp._base.arguments import as_points, as_real
from jdpp._base.errors import LimitError
from jdpp._base.pytree import Pytree, assign
from jdpp._base.tracing import compiled, eagerly_if_concrete, is_concrete, outside_trace
from jdpp.continuous._windows.window import Box, Window

# Places at which covariates are evaluated at least, by dimension.
COVARIATE_NODES = {1: 512, 2: 4096, 3: 8000}
# The fewest and the most nodes for covariates with edges, and the change in their standardised moments that is settled.
SCATTERED_NODES, SETTLED_MOMENTS = (2**18, 2**22), 5e-3

Covariates = Callable[[Array], ArrayLike]


class Raster(Pytree):
    """A covariate that is constant on each cell of a grid. Call it on points; outside its box it is NaN.

    Args:
        values: one axis for each coordinate, and perhaps a last one for several covariates. values[i, j] is the i-th
            cell along x and the j-th along y, so an image with its top row first goes in as `image[::-1].T`. A missing
            cell next to a known one takes its value, as the cells along a coast must.
        box: the `Box` that the cells fill.

    >>> from jdpp.continuous import Box, Raster
    >>> Raster([[1.0, 2.0], [3.0, 4.0]], Box([0, 0], [1, 1]))([[0.2, 0.9], [1.0, 0.0]]).tolist()
    [2.0, 3.0]
    """

    values: Float[Array, "..."]
    box: Box

    def __init__(self, values: ArrayLike, box: Box) -> None:
        if not isinstance(box, Box):
            raise TypeError(f"box must be a Box, not {type(box).__name__}.")
        cells = as_real(values, "values")
        if cells.ndim - box.dim not in (0, 1) or not cells.size:
            raise ValueError(f"values must have {box.dim} axes, or one more for several covariates, not {cells.shape}.")
        with eagerly_if_concrete(cells):
            assign(self, values=_filled(cells, box.dim), box=box)

    def __call__(self, points: ArrayLike) -> Float[Array, "..."]:
        """The value of the cell that holds each point."""
        return _look_up(self, as_points(points, self.box.dim))


@compiled("dim")
def _filled(cells: Array, dim: int) -> Array:
    for axis in range(dim):
        places = np.arange(cells.shape[axis])
        before, after = (jnp.take(cells, places + step, axis, mode="clip") for step in (-1 * (places > 0), 1))
        cells = jnp.where(jnp.isnan(cells), jnp.where(jnp.isnan(before), after, before), cells)
    return cells


@compiled()
def _look_up(raster: Raster, points: Array) -> Array:
    box, rows = raster.box, points.reshape(-1, raster.box.dim)
    counts = np.array([raster.values.shape[: box.dim]], np.int32)
    cells = ((rows - box.low[None]) / (box.high - box.low)[None] * counts).astype(jnp.int32)
    values = raster.values[tuple(jnp.clip(cells, 0, counts - 1).T)]
    values = jax.vmap(jnp.where, (0, 0, None))(box.contains(rows), values, jnp.nan)
    return values.reshape(points.shape[:-1] + values.shape[1:])


def as_covariates(covariates: Any) -> Covariates | None:
    """As a pytree, in which a plain function is static."""
    if covariates is not None and (isinstance(covariates, type) or not callable(covariates)):
        raise TypeError(f"covariates must be a function of one point, not {type(covariates).__name__}.")
    is_plain = covariates is not None and jax.tree_util.all_leaves([covariates])
    return jax.tree_util.Partial(covariates) if is_plain else covariates


@compiled()
def evaluate(covariates: Covariates | None, points: Array) -> Array:
    """As (points, covariates)."""
    if covariates is None:
        return points
    return jax.vmap(lambda point: jnp.asarray(covariates(point)).astype(points.dtype).ravel())(points)


def finite_values(covariates: Covariates | None, points: Any) -> Any:
    """At concrete points. Concrete values are checked, and come as NumPy's."""
    with eagerly_if_concrete(covariates):
        values = points if covariates is None else evaluate(covariates, points)
    if is_concrete(values) and not (finite := np.isfinite(values := np.asarray(values)).all(axis=1)).all():
        row = np.argmin(finite)
        raise ValueError(f"The covariates are {values[row]} at {points[row]}. They must be finite on the whole window.")
    return values


def covariate_rule(window: Window, scattered: int, spacing: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in the window's type and weights: that many scattered ones, or Gauss-Legendre at least this fine."""
    with outside_trace():
        volume, dim, dtype = float(window.volume), window.dim, window.low.dtype
        if not scattered:
            nodes, weights = window.gauss_rule(min(spacing, (volume / COVARIATE_NODES[dim]) ** (1 / dim)))
            return nodes.astype(dtype), weights
        # Multiples of the powers of a generalised golden ratio line up with no edge, as a grid would.
        ratio = np.roots([1, *[0] * dim, -1, -1]).real.max()
        units = np.outer(np.arange(1, scattered + 1), ratio ** -np.arange(1, dim + 2)) % 1
        return np.asarray(_from_unit(window, units.astype(dtype))), np.full(scattered, volume / scattered)


@compiled()
def _from_unit(window: Window, units: Any) -> Array:
    return window.from_unit(units)


def scattered_nodes_needed(covariates: Covariates | None, window: Window) -> int:
    """0 if Gauss-Legendre gives the covariates' means and variances, and otherwise enough for those to settle."""
    if covariates is None:
        return 0
    nodes, weights = covariate_rule(window, 0)
    smooth, count = finite_values(covariates, nodes), SCATTERED_NODES[0]
    while is_concrete(smooth):
        values = finite_values(covariates, covariate_rule(window, count)[0]).astype(float)
        mean, spread = values.mean(axis=0), values.std(axis=0)
        spread += tolerances.epsilon(nodes.dtype) * np.abs(mean) / SETTLED_MOMENTS + np.finfo(float).tiny
        moments = [
            np.average(np.hstack([z := (part - mean) / spread, z**2]), 0, own)
            for part, own in ((values, None), (smooth, weights), (values[: count // 2], None))
        ]
        is_smooth, has_settled = np.max(np.abs(moments[1:] - moments[0]), axis=1) < SETTLED_MOMENTS
        if is_smooth or has_settled:
            return 0 if is_smooth else count
        if (count := 4 * count) > SCATTERED_NODES[1]:
            raise LimitError(
                f"The integral of the covariates over the window has not settled at {len(values):,} nodes, so a "
                "feature is too narrow or too sharp. Widen it, or use the part of the window around it."
            )
    return count
