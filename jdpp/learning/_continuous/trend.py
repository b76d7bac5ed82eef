"""A smooth intensity for the nonparametric fit to shrink towards, so that shrinkage does not erase a trend."""

import math
from typing import Any

import numpy as np

from jdpp._base import tolerances
from jdpp._base.tracing import on_host
from jdpp.continuous import Pattern, Window
from jdpp.continuous._windows.covariates import covariate_rule
from jdpp.learning._flow import arrays, each

# A trend is estimated from this many points at most, by a kernel at least this many bandwidths wide.
TREND_POINTS, TREND_BANDWIDTHS = 1000, 2


def trend_scales(batch: Pattern, window: Window, landmarks: np.ndarray, bandwidth: float) -> Any:
    """The factor on each landmark's bump under which B = I has that intensity, up to a constant.

    The intensity is an edge-corrected kernel estimate. It is flat unless some width predicts each point from the
    others clearly better.
    """
    (nodes, weights), xp = covariate_rule(window, 0), arrays()
    sizes, slots = on_host(batch.size), batch.points.shape[1]
    # A fixed shuffle of the slots, with the points before the padding.
    order = np.random.default_rng(0).permutation(len(sizes) * slots)
    is_point = (np.arange(slots)[None] < sizes[:, None]).ravel()[order]
    first = xp.argsort(~is_point, stable=True)[:TREND_POINTS]
    points, is_point = (
        xp.asarray(on_host(batch.points).reshape(len(order), -1)[order])[first],
        xp.asarray(is_point)[first],
    )
    places, count, volume = xp.concatenate([points, landmarks]), is_point.sum(), weights.sum()
    to_points, to_nodes = (
        sum((x[:, None] - y[None]) ** 2 for x, y in zip(places.T, others.T, strict=True)) for others in (points, nodes)
    )
    to_points = xp.where(is_point[None] & ~np.eye(len(places), len(points), dtype=bool), to_points, np.inf)

    def tried(width: Any) -> tuple[Any, Any]:
        sums, cover = xp.exp(-to_points / 2 / width**2).sum(axis=1), xp.exp(-to_nodes / 2 / width**2) @ weights
        # One more point, spread evenly, keeps it positive.
        relative = (sums * volume / cover + 1) / count
        return xp.sum(xp.where(is_point, xp.log(relative[: len(points)]), 0)), relative[len(points) :]

    widths = np.linalg.norm(np.ptp(nodes, axis=0)) / 2 / tolerances.BANDWIDTH_RATIO ** np.arange(200)
    shares = np.ones(len(landmarks))
    if len(widths := widths[widths > TREND_BANDWIDTHS * bandwidth]):
        gains, found = each(tried, widths)
        shares = xp.where(gains.max() > tolerances.CLEAR_GAIN, found[xp.argmax(gains)], shares)
    # In the plane, a Gaussian kernel of height a has log(1 + a v) points in the volume v of a bump.
    filled = shares * sizes.mean() / volume * (2 * math.pi * bandwidth**2) ** (window.dim / 2)
    scales = xp.sqrt(shares * xp.expm1(filled := xp.minimum(filled, 2)) / filled)
    return scales / scales.max()
