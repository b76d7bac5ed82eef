"""From GeoJSON (RFC 7946) to a polygon."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jdpp._base import tolerances
from jdpp._base.extras import needs_extra
from jdpp.continuous._windows.polygon import Polygon, of_rings
from jdpp.continuous._windows.window import Window

# A piece that crosses itself is mended if that changes its area by less than this share.
HARMLESS_CROSSING = 1e-3
# A union is snapped to a grid no finer than this share of the coordinates, so that its own rounding stays far below.
FINEST_GRID = 2.0**-40

_WITHOUT_AREA = ("Point", "MultiPoint", "LineString", "MultiLineString")


def as_window(geometry: Any) -> Window:
    """The window of a map: the union of its polygons. Coordinates count as planar, so project them first.

    Pieces that overlap or nearly meet, as districts usually do, need Shapely, which is the extra `jdpp[maps]`.

    Args:
        geometry: a GeoJSON mapping (a polygon, a multipolygon, a feature or a collection), or an object with
            `__geo_interface__`, such as those of Shapely and GeoPandas. Points, lines and altitudes are left out. A
            window stays as it is.

    Returns:
        A `Polygon`, with any number of pieces and holes.

    Raises:
        TypeError: for anything else, and if there is no polygon.
        ValueError: if a piece crosses itself, or as for `Polygon`.
        ModuleNotFoundError: if the map needs Shapely, and that is not installed.

    >>> from jdpp.continuous import as_window
    >>> islands = [[[[0, 0], [1, 0], [0, 1]]], [[[5, 0], [7, 0], [5, 2]]]]
    >>> float(as_window({"type": "MultiPolygon", "coordinates": islands}).volume)
    2.5
    """
    if isinstance(geometry, Window):
        return geometry
    if not (pieces := _pieces(geometry)):
        raise TypeError("geometry holds no polygon, and points and lines have no area.")
    try:
        return _polygon(pieces)
    except ValueError:
        if not all(ring.ndim == 2 and ring.shape[1] == 2 and np.isfinite(ring).all() for x in pieces for ring in x):
            raise
        return _polygon(_united(pieces))


def _pieces(geometry: Any) -> list[list[np.ndarray]]:
    """For each polygon, its outer ring and then its holes."""
    found = getattr(geometry, "__geo_interface__", geometry)
    kind = found.get("type") if isinstance(found, Mapping) else type(found).__name__
    if kind in ("Polygon", "MultiPolygon"):
        polygons = [found["coordinates"]] if kind == "Polygon" else found["coordinates"]
        return [[np.array([xyz[:2] for xyz in ring]) for ring in rings] for rings in polygons if sum(map(len, rings))]
    if kind in _WITHOUT_AREA:
        return []
    if kind not in ("Feature", "FeatureCollection", "GeometryCollection"):
        raise TypeError(f"geometry must be GeoJSON of polygons, or have __geo_interface__, not {kind}.")
    parts = [found["geometry"]] if kind == "Feature" else found.get("features", found.get("geometries"))
    return [piece for part in parts if part is not None for piece in _pieces(part)]


def _polygon(pieces: list[list[np.ndarray]]) -> Polygon:
    return of_rings([(ring, -1 if number else 1) for rings in pieces for number, ring in enumerate(rings)])


def _united(pieces: list[list[np.ndarray]]) -> list[list[np.ndarray]]:
    """The union, with vertices that JAX's default type holds exactly, so that no cast makes its edges cross."""
    with needs_extra("maps", "A map whose pieces overlap, cross or nearly meet"):
        import shapely
    given = [shapely.Polygon(rings[0], [x for x in rings[1:] if len(x) > 2]) for rings in pieces if len(rings[0]) > 2]
    valid = shapely.make_valid(given)
    for before, after in zip(given, valid, strict=True):
        if abs(after.area - before.area) > HARMLESS_CROSSING * after.area:
            raise ValueError(
                f"A piece of the map crosses itself, or has a hole outside it: {shapely.is_valid_reason(before)}. Mend "
                "it, as with shapely.make_valid."
            )
    reach = np.abs(np.concatenate([rings[0] for rings in pieces])).max()
    grid = 2.0 ** math.frexp(reach)[1] * max(tolerances.epsilon(jnp.result_type(float)) / 2, FINEST_GRID)
    # Growing and shrinking closes the hairline gaps between neighbours.
    closed = shapely.union_all(valid).buffer(grid, join_style="mitre").buffer(-grid, join_style="mitre")
    return _pieces(shapely.set_precision(closed, grid)) or pieces
