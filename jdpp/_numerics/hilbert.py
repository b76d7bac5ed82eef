"""The order of points along a Hilbert curve."""

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops
from jdpp._numerics import linalg

# A curve through more principal components than this would halve few of them between two sampled items.
CURVE_AXES = 6


def hilbert_order(points: Array) -> Array:
    """Indices that sort the points (n, d) so that neighbours in the list are near each other in space."""
    points, indices = lax.stop_gradient(points), jnp.arange(len(points), dtype=jnp.int32)
    if points.shape[1] == 1:
        return lax.sort((points[:, 0], indices), num_keys=1)[1]
    if points.shape[1] > 3:
        points = _in_unit_cube(points)
        points -= jnp.mean(points, axis=0, keepdims=True)
        points @= linalg.eigh(linalg.gram(points))[1][:, ::-1][:, :CURVE_AXES]
    # The position along the curve fills two words.
    levels = 30 // points.shape[1]
    cells = jnp.minimum((_in_unit_cube(points) * 4**levels).astype(jnp.int32), 4**levels - 1)

    def descend(step: Array, state: tuple[list[Array], Array, Array, Array]) -> tuple[list[Array], Array, Array, Array]:
        """Read one digit, and turn the finer levels into its cell's frame (Skilling: Programming the Hilbert curve)."""
        axes, parity, high, low = state
        level = (2 * levels - 1 - step).astype(jnp.int32)
        axes, finer, digit = list(axes), (1 << level) - 1, jnp.zeros_like(low)
        for axis in range(len(axes)):
            bit = (axes[axis] >> level) & 1
            exchanged = jnp.where(bit == 1, 0, (axes[0] ^ axes[axis]) & finer)
            axes[0] ^= jnp.where(bit == 1, finer, exchanged)
            axes[axis] ^= exchanged
            parity ^= bit
            digit = 2 * digit + parity
        is_high = step < levels
        longer = (jnp.where(is_high, high, low) << len(axes)) + digit
        return axes, parity, jnp.where(is_high, longer, high), jnp.where(is_high, low, longer)

    zeros = jnp.zeros_like(indices)
    *_, high, low = loops.fori_loop(0, 2 * levels, descend, (list(cells.T), zeros, zeros, zeros))
    return lax.sort((high, low, indices), num_keys=2)[2]


def _in_unit_cube(points: Array) -> Array:
    """All axes shrink alike, so that near stays near."""
    offsets = points - jnp.min(points, axis=0, keepdims=True)
    return offsets / jnp.where(jnp.max(offsets) > 0, jnp.max(offsets), 1)
