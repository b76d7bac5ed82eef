"""The interface of an observation window, and the box."""

import functools
import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float

from jdpp._base.arguments import as_key, as_points, as_real, as_shape
from jdpp._base.checks import Check, enforce
from jdpp._base.coordinates import resolution
from jdpp._base.errors import LimitError
from jdpp._base.pytree import Pytree, assign
from jdpp._base.tolerances import rounding
from jdpp._base.tracing import compiled, is_concrete, unguarded

# Coordinates must tell apart this many positions along each side of a window, and within a model's own length.
POSITIONS_PER_SIDE = 1e4
POSITIONS_PER_LENGTH = 100
# A Gauss rule of a given length may have this many times the spacing of an even grid.
WIDEST_SPACING = 1.45
# The most nodes of any rule.
MOST_NODES = 2**25


def as_positive(value: Any, name: str) -> float:
    """`value` as a finite, positive Python number."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a concrete positive number, not {value!r}.") from None
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {number}.")
    return number


@unguarded()
def cast(tree: Any, dtype: DTypeLike) -> Any:
    """`tree` with every leaf in `dtype`."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def common_dtype(*trees: Any) -> np.dtype:
    """The floating-point type to which the leaves promote."""
    return jnp.result_type(*jax.tree.leaves(trees))


@functools.cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def require_few_nodes(count: float) -> None:
    """Refuse a rule before it fills the memory."""
    if not count <= MOST_NODES:
        raise LimitError(
            f"An integral over this window would need {count:.2g} nodes, and the limit is {MOST_NODES:.2g}. Use a "
            "part of the window, or a model with wider features."
        )


def scattered_units(count: int, dim: int) -> np.ndarray:
    """A lattice in the unit cube. Its steps are powers of a golden ratio, so it lines up with no edge."""
    ratio = np.roots([1, *[0] * max(dim - 2, 0), -1, -1]).real.max()
    return np.outer(np.arange(count) + 0.5, [1 / count, *ratio ** -np.arange(1, dim)]) % 1


