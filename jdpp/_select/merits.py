"""What the scores, the mask and the included items contribute to each item's gain."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import loops, tolerances
from jdpp._base.batching import any_in_batch
from jdpp._base.coordinates import long_integers, rounded_away, without_offset
from jdpp._base.tracing import compiled
from jdpp._select.candidates import require_finite

# Low scores are sentinels below a gap this many times the range of the others: if they are at most one in
# `SENTINEL_RARITY`, or if they are all equal. They then stand at most this many deviations below the others.
RARE_SENTINEL_GAP, EQUAL_SENTINEL_GAP, SENTINEL_RARITY, SENTINEL_DEPTH = 30, 1e3, 10, 2.0**13


def merits(scores: Any, allowed: Any, include: Any, diversity: Any, ridge: Any, dtype: np.dtype) -> Any:
    """(1 - diversity) z for the standardised scores z, or at diversity 0 a number in their order.

    It is -inf for an item that is not allowed, and for all items if traced input is invalid. The included items stand
    far above the others, the first of them highest. Concrete scores are standardised in float64, whatever their offset.
    """
    precedence = tolerances.INCLUDED_MERIT * np.arange(len(include), 0, -1, dtype=dtype) if len(include) else None
    integers = None if scores is None else long_integers(scores)
    scores = scores if integers is None else without_offset(integers)
    if any(isinstance(part, jax.core.Tracer) for part in (scores, allowed, include, diversity, ridge)):
        if isinstance(scores, np.ndarray) and isinstance(allowed, np.ndarray):
            require_finite(scores, allowed, "scores")
        scores = np.zeros(len(allowed), dtype) if scores is None else scores
        scores, low, ranks = _before_the_cast(scores, dtype) if isinstance(scores, np.ndarray) else (scores, None, None)
        may_rank = type(diversity) is not float or not diversity
        return _traced(scores, low, ranks, allowed, include, precedence, diversity, ridge, dtype, may_rank)
    merit = np.full(len(allowed), -np.inf, dtype)
    merit[allowed] = 0 if scores is None else _of_concrete(scores, allowed, diversity > 0) * (1 - diversity)
    if precedence is not None:
        merit[include] = precedence
    return merit


def _of_concrete(scores: np.ndarray, allowed: np.ndarray, standardise: bool) -> np.ndarray:
    """The allowed scores, standardised or ranked."""
    values = scores[allowed].astype(np.float64, copy=False)
    lowest, highest = (float(values.min()), float(values.max())) if len(values) else (0, 0)
    if not (math.isfinite(lowest) and math.isfinite(highest)):
        require_finite(scores, allowed, "scores")
    if lowest == highest or not standardise:
        return _ranks(np, values)
    # Measured from the best score, in units of their range, close scores keep their digits and none overflows.
    if _is_lopsided(values, len(values), lowest, highest):
        lowest = _lowest_regular(np, values, len(values))
    with np.errstate(over="ignore"):
        gaps = (values / 2 - highest / 2) / (highest / 2 - lowest / 2)
        regular = gaps[values >= lowest]
        regular -= (mean := regular.sum() / len(regular))
        return np.maximum((gaps - mean) / math.sqrt(regular.dot(regular) / len(regular)), -SENTINEL_DEPTH)


def _is_lopsided(scores: Any, count: Any, lowest: Any, highest: Any) -> Any:
    """Most scores fail this necessary condition for sentinels, and are spared the sort."""
    reach = highest / 2 - lowest / 2
    is_crowded = 2 * (scores > highest - 2 * (reach / RARE_SENTINEL_GAP)).sum() > count
    return is_crowded | (reach / EQUAL_SENTINEL_GAP > abs(highest) / 2)


def _lowest_regular(xp: Any, scores: Any, count: Any) -> Any:
    """Of the `count` best scores, the last before a cliff. Those below it are sentinels, such as -1e9."""
    ordered = xp.sort(scores)[::-1]
    upper, lower, last = ordered[:-1] / 2, ordered[1:] / 2, ordered[count - 1]
    ranges, below = ordered[0] / 2 - upper, count - 1 - xp.arange(len(upper), dtype=np.int32)
    are_rare = (below * SENTINEL_RARITY <= count) | (below == 1) & (2 * count >= SENTINEL_RARITY)
    is_cliff = are_rare & ((upper - lower) / RARE_SENTINEL_GAP > ranges)
    # Many zeros below scores that nearly tie are no sentinels.
    is_cliff |= (lower == last / 2) & ((upper - lower) / EQUAL_SENTINEL_GAP > ranges + xp.abs(upper))
    return xp.maximum(
        xp.max(xp.where(is_cliff & (ranges > 0) & (below > 0), ordered[:-1], last), initial=-np.inf), last
    )


def _before_the_cast(scores: np.ndarray, dtype: np.dtype) -> tuple[Any, Any, Any]:
    """Concrete scores about their median, as a sum of two parts, and their ranks. Any may prove to be barred."""
    is_finite, reach = np.isfinite(scores), tolerances.limits(dtype).max / 8
    values = np.where(is_finite, scores, 0).astype(np.float64)
    gaps = values / 2 - (np.quantile(values[is_finite], 0.5, method="lower") / 2 if is_finite.any() else 0)
    sizes = np.abs(gaps[is_finite & (gaps != 0)])
    with np.errstate(over="ignore"):
        gaps = np.clip(gaps / (np.quantile(sizes, 0.5, method="lower") if len(sizes) else 1), -reach, reach)
    high = gaps.astype(dtype)
    return np.where(is_finite, high, np.nan), (gaps - high).astype(dtype), _ranks(np, values).astype(dtype)


def _ranks(xp: Any, scores: Any) -> Any:
    """Within [0, 1), and equal for equal scores."""
    return xp.searchsorted(xp.sort(scores), scores).astype(scores.dtype) / 2.0 ** len(scores).bit_length()


@compiled("dtype", "may_rank")
def _traced(
    scores: Array,
    low: Array | None,
    ranks: Array | None,
    allowed: Array,
    include: Array,
    precedence: Array | None,
    diversity: Array,
    ridge: Array,
    dtype: np.dtype,
    may_rank: bool,
) -> Array:
    given, scores = scores, scores.astype(jnp.promote_types(scores.dtype, dtype))
    if long_integers(given) is not None:
        scores = given.astype(float)
        low, ranks = rounded_away(given, scores), _ranks(jnp, given).astype(dtype)
    diversity = jnp.asarray(diversity, dtype)
    is_finite, limits = jnp.isfinite(scores), tolerances.limits(scores.dtype)
    valid = jnp.all(is_finite | ~allowed) & (diversity >= 0) & (diversity <= 1) & (ridge >= 0) & (ridge < np.inf)
    scores = jnp.where(allowed & is_finite, scores, -limits.max)
    total, lowest = jnp.sum(allowed, dtype=jnp.int32), jnp.min(scores, where=allowed, initial=limits.max)
    is_lopsided = any_in_batch(_is_lopsided(scores, total, lowest, jnp.max(scores)))
    regular = allowed & (scores >= loops.cond(is_lopsided, lambda: _lowest_regular(jnp, scores, total), lambda: lowest))
    gaps, count = scores / 2 - jnp.max(scores) / 2, jnp.maximum(jnp.sum(regular, dtype=scores.dtype), 1)
    gaps = gaps if low is None else gaps + (low - low[jnp.argmax(scores)]) / 2
    gaps /= jnp.maximum(jnp.max(jnp.abs(gaps), where=regular, initial=0), limits.tiny)
    gaps -= jnp.sum(gaps, where=regular) / count
    spread = jnp.sqrt(jnp.sum(gaps * gaps, where=regular) / count)
    standardised = jnp.maximum(gaps / jnp.maximum(spread, limits.tiny), -SENTINEL_DEPTH)
    merit = standardised.astype(dtype) * (1 - diversity)
    if may_rank:
        merit = jnp.where(diversity > 0, merit, _ranks(jnp, scores).astype(dtype) if ranks is None else ranks)
    if precedence is not None:
        merit = merit.at[include].set(precedence, mode="drop", wrap_negative_indices=False)
        valid &= jnp.sum(allowed & (merit >= tolerances.INCLUDED_MERIT)) == len(include)
    return jnp.where(allowed & valid, merit, -np.inf)
