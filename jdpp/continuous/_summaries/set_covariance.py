"""The area that a polygon shares with its moved copy, from a table: an exact value costs all pairs of edges."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.ndimage import map_coordinates

from jdpp._base import loops, tolerances
from jdpp._base.batching import any_in_batch
from jdpp.continuous._bases.radial import lengths, safe_sqrt
from jdpp.continuous._windows.polygon import Polygon
from jdpp.continuous._windows.window import Window

# Up to this many edges overlaps are exact. A table has these angles and radii, and this many times as many of each if
# half of them predict the rest with more than this mean error.
EXACT_OVERLAP_EDGES, OVERLAP_TABLE, OVERLAP_REFINEMENT, OVERLAP_ERROR = 12, (32, 16), 4, 0.01


def overlap_within(window: Window, reach: Array) -> Callable[[Array], Array]:
    """`window.overlap` for steps no longer than `reach`.

    The table is polar, as the overlap has a cone at zero, and in units of the enclosure's sides, so that a thin window
    needs no more angles. Its radii grow as squares.
    """
    if not isinstance(window, Polygon) or len(window.vertices) <= EXACT_OVERLAP_EDGES:
        return window.overlap
    _, sides, axes = lax.stop_gradient(window.enclosure)
    assert axes is not None
    limit, finer = jnp.clip(lax.stop_gradient(reach) / jnp.min(sides), 1e-6, 2**0.5), OVERLAP_REFINEMENT
    shape = np.array(OVERLAP_TABLE)

    def exact(angles: int, radii: int) -> Array:
        turns, shares = (jnp.linspace(0, 1, count + 1, dtype=sides.dtype) for count in (angles, radii))
        rays = (jnp.stack([jnp.cos(jnp.pi * turns), jnp.sin(jnp.pi * turns)], axis=1) * sides[None]) @ axes.T
        return lax.map(lambda ray: window.overlap(jnp.outer(limit * shares**2, ray)), rays)

    def resampled(table: Array, factor: int) -> Array:
        ticks = (jnp.arange(factor * (count - 1) + 1, dtype=table.dtype) / factor for count in table.shape)
        return map_coordinates(table, jnp.meshgrid(*ticks, indexing="ij"), 1, mode="nearest")

    # Half of the nodes predict the others with about three times the error of the whole table.
    coarse = exact(*shape)
    least = window.volume / tolerances.LARGEST_EDGE_CORRECTION
    error = jnp.mean(jnp.abs(resampled(coarse[::2, ::2], 2) - coarse) / jnp.maximum(coarse, least))
    is_rough = any_in_batch(error > OVERLAP_ERROR)
    table = loops.cond(is_rough, lambda: exact(*finer * shape), lambda: resampled(coarse, finer))

    def overlap(steps: Array) -> Array:
        units = steps @ axes / sides[None]
        turns = jnp.arctan2(units[:, 1], jnp.where(jnp.all(units == 0, axis=1), 1, units[:, 0])) / jnp.pi % 1
        places = [turns * (table.shape[0] - 1), safe_sqrt(lengths(units) / limit) * (table.shape[1] - 1)]
        return map_coordinates(table, places, 1, mode="nearest")

    return overlap
