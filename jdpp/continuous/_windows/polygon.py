"""Polygonal windows, cut into vertical trapezoids for integration and sampling."""

import itertools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jdpp._base import loops
from jdpp._base.arguments import as_real
from jdpp._base.checks import enforce
from jdpp._base.coordinates import resolution
from jdpp._base.pytree import assign, static, unchecked
from jdpp._base.tolerances import rounding
from jdpp._base.tracing import is_concrete
from jdpp.continuous._windows.window import (
    Enclosure,
    Window,
    common_dtype,
    interval_rule,
    require_few_nodes,
    require_resolved,
)

# Coordinates must tell apart this many positions across a polygon, in whatever direction it is thin.
POSITIONS_ACROSS = 1e3


class Polygon(Window):
    """The inside of a closed line in the plane that does not cross itself. It need not be convex, and may have holes.

    The vertices may run either way round, with or without the first repeated at the end. Build the polygon outside
    `jit`; once built it can be passed in. For a window of several pieces, use `as_window`.

    Args:
        vertices: (m, 2), in order along the boundary.
        holes: a list of such lines inside it.

    Attributes:
        rings: the vertices of each line. Those of a piece run anticlockwise, and those of a hole clockwise.

    Raises:
        ValueError: if the lines cross or enclose no area, or a hole is not inside.

    >>> from jdpp.continuous import Polygon
    >>> ell = Polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]])
    >>> float(ell.volume), ell.contains([[0.5, 1.5], [1.5, 1.5]]).tolist()
    (3.0, [True, False])
    """

    vertices: Float[Array, "n 2"]
    # For each trapezoid: x, the lower y and the upper y, each on its left and its right side.
    _trapezoids: Float[Array, "t 3 2"]
    # Where in `vertices` each line after the first begins.
    _splits: tuple[int, ...] = static(default=())

    def __init__(self, vertices: Any, holes: Iterable[Any] = ()) -> None:
        assign(self, **vars(of_rings([(vertices, 1), *((hole, -1) for hole in holes)])))

    @property
    def rings(self) -> list[np.ndarray]:
        """The vertices of each closed line."""
        return np.split(np.asarray(self.vertices), self._splits)

    def _following(self, rows: Array) -> Array:
        """For each vertex, the row of the next one along its line."""
        return rows[_successors(len(rows), self._splits)]

    @property
    def volume(self) -> Float[Array, ""]:
        """The area."""
        return jnp.sum(self._triangle_areas())

    @property
    def surface(self) -> Array:
        return jnp.sum(self._edge_lengths())

    @property
    def edges(self) -> tuple[Array, Array]:
        """Where each begins and ends."""
        return self.vertices, self._following(self.vertices)

    @property
    def enclosure(self) -> Enclosure:
        """The box along the boundary's principal axes, if that halves the bounding box, as for a diagonal strip."""
        upright = super().enclosure
        corners, lengths = upright.offsets(self.vertices), self._edge_lengths()
        unit = lax.stop_gradient(corners / jnp.max(upright.sides))
        steps, weights = self._following(unit) - unit, lax.stop_gradient(lengths / jnp.sum(lengths))[:, None]
        middles = unit + steps / 2 - jnp.sum(weights * (unit + steps / 2), axis=0, keepdims=True)
        moments = middles.T @ (weights * middles) + steps.T @ (weights * steps) / 12
        angle = jnp.arctan2(2 * moments[0, 1], moments[0, 0] - moments[1, 1]) / 2
        axes = jnp.array([[jnp.cos(angle), -jnp.sin(angle)], [jnp.sin(angle), jnp.cos(angle)]])
        low, high = jnp.min(corners @ axes, axis=0), jnp.max(corners @ axes, axis=0)
        turned = Enclosure(upright.centre + axes @ (low + high) / 2, high - low, axes)
        tighter = jnp.prod(turned.sides / upright.sides) < 0.5
        upright = upright._replace(axes=jnp.eye(2, dtype=axes.dtype))
        return jax.tree.map(lambda x, y: jnp.where(tighter, x, y), turned, upright)

    @property
    def thickness(self) -> Array:
        """A rectangle's sides, and otherwise the side of a square with as much boundary for its area."""
        sides = self.enclosure.sides
        return jnp.where(self.volume > 0.99 * jnp.prod(sides), sides, 4 * self.volume / self.surface)

    def _edge_lengths(self) -> Array:
        return jnp.hypot(*(self._following(self.vertices) - self.vertices).T)

    def _triangle_areas(self) -> Array:
        """Of the two halves of each trapezoid, with bases on its left and on its right side."""
        x, lower, upper = jnp.unstack(self._trapezoids, axis=1)
        return jnp.diff(x, axis=1) * jnp.maximum(upper - lower, 0) / 2

    def within(self, points: Array, margin: Array | float) -> Array:
        scale = jnp.max(self.high - self.low)
        x, y = ((points[:, None, axis] - self.vertices[None, :, axis]) / scale for axis in range(2))
        dx, dy = ((self._following(self.vertices) - self.vertices) / scale).T[:, None, :]
        crossings = ((y < 0) != (self._following(y.T).T < 0)) & ((dx * y - dy * x > 0) == (dy > 0))
        along = jnp.clip((x * dx + y * dy) / (dx**2 + dy**2), 0, 1)
        near = (x - along * dx) ** 2 + (y - along * dy) ** 2 <= (margin / scale) ** 2
        return (jnp.count_nonzero(crossings, axis=1) % 2 == 1) | jnp.any(near, axis=1)

    def from_unit(self, units: Array) -> Array:
        (choice, depth, height), areas = units.T, jnp.cumsum(self._triangle_areas().ravel())
        trapezoid, side = jnp.divmod(jnp.searchsorted(areas, (1 - choice) * areas[-1]), 2)
        # Mixing the two triangles' linear densities gives the trapezoid's density of x.
        across = jnp.where(side == 1, jnp.sqrt(depth), 1 - jnp.sqrt(depth))
        left, right = jnp.unstack(self._trapezoids[trapezoid], axis=2)
        x, lower, upper = (left + across[:, None] * (right - left)).T
        return jnp.stack([x, lower + height * (upper - lower)], axis=1)

    def from_lattice(self, units: np.ndarray) -> np.ndarray:
        sides = np.asarray(self._trapezoids, float)
        heights = np.maximum(sides[:, 2] - sides[:, 1], 0)
        areas = np.cumsum(np.append(0, np.diff(sides[:, 0])[:, 0] * heights.mean(axis=1)))
        own = np.searchsorted(areas, units[:, 0] * areas[-1]) - 1
        (first, last), share = heights[own].T, (units[:, 0] * areas[-1] - areas[own]) / np.diff(areas)[own]
        # Where this share of the trapezoid lies to the left.
        across = share * (first + last) / (first + np.sqrt(first**2 + share * (last**2 - first**2)))
        x, lower, upper = (sides[own, :, 0] + across[:, None] * np.diff(sides[own])[:, :, 0]).T
        return np.stack([x, lower + units[:, 1] * (upper - lower)], axis=1)

    def gauss_rule(self, spacing: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights, count, spacings = [], [], 0, np.broadcast_to(spacing, 2)[[0, 1, 1]]
        for left, right in np.asarray(self._trapezoids, float).transpose(0, 2, 1):
            across, widths = interval_rule(np.max(np.abs(right - left) / spacings))
            up, heights = interval_rule(max(left[2] - left[1], right[2] - right[1], 0) / spacings[1])
            require_few_nodes(count := count + len(across) * len(up))
            x, lower, upper = (left + across[:, None] * (right - left)).T[:, :, None]
            y = lower + up * (upper - lower)
            nodes.append(np.stack([np.broadcast_to(x, y.shape), y], axis=2).reshape(-1, 2))
            weights.append(((right[0] - left[0]) * widths[:, None] * (upper - lower) * heights).ravel())
        positive = np.concatenate(weights) > 0
        return np.concatenate(nodes)[positive], np.concatenate(weights)[positive]

    def overlap(self, steps: Array) -> Array:
        # A polygon is a signed sum of the regions under its edges. Of two such sums only the gaps between edges remain.
        starts = self.vertices - self.low[None]
        spans = self._following(starts) - starts
        x, y, runs = starts[None, :, 0] + steps[:, :1], starts[None, :, 1] + steps[:, 1:], spans[None, :, 0]

        def height(at: Array, x: Array, y: Array, run: Array, rise: Array) -> Array:
            return y + rise * jnp.clip((at - x) / jnp.where(run == 0, 1, run), 0, 1)

        def add(total: Array, edge: tuple[Array, Array]) -> tuple[Array, None]:
            (left, bottom), (run, rise) = edge
            low = jnp.maximum(left + jnp.minimum(run, 0), x + jnp.minimum(runs, 0))
            high = jnp.minimum(left + jnp.maximum(run, 0), x + jnp.maximum(runs, 0))
            a, b = (
                height(at, left, bottom, run, rise) - height(at, x, y, runs, spans[None, :, 1]) for at in (low, high)
            )
            both = jnp.abs(a) + jnp.abs(b)
            gaps = jnp.maximum(high - low, 0) * (both / 2 + jnp.minimum(a * b, 0) / jnp.where(both > 0, both, 1))
            return total - jnp.sum(jnp.sign(run) * jnp.sign(runs) * gaps, axis=1) / 2, None

        return loops.scan(add, jnp.zeros_like(steps[:, 0]), (starts, spans))[0]


def of_rings(rings: list[tuple[Any, int]]) -> Polygon:
    """From closed lines, each with the sign of its area, or 0 to go by its direction. Those of no area are left out."""
    arrays, kept, area = [as_real(ring, "vertices") for ring, _ in rings], [], 0.0
    if not is_concrete(arrays):
        raise TypeError("A polygon is cut into pieces when it is built, so build it outside jit.")
    for array in arrays:
        if array.ndim != 2 or array.shape[1] != 2 or not len(array):
            raise ValueError(f"vertices must have shape (n, 2), not {array.shape}.")
        if not np.isfinite(array).all():
            raise ValueError(f"Vertex {np.argmin(np.isfinite(array).all(axis=1))} is not finite.")
    given = np.concatenate([np.asarray(ring, float) for ring, _ in rings] or [np.zeros((1, 2))])
    low, high, dtype = given.min(0), given.max(0), common_dtype(arrays or 0.0)
    if np.all(high > low):
        require_resolved(low, high, dtype)
    for array, (_, sign) in zip(arrays, rings, strict=True):
        ring = np.asarray(array, float)
        ring = ring[np.any(ring != np.roll(ring, -1, axis=0), axis=1)]
        _check_simple(ring, np.roll(ring, -1, axis=0))
        own = np.sum(_cross(ring - ring[:1], np.roll(ring, -1, axis=0) - ring[:1])) / 2
        if len(ring) > 2 and abs(own) > rounding(dtype, len(ring)) * np.ptp(ring, axis=0).prod():
            kept.append(ring if own * sign >= 0 else ring[::-1])
            area += sign * abs(own) or own
    if area <= 0:
        raise ValueError("The polygon has no area. It needs 3 distinct vertices that do not all lie on one line.")
    corners, splits = np.concatenate(kept), tuple(itertools.accumulate(map(len, kept[:-1])))
    ends = corners[_successors(len(corners), splits)]
    if splits:
        _check_simple(corners, ends)
    width = 2 * area / np.hypot(*(ends - corners).T).sum()
    enforce([resolution(low, high, width, POSITIONS_ACROSS, "The polygon's mean width", dtype)])
    fields = {"low": corners.min(0), "high": corners.max(0), "vertices": corners, "_trapezoids": _cut(corners, ends)}
    with jax.ensure_compile_time_eval():
        return unchecked(Polygon, _splits=splits, **{name: jnp.asarray(x.astype(dtype)) for name, x in fields.items()})


def _successors(count: int, splits: tuple[int, ...]) -> np.ndarray:
    return np.concatenate([np.roll(ring, -1) for ring in np.split(np.arange(count, dtype=np.int32), splits)])


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _check_simple(corners: np.ndarray, ends: np.ndarray) -> None:
    steps = ends - corners
    for start, end, step in zip(corners, ends, steps, strict=True):
        straddle = np.sign(_cross(step, corners - start)) * np.sign(_cross(step, ends - start)) < 0
        straddled = np.sign(_cross(steps, start - corners)) * np.sign(_cross(steps, end - corners)) < 0
        if np.any(straddle & straddled):
            raise _crossing_error(f"on the edge from {start.tolist()} to {end.tolist()}")


def _crossing_error(place: str) -> ValueError:
    return ValueError(
        f"The polygon crosses itself {place}. List the vertices in order along the boundary. Pieces must not overlap, "
        "and each hole must lie inside one."
    )


def _cut(corners: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Trapezoids between the edges in each slab that has no vertex, joined where the two edges go on."""
    lefts, rights = np.minimum(corners[:, 0], ends[:, 0]), np.maximum(corners[:, 0], ends[:, 0])

    def height(edges: Any, x: Any) -> np.ndarray:
        along = (x - corners[edges, 0]) / (ends[edges, 0] - corners[edges, 0])
        return corners[edges, 1] + along * (ends[edges, 1] - corners[edges, 1])

    spans: list[tuple[int, int, list[float]]] = []
    previous: dict[tuple[int, int], list[float]] = {}
    for left, right in itertools.pairwise(np.unique(corners[:, 0])):
        edges = np.flatnonzero((lefts <= left) & (rights >= right))
        leftward = ends[edges, 0] < corners[edges, 0]
        order = np.lexsort((~leftward, height(edges, left) + height(edges, right)))
        # Going round anticlockwise, the inside is above each rightward edge and below each leftward one.
        if np.any(leftward[order] != (np.arange(len(edges)) % 2 == 1)):
            raise _crossing_error(f"near x = {left:.7g}")
        current = {}
        for lower, upper in edges[order].reshape(-1, 2).tolist():
            span = current[lower, upper] = previous.get((lower, upper), [left, right])
            if span[1] == right:
                spans.append((lower, upper, span))
            span[1] = right
        previous = current
    return np.array([[x, height(lower, np.array(x)), height(upper, np.array(x))] for lower, upper, x in spans])
