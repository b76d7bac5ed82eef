"""Choice of the bandwidth, the penalty and the shrinkage by the likelihood of held-out patterns."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jdpp._base import tolerances
from jdpp._base.errors import LimitError, PrecisionError
from jdpp.continuous import Pattern, Window
from jdpp.learning._continuous.problem import Problem
from jdpp.learning._continuous.shrinkage import held_out_scores

# Penalties that it tries, in units of the kernel's largest eigenvalue. The fit hardly changes shape above the first.
PENALTIES = (3.0, 0.3, 0.03, 3e-3, 3e-4, 3e-5)
# The search starts at this multiple of the median distance to the nearest neighbour, and takes this many steps.
FIRST_BANDWIDTH = 0.6
BANDWIDTH_STEPS = 6
# Further quarters of the patterns are held out in turn until they hold this many points.
HELD_OUT_POINTS = 300
# The gain in total held-out log-likelihood for which the search takes a step. Less is mostly noise.
WORTHWHILE_GAIN = 1.0


class Choice(NamedTuple):
    """Settings and their total held-out log-likelihood."""

    score: float
    bandwidth: float
    penalty: float
    shrinkage: float | None


def split(key: Array, batch: Pattern, keep_largest: bool) -> tuple[Pattern, list[np.ndarray]]:
    """Patterns to choose the settings on, and the indices of those that each fold holds out.

    With only one pattern that has points, two random halves of it stand in for two patterns. Without shrinkage
    the largest pattern is never held out, because the estimate from smaller ones could not explain it.
    """
    sizes = np.asarray(batch.size)
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)).ravel())
    if np.count_nonzero(sizes) == 1:
        points = random.permutation(np.asarray(batch.points)[sizes.argmax(), : sizes.max()])
        batch = Pattern.from_lists(np.array_split(points, 2), points.shape[1])
        sizes = np.asarray(batch.size)
    order = random.permutation(np.delete(np.arange(len(sizes)), [sizes.argmax()] if keep_largest else []))
    share = min(math.ceil(len(sizes) / 4), len(order))
    folds: list[np.ndarray] = []
    for start in range(0, len(order), share):
        fold = np.roll(order, -start)[:share]
        if sizes[fold].sum() < sizes.sum() and sum(sizes[held].sum() for held in folds) < HELD_OUT_POINTS:
            folds.append(fold)
    return batch, folds


def first_bandwidth(batch: Pattern, window: Window) -> float:
    """Where the search starts: the scale on which points repel, if they do."""
    nearest: list[float] = []
    for points in [points for points in batch.to_list() if len(points) > 1][:100]:
        squares = np.sum((points[:, None].astype(float) - points[None]) ** 2, axis=2)
        nearest.extend(np.sqrt(np.partition(squares, 1, axis=1)[:, 1]))
    return FIRST_BANDWIDTH * float(np.median(nearest) if nearest else window.volume ** (1 / window.dim) / 2)


def best_penalty(
    bandwidth: float,
    problem: Problem,
    folds: list[np.ndarray],
    penalty: float | None,
    shrinkages: tuple[float, ...] | None,
    solve: Callable[[Problem], Array],
) -> Choice:
    """Lower the penalty until the held-out likelihood stops rising. A given `penalty` is the only one tried."""
    dtype = problem.moments.dtype
    shares = None if shrinkages is None else jax.device_put(np.asarray(shrinkages, dtype))

    def evaluate(penalty: float) -> Choice:
        scores = np.zeros(len(shrinkages or [None]))
        for fold in folds:
            weights = np.isin(np.arange(len(problem.weights)), fold, invert=True).astype(dtype)
            training = problem.with_penalty(penalty)._replace(weights=jax.device_put(weights / weights.sum()))
            scores += np.asarray(held_out_scores(solve(training), training, jax.device_put(fold), shares))
        scores[np.isnan(scores)] = -np.inf
        return Choice(float(scores.max()), bandwidth, penalty, shrinkages[scores.argmax()] if shrinkages else None)

    largest = float(np.max(np.asarray(problem.moments)))
    choices = map(evaluate, [largest * step for step in PENALTIES] if penalty is None else [penalty])
    best = next(choices)
    for choice in choices:
        if not choice.score > best.score + WORTHWHILE_GAIN:
            break
        best = choice
    return best


def best_bandwidth(first: float, evaluate: Callable[[float], Choice], climb: bool) -> Choice:
    """From the usable bandwidth nearest to `first`, `climb` up or down while the score rises."""
    best = _first_usable(first, evaluate)
    origin = best.bandwidth
    for ratio in (tolerances.BANDWIDTH_RATIO, 1 / tolerances.BANDWIDTH_RATIO) if climb else ():
        for _ in range(BANDWIDTH_STEPS):
            try:
                choice = evaluate(best.bandwidth * ratio)
            except (LimitError, PrecisionError):
                break
            if not choice.score > best.score + WORTHWHILE_GAIN:
                break
            best = choice
        if best.bandwidth != origin:
            break
    return best


def _first_usable(bandwidth: float, evaluate: Callable[[float], Choice]) -> Choice:
    """A small bandwidth needs too many landmarks, and a large one too much precision."""
    direction = 0
    for _ in range(2 * BANDWIDTH_STEPS):
        try:
            return evaluate(bandwidth)
        except (LimitError, PrecisionError) as error:
            wanted = 1 if isinstance(error, LimitError) else -1
            if wanted == -direction:
                raise
            direction, bandwidth = wanted, bandwidth * tolerances.BANDWIDTH_RATIO**wanted
    return evaluate(bandwidth)
