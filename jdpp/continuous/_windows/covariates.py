"""Covariates, and rules that integrate them: Gauss-Legendre for smooth ones, and many scattered nodes for the rest."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base import tolerances
from jdpp._base.arguments import as_numbers, as_points, as_real
from jdpp._base.pytree import Pytree, assign
from jdpp._base.tracing import compiled, eagerly_if_concrete, is_concrete, outside_trace
from jdpp.continuous._settling import settled
from jdpp.continuous._windows.window import Box, Window, scattered_units

# Places at which covariates are evaluated at least, by dimension.
COVARIATE_NODES = {1: 512, 2: 4096, 3: 8000}
# The numbers of nodes for covariates with edges, and the change in their standardised moments that is settled.
SCATTERED_NODES, SETTLED_MOMENTS = (2**18, 2**20, 2**22), 5e-3
# Those for each point that the window would hold at the largest intensity, as far as there are so many.
SCATTERED_PER_POINT = {1: 500, 2: 500, 3: 10_000}
# A covariate is smooth if two Gauss rules agree to this share on a trend of this slope for each standard deviation.
SMOOTH_ERROR, PROBING_SLOPE = 1e-4, 2
# A Gauss rule is checked against one with this many times its spacing, and refined by the other factor.
COARSER, FINER = 1.37, 3

TOO_SHARP = "A feature is too narrow or too sharp. Widen it, or use the part of the window around it."

Covariates = Callable[[Array], ArrayLike]


class Raster(Pytree):
    """A covariate that is constant on each cell of a grid. Call it on points; outside its box it is NaN.

    Args:
        values: one axis for each coordinate, and perhaps a last one for several covariates. values[i, j] is the i-th
            cell along x and the j-th along y, so use `from_image` for an image. A missing cell next to a known one
            takes its value, as the cells along a coast must.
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

    @classmethod
    def from_image(cls, image: ArrayLike, box: Box, *, nodata: float | None = None) -> "Raster":
        """The raster of an image in the order of raster libraries such as rasterio.

        Args:
            image: (rows, columns) or (bands, rows, columns), with the rows from north to south. It may be masked.
            box: the `Box` in the plane that the image fills.
            nodata: the value that marks a missing cell.

        >>> from jdpp.continuous import Box, Raster
        >>> float(Raster.from_image([[1, 2], [3, 4]], Box([0, 0], [1, 1]))([0.2, 0.9]))
        1.0
        """
        cells = as_numbers(image, "image")
        if cells.ndim not in (2, 3) or getattr(box, "dim", 2) != 2:
            raise ValueError(f"image must be (rows, columns) or (bands, rows, columns) in a plane, not {cells.shape}.")
        xp: Any = np if isinstance(cells, np.ndarray) else jnp
        with eagerly_if_concrete(cells), np.errstate(over="ignore"):
            if nodata is not None:
                # A file often states the marker of float32 cells with other digits than they have.
                is_near = (cells.astype(np.float32) == np.float32(nodata)) & (abs(nodata) > 2.0**32 or nodata % 1 != 0)
                cells = xp.where((cells == nodata) | is_near, np.nan, cells)
            return cls(cells[..., ::-1, :].T, box)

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
        return window.from_lattice(scattered_units(scattered, dim)).astype(dtype), np.full(
            scattered, volume / scattered
        )


class CheckedRule(NamedTuple):
    """Nodes and weights, and rows of weights that give the differences from coarser rules."""

    nodes: Any
    weights: Any
    checks: Any

    def error(self, values: Any) -> Any:
        """Of the integral of a function with these values at the nodes."""
        # A sum is taken pairwise, where a product of matrices would lose the difference in float32.
        return abs((self.checks * values[None]).sum(axis=1)).max()


def checked_rules(window: Window, scattered: int, spacing: float = np.inf, points: float = 0) -> Iterator[CheckedRule]:
    """Ever finer ones for an intensity, from `covariate_rule` on. The window has room for so many `points`."""
    with outside_trace():
        usual, dtype = (float(window.volume) / COVARIATE_NODES[window.dim]) ** (1 / window.dim), window.low.dtype
    # In steps, so that similar models share compiled code.
    spacing = usual / COARSER ** math.ceil(math.log(usual / min(spacing, usual), COARSER))
    for own in () if scattered else (spacing, spacing / FINER):
        (nodes, weights), (others, rough) = (covariate_rule(window, 0, own), window.gauss_rule(COARSER * own))
        arrays = np.vstack([nodes, others]), np.append(weights, 0 * rough), np.append(weights, -rough)[None]
        yield CheckedRule(*(array.astype(dtype) for array in arrays))
    for count in SCATTERED_NODES:
        if count >= min(max(scattered, SCATTERED_PER_POINT[window.dim] * points), SCATTERED_NODES[-1]):
            nodes, weights = covariate_rule(window, count)
            # Every second node makes a lattice too, and so does every fourth, at twice the error.
            checks = [(step * (np.arange(count) % step == 1) - 1) * weights * 2 / step for step in (2, 4)]
            yield CheckedRule(nodes, weights.astype(dtype), np.array(checks, dtype))


def scattered_nodes_needed(covariates: Covariates | None, window: Window) -> int:
    """0 if Gauss-Legendre integrates the covariates and their trends, and otherwise enough nodes for their moments."""
    if covariates is None:
        return 0
    gauss = next(checked_rules(window, 0))
    if not is_concrete(smooth := finite_values(covariates, gauss.nodes)):
        return SCATTERED_NODES[0]

    def attempts() -> Iterator[tuple[int, float, float]]:
        for count in SCATTERED_NODES:
            values = finite_values(covariates, covariate_rule(window, count)[0]).astype(float)
            mean, spread = values.mean(axis=0), values.std(axis=0)
            spread += tolerances.epsilon(smooth.dtype) * np.abs(mean) / SETTLED_MOMENTS + np.finfo(float).tiny
            moments = [
                np.average(np.hstack([z := (part - mean) / spread, z**2]), 0, own)
                for part, own in ((values, None), (smooth, gauss.weights), (values[::2], None))
            ]
            of_gauss, of_half = np.max(np.abs(moments[1:] - moments[0]), axis=1)
            logs = PROBING_SLOPE * np.hstack([z := (smooth - mean) / spread, -z])
            trends = np.exp(logs - logs.max(axis=0))
            if all(gauss.error(trend) < SMOOTH_ERROR * (gauss.weights @ trend) for trend in trends.T):
                yield 0, of_gauss, SETTLED_MOMENTS
            yield count, of_half, SETTLED_MOMENTS

    return settled(attempts(), "The integral of the covariates over the window", TOO_SHARP)
