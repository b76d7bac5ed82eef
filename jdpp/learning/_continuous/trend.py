"""A smooth intensity for the nonparametric fit to shrink towards, so that shrinkage does not erase a trend."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from jdpp._base import tolerances
from jdpp.continuous import Pattern, Window
from jdpp.continuous._windows.covariates import covariate_rule

# A trend is estimated from this many points at most, by a kernel at least this many bandwidths wide.
TREND_POINTS, TREND_BANDWIDTHS = 1000, 2


def trend_scales(batch: Pattern, window: Window, landmarks: np.ndarray, bandwidth: float) -> np.ndarray:
    """The factor on each landmark's bump under which B = I has that intensity, up to a constant.

    The intensity is an edge-corrected kernel estimate. It is flat unless some width predicts each point from the
    others clearly better.
    """
    points, (nodes, weights) = np.concatenate(batch.to_list()), covariate_rule(window, 0)
    count, volume = len(points), weights.sum()
    points = points[np.random.default_rng(0).permutation(count)[:TREND_POINTS]]
    places = np.concatenate([points, landmarks])
    to_points, to_nodes = (cdist(places, others, "sqeuclidean") for others in (points, nodes))
    to_points[np.diag_indices(len(points))] = np.inf
    best, shares, width = tolerances.CLEAR_GAIN, np.ones(len(landmarks)), math.sqrt(to_nodes.max()) / 2
    while width > TREND_BANDWIDTHS * bandwidth:
        sums, cover = np.exp(-to_points / 2 / width**2).sum(axis=1), np.exp(-to_nodes / 2 / width**2) @ weights
        # One more point, spread evenly, keeps it positive.
        relative = (sums * volume / cover + 1) / len(points)
        if (gain := np.sum(np.log(relative[: len(points)]))) > best:
            best, shares = gain, relative[len(points) :]
        width /= tolerances.BANDWIDTH_RATIO
    # In the plane, a Gaussian kernel of height a has log(1 + a v) points in the volume v of a bump.
    filled = shares * count / len(batch) / volume * (2 * math.pi * bandwidth**2) ** (window.dim / 2)
    scales = np.sqrt(shares * np.expm1(filled := np.minimum(filled, 2)) / filled)
    return scales / scales.max()
