"""Ripley's K and the pair correlation of observed patterns, as sums over pairs with the translation correction."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base import loops, tolerances, tuning
from jdpp._base.arguments import as_real
from jdpp._base.batching import map_in_chunks
from jdpp._base.errors import Status
from jdpp._base.tracing import compiled, is_concrete, nan_unless
from jdpp.continuous._bases.radial import ball_volume, lengths
from jdpp.continuous._pattern import Pattern, as_patterns, check_patterns
from jdpp.continuous._summaries.set_covariance import overlap_within
from jdpp.continuous._windows.window import Window, as_positive, cast, require_window

Intensity = Callable[[Array], ArrayLike]


def k_function(
    patterns: Any, window: Window, distances: ArrayLike, *, intensity: Intensity | None = None
) -> Float[Array, "..."]:
    """Ripley's K: the expected number of further points within each distance of a point, over the intensity.

    The estimate is |W|² / n (n - 1) · Σ [‖xᵢ - xⱼ‖ ≤ r] / |W ∩ (W + xᵢ - xⱼ)| over i ≠ j, as in spatstat's `Kest` with
    `correction="translate"`. Independent points give the volume of the ball, and repelling ones less. It costs O(n²)
    for each distance. In a polygon of more than 12 edges the overlaps come from a table, which is within 1%.

    Args:
        patterns: an array (..., n, dim), a list of arrays of unequal length, or a `Pattern`.
        window: where they were observed.
        distances: any array of them, none negative.
        intensity: a function of points (..., dim), such as a model's `.intensity`. Each pair is then divided by its two
            intensities, as in `Kinhom` with `renormalise=FALSE`.

    Returns:
        An estimate for each pattern and distance, of shape (*batch, *distances.shape). It is 0 without a pair.

    Raises:
        ValueError: for a point outside the window, a negative distance, or an intensity that is not positive.

    Example:
        >>> from jdpp.continuous import Box, k_function
        >>> k_function([0.25, 0.75], Box(0, 1), [0.4, 0.6]).round(4).tolist()
        [0.0, 2.0]
    """
    return k_estimates(*summary_arguments(patterns, window, distances, intensity))


def pair_correlation(
    patterns: Any,
    window: Window,
    distances: ArrayLike,
    *,
    bandwidth: float | None = None,
    intensity: Intensity | None = None,
) -> Float[Array, "..."]:
    """A kernel estimate of the pair correlation: how often two points are this far apart, relative to independent ones.

    It is the sum of `k_function` with Epanechnikov's kernel in place of the step, over the area of the sphere of radius
    r, as in spatstat's `pcf` with `correction="translate"`. Below about two bandwidths it is biased.

    Args:
        patterns: as for `k_function`.
        window: as for `k_function`.
        distances: as for `k_function`.
        bandwidth: the kernel's standard deviation, spatstat's `bw`. By default Stoyan's rule, 0.15 / √5 times the mean
            spacing of each pattern.
        intensity: as for `k_function`.

    Returns:
        An estimate for each pattern and distance. At distance 0 in the plane or in space it is 0 or infinite.

    Raises:
        ValueError: as for `k_function`, or if the bandwidth is not positive.

    Cost:
        That of `k_function`.

    >>> from jdpp.continuous import Box, pair_correlation
    >>> pair_correlation([0.25, 0.75], Box(0, 1), [0.1, 0.5], bandwidth=0.1).round(2)
    Array([0.  , 3.35], dtype=float...)
    """
    if bandwidth is not None and is_concrete(bandwidth):
        bandwidth = as_positive(bandwidth, "bandwidth")
    return pair_estimates(*summary_arguments(patterns, window, distances, intensity), bandwidth)


def summary_arguments(
    patterns: Any, window: Window, distances: ArrayLike, intensity: Intensity | None
) -> tuple[Pattern, Window, Array, Array | None]:
    """Converted and checked, with the intensity at each point."""
    batch, radii = as_patterns(patterns, require_window(window).dim), as_real(distances, "distances")
    if is_concrete(radii) and (wrong := np.asarray(radii)[~(np.isfinite(radii) & (np.asarray(radii) >= 0))]).size:
        raise ValueError(f"distances must be finite and not negative, not {wrong[0]:g}.")
    if is_concrete(batch, window):
        check_patterns(batch, window, distinct=False)
        batch = batch.trimmed()
    if intensity is None:
        return batch, window, radii, None
    if not callable(intensity):
        raise TypeError(f"intensity must be a function, such as model.intensity, not {type(intensity).__name__}.")
    rates = as_real(intensity(batch.points), "intensity")
    if rates.shape not in ((), batch.mask.shape):
        raise ValueError(f"intensity must give one number for each of {batch.points.shape} points, not {rates.shape}.")
    rates = jnp.where(batch.mask, rates, 1)
    if is_concrete(rates) and not np.all(np.asarray(rates) > 0):
        place = np.asarray(batch.points)[~(np.asarray(rates) > 0)][0]
        raise ValueError(f"intensity must be positive at every point, and at {place} it is not.")
    return batch, window, radii, rates


@compiled()
def k_estimates(patterns: Pattern, window: Window, distances: Array, rates: Array | None) -> Array:
    def within(gaps: Array, radii: Array, _: Array) -> Array:
        # Rounded coordinates put many pairs at exactly a round distance, up to the rounding of the coordinates.
        size = jnp.max(jnp.abs(jnp.stack([window.low, window.high]))).astype(gaps.dtype)
        return (gaps <= radii + tolerances.epsilon(gaps.dtype) * (4 * radii + window.dim**0.5 * size)).astype(
            gaps.dtype
        )

    return _pair_sums(within, 0.0, patterns, window, distances, rates)


@compiled()
def pair_estimates(
    patterns: Pattern, window: Window, distances: Array, rates: Array | None, bandwidth: Array | float | None
) -> Array:
    def half_width(spacing: Array) -> Array:
        return 0.15 * spacing if bandwidth is None else math.sqrt(5) * jnp.asarray(bandwidth, spacing.dtype)

    def near(gaps: Array, radii: Array, spacing: Array) -> Array:
        half = half_width(spacing)
        return nan_unless(half > 0, 0.75 / half) * jnp.maximum(1 - ((gaps - radii) / half) ** 2, 0)

    widest = (window.volume / jnp.min(jnp.maximum(patterns.size, 2), initial=2**30).astype(window.low.dtype)) ** (
        1 / window.dim
    )
    sums = _pair_sums(near, half_width(widest), patterns, window, distances, rates)
    spheres = window.dim * ball_volume(window.dim) * distances.astype(sums.dtype) ** (window.dim - 1)
    return sums / jnp.where(sums == 0, 1, jnp.broadcast_to(spheres, sums.shape))


def _pair_sums(
    kernel: Callable[[Array, Array, Array], Array],
    beyond: Array | float,
    patterns: Pattern,
    window: Window,
    distances: Array,
    rates: Array | None,
) -> Array:
    """Σ kernel(‖xᵢ - xⱼ‖, r, mean spacing) / ρᵢ ρⱼ |W ∩ (W + xᵢ - xⱼ)| over i ≠ j. It is zero past r + `beyond`."""
    dtype, width = patterns.points.dtype, patterns.points.shape[-2]
    window, radii, batch = cast(window, dtype), distances.astype(dtype).ravel(), patterns._flat()
    volume, slots = window.volume, jnp.arange(width)
    overlap = overlap_within(window, jnp.max(radii, initial=0) + jnp.asarray(beyond, dtype))

    def of_one(pattern: Pattern, rates: Array | None) -> Array:
        size = jnp.maximum(pattern.size, 2).astype(dtype)
        # The number of points that the window would hold at each point's intensity.
        counts = jnp.sqrt(size * (size - 1)) if rates is None else rates.astype(dtype) * volume
        shares = jnp.where(pattern.mask, 1 / counts, 0)
        points = jnp.where(pattern.mask[:, None], pattern.points, window.low[None])

        def add(total: Array, offset: Array) -> tuple[Array, None]:
            # Each pair comes once, but for those that lie opposite on the ring of slots.
            others = (slots + offset) % width
            steps = points[others] - points
            corrections = 1 / jnp.maximum(overlap(steps) / volume, 1 / tolerances.LARGEST_EDGE_CORRECTION)
            weights = shares * shares[others] * corrections * jnp.where(2 * offset == width, 1, 2).astype(dtype)
            terms = kernel(lengths(steps)[:, None], radii[None], (volume / size) ** (1 / window.dim))
            return total + jnp.sum(weights[:, None] * terms, axis=0), None

        total = jnp.zeros_like(radii)
        total = loops.scan(add, total, jnp.arange(1, width // 2 + 1))[0] if width else total
        inside = jnp.all(window.contains(points) | ~pattern.mask) & jnp.all(counts > 0)
        return nan_unless(inside & (pattern.status == Status.OK) & jnp.all(radii >= 0), total * volume)

    elements = batch, None if rates is None else rates.reshape(len(batch), width)
    chunk = max(tuning.ENTRIES_IN_CACHE // max(width * len(radii), 1), 1)
    return map_in_chunks(lambda element: of_one(*element), elements, chunk).reshape(patterns.shape + distances.shape)