def interval_rule(cells: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre on [0, 1] for an interval of so many spacings, in panels so that long ones stay cheap."""
    require_few_nodes(cells)
    panels = max(math.ceil(cells / 96), 1)
    nodes, weights = gauss_legendre(math.ceil(cells / panels + min(4, 1 + 3 * math.sqrt(cells))))
    return ((np.arange(panels)[:, None] + nodes) / panels).ravel(), np.tile(weights / panels, panels)


def grid(axes: list[np.ndarray]) -> np.ndarray:
    """The Cartesian product of the axes, one point a row."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


class Enclosure(NamedTuple):
    """A box round a window. `axes` has its directions as columns, or is None if they are the coordinates' own."""

    centre: Array
    sides: Array
    axes: Array | None = None

    def offsets(self, points: Array) -> Array:
        """The points (n, dim) in the box's own coordinates."""
        steps = points - self.centre[None]
        return steps if self.axes is None else steps @ self.axes

    def points(self, offsets: Array) -> Array:
        """The inverse of `offsets`."""
        return self.centre[None] + (offsets if self.axes is None else offsets @ self.axes.T)


class Window(Pytree, ABC):
    """A bounded region in which points are observed: a `Box` or a `Polygon`.

    It has `contains`, `uniform` and `quadrature`.

    Attributes:
        low: the lowest corner of the bounding box.
        high: the opposite corner.
        dim: the number of coordinates of a point.
        volume: its length, area or volume.
    """

    low: Float[Array, " dim"]
    high: Float[Array, " dim"]

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return self.low.shape[-1]

    @property
    @abstractmethod
    def volume(self) -> Float[Array, ""]:
        """Length, area or volume."""

    @property
    @abstractmethod
    def surface(self) -> Array:
        """The size of the boundary: 2 for an interval."""

    def contains(self, points: ArrayLike) -> Bool[Array, "..."]:
        """Whether each point is in the window. The boundary counts as inside, up to rounding."""
        return _contains(self, as_points(points, self.dim))

    def uniform(self, key: Array, shape: int | tuple[int, ...] = ()) -> Float[Array, "... dim"]:
        """Independent uniform points."""
        return _uniform(self, as_key(key), as_shape(shape))

    def quadrature(self, spacing: float) -> tuple[Float[Array, "n dim"], Float[Array, " n"]]:
        """Gauss-Legendre nodes about `spacing` apart, and positive weights that sum to the volume.

        The number of nodes depends on the window's size, so the window cannot be traced.
        """
        if not is_concrete(self):
            raise TypeError("The number of quadrature nodes depends on the window, so it cannot be traced.")
        nodes, weights = self.gauss_rule(as_positive(spacing, "spacing"))
        return jnp.asarray(nodes.astype(self.low.dtype)), jnp.asarray(weights.astype(self.low.dtype))

    @property
    def enclosure(self) -> Enclosure:
        """A tight box round the window."""
        return Enclosure(self.low + (self.high - self.low) / 2, self.high - self.low)

    @property
    def thickness(self) -> Array:
        """How far apart the boundaries are along each axis of the enclosure, on the whole."""
        return self.high - self.low

    @abstractmethod
    def within(self, points: Array, margin: Array | float) -> Array:
        """Whether each of the points (n, dim) is inside or at most `margin` away."""

    @abstractmethod
    def from_unit(self, units: Array) -> Array:
        """Uniform points (n, dim) from uniform numbers (n, dim + 1)."""

    def from_lattice(self, units: np.ndarray) -> np.ndarray:
        """Of a concrete window: a map of the points (n, dim) of the unit cube that keeps them evenly spread."""
        low = np.asarray(self.low, float)
        return low + units * (np.asarray(self.high, float) - low)

    @abstractmethod
    def gauss_rule(self, spacing: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What `quadrature` returns, in float64, for one spacing or one along each axis."""

    @abstractmethod
    def overlap(self, steps: Array) -> Array:
        """The volume that the window shares with its copy moved by each of the steps (n, dim)."""

    def resolves(self, length: Array | float, name: str) -> Check:
        """Whether the coordinates are fine enough for a model that varies over this length."""
        return resolution(self.low, self.high, length, POSITIONS_PER_LENGTH, name, self.low.dtype)


def require_resolved(low: Any, high: Any, dtype: DTypeLike) -> None:
    """Refuse concrete corners that are too far from the origin for their distance."""
    low, high = np.atleast_1d(np.asarray(low, float)), np.atleast_1d(np.asarray(high, float))
    enforce([resolution(low, high, high - low, POSITIONS_PER_SIDE, "The window's width", dtype)])


@compiled()
def _contains(window: Window, points: Array) -> Array:
    size = jnp.max(jnp.maximum(jnp.abs(window.low), jnp.abs(window.high)))
    margin = max(rounding(points.dtype, 0), rounding(size.dtype, 0)) * size
    return window.within(points.reshape(-1, window.dim), margin).reshape(points.shape[:-1])


@compiled("shape")
def _uniform(window: Window, key: Array, shape: tuple[int, ...]) -> Array:
    units = jax.random.uniform(key, (math.prod(shape) * (window.dim + 1),), window.low.dtype)
    own, spare = jnp.split(units, [math.prod(shape) * window.dim])
    return window.from_unit(jnp.column_stack([own.reshape(-1, window.dim), spare])).reshape(*shape, window.dim)


class Box(Window):
    """The points with low ≤ x ≤ high in each of 1 to 3 coordinates.

    Args:
        low: one corner; a number for an interval.
        high: the opposite corner.

    Raises:
        ValueError: unless low < high in every coordinate.

    >>> from jdpp.continuous import Box
    >>> box = Box([0, 0], [2, 3])
    >>> float(box.volume), box.contains([[1, 1], [3, 1]]).tolist()
    (6.0, [True, False])
    """

    def __init__(self, low: Any, high: Any) -> None:
        given = low, high
        with jax.ensure_compile_time_eval():
            corners = [jnp.atleast_1d(as_real(low, "low")), jnp.atleast_1d(as_real(high, "high"))]
            low, high = cast(corners, common_dtype(corners))
        if low.shape != high.shape or low.shape not in [(1,), (2,), (3,)]:
            raise ValueError(
                f"low and high are opposite corners with 1 to 3 coordinates each, but have shapes {low.shape} "
                f"and {high.shape}. The unit square is Box([0, 0], [1, 1])."
            )
        assign(self, low=low, high=high)
        if is_concrete(low, high):
            sides = np.asarray(given[1], float) - np.asarray(given[0], float)
            if not np.all(np.isfinite(sides) & (sides > 0)):
                raise ValueError(
                    f"A box needs finite corners with low < high in each coordinate, not low={low} and "
                    f"high={high}. The unit square is Box([0, 0], [1, 1])."
                )
            require_resolved(*given, low.dtype)

    def __repr__(self) -> str:
        if not (is_concrete(self) and hasattr(self.low, "shape")):
            return super().__repr__()
        return f"Box({np.asarray(self.low).tolist()}, {np.asarray(self.high).tolist()})"

    @property
    def volume(self) -> Float[Array, ""]:
        """Length, area or volume."""
        return jnp.prod(self.high - self.low)

    @property
    def surface(self) -> Array:
        return 2 * jnp.sum(self.volume / (self.high - self.low))

    def within(self, points: Array, margin: Array | float) -> Array:
        return jnp.all((points >= self.low[None] - margin) & (points <= self.high[None] + margin), axis=1)

    def from_unit(self, units: Array) -> Array:
        return self.low[None] + units[:, :-1] * (self.high - self.low)[None]

    def gauss_rule(self, spacing: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low = np.asarray(self.low, float)
        sides = np.asarray(self.high, float) - low
        rules = [interval_rule(cells) for cells in sides / spacing]
        require_few_nodes(math.prod(len(rule[1]) for rule in rules))
        weights = grid([rule[1] for rule in rules]).prod(axis=1) * sides.prod()
        return low + sides * grid([rule[0] for rule in rules]), weights

    def overlap(self, steps: Array) -> Array:
        return jnp.prod(jnp.maximum((self.high - self.low)[None] - jnp.abs(steps), 0), axis=1)


def is_same_window(first: Window, second: Window) -> Array:
    """A flag, which is concrete if both are."""
    own, other = jax.tree.leaves(first), jax.tree.leaves(second)
    with jax.ensure_compile_time_eval():
        same = jnp.asarray([x.shape for x in own] == [x.shape for x in other])
        if same and first is not second:
            same = jnp.stack([jnp.all(x == y.astype(x.dtype)) for x, y in zip(own, other, strict=True)]).all()
    return same


def rule_within(window: Window, count: int, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nearly `count` nodes, evenly spaced in the `units` of each axis.

    They are Gauss-Legendre's, or if many edges make those too coarse, finer ones merged cell by cell.
    """
    sides, dim = np.sort((np.asarray(window.high, float) - np.asarray(window.low, float)) / units)[::-1], window.dim
    # However thin a window is, it has a few nodes across.
    spacings = [(sides[:long].prod() * 3 ** (dim - long) / count) ** (1 / long) for long in range(1, dim)]
    spacing = units * max([(float(window.volume) / units.prod() / count) ** (1 / dim), *spacings])
    for widening in np.linspace(1, WIDEST_SPACING, 25):
        if len((rule := window.gauss_rule(widening * spacing))[1]) <= count:
            return rule
    nodes, weights = window.gauss_rule(spacing / 4)
    cells = np.unique((nodes - nodes.min(axis=0)) // spacing, axis=0, return_inverse=True)[1].ravel()
    if cells.max() > 2 * count:
        raise LimitError(f"The window is too thin and winding for a rule of {count} nodes. Use a part of it.")
    masses = np.bincount(cells, weights)
    return np.stack([np.bincount(cells, weights * x) / masses for x in nodes.T], axis=1), masses


def require_window(window: Any) -> Window:
    """`window`, if it is one."""
    if not isinstance(window, Window):
        raise TypeError(
            f"window must be a Box or a Polygon, such as Box([0, 0], [1, 1]), not {type(window).__name__}. "
            "jdpp.continuous.as_window converts GeoJSON and Shapely's geometries."
        )
    return window
