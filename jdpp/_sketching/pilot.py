"""Sketches of every rank from two small samples of the items, and the leverage scores that one of them gives."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jdpp._base import tolerances, tuning
from jdpp._base.errors import PrecisionError, precision_advice
from jdpp._base.tracing import round_up
from jdpp._sketching import nystrom
from jdpp._sketching.categorical import Weighted
from jdpp._sketching.nystrom import Moments, Sketch, on_host
from jdpp._sketching.pair import DefinitePair
from jdpp._sketching.spectrum import Spectrum, Tangent

# Bound on the error in a log-weight beyond which a float32 sketch is made again in float64.
SKETCH_ERROR = tolerances.ROUGH_LOG / 4
# Landmarks in a pilot sketch: this many for each item of a draw, within the next two limits.
LANDMARKS_PER_ITEM = 8
FEWEST_LANDMARKS = 128
MOST_LANDMARKS = 1024
CANDIDATES_PER_LANDMARK = 4
# Items from which a pilot sketch estimates the spectrum.
PILOT_ITEMS = 16_384
# Scores may add up to this share more than a pilot sketch expects before it is repeated.
SCORE_NOISE = 0.05
# Where rough scores do, the log of their bound on the normaliser may be this much too high for each item.
ROUGH_SKETCH = 0.2


class Model(NamedTuple):
    """A sketch whose coordinates are orthogonal over the items, and the spectrum that it gives `scale` · L.

    Attributes:
        size: the fixed size, which the scale makes typical; None, with scale 1, for a varying size.
        error: about what the rounding of the entries does to the logarithm of a likely subset's weight, at most.
    """

    pair: DefinitePair
    size: int | None
    sketch: Sketch
    spectrum: Spectrum
    scale: float
    error: float

    @classmethod
    def of(cls, pair: DefinitePair, size: int | None, sketch: Sketch, moments: Moments, rank: int) -> "Model":
        """From the first `rank` landmarks."""
        p, gram = pair.V.shape[1], moments.gram
        kept, (to_V, along_V) = slice(p, p + rank), (sketch.from_V[:, :p], sketch.from_V[:, p : p + rank])
        whitening = np.linalg.inv(np.linalg.cholesky(gram[:p, :p])).conj().T
        overlap = whitening.conj().T @ gram[:p, kept]
        values, vectors = np.linalg.eigh(gram[kept, kept] - overlap.conj().T @ overlap)
        to_V, vectors = to_V @ whitening, vectors[:, ::-1]
        rotated = Sketch(
            sketch.landmarks[:rank],
            sketch.from_entries[:rank, :rank] @ vectors,
            np.concatenate([to_V, (along_V - to_V @ overlap) @ vectors], axis=1),
            sketch.allowance,
        )
        tail = float(moments.residual + np.trace(gram[p + rank :, p + rank :]).real)
        spectrum = Spectrum(np.maximum(values[::-1], 0), tail)
        # A little short of the size, which no scale reaches if it is the rank.
        scale = 1.0 if size is None else 0.0 if size == p else spectrum.scale_to(size - p - 0.25)
        in_range = not scale or abs(math.log(scale)) < math.log(tolerances.limits(pair.real_dtype).max) / 2 - 1
        error = tolerances.epsilon(pair.real_dtype) * scale * float(moments.magnitude) if in_range else math.inf
        return cls(pair, size, rotated, Spectrum(scale * spectrum.values, scale * tail), scale, error)

    @property
    def required(self) -> int:
        """The number of items that V requires."""
        return self.pair.V.shape[1]

    @property
    def mean(self) -> float:
        """The size, or about the expected size and not much less."""
        return self.required + self.spectrum.mean if self.size is None else self.size

    @property
    def is_resolved(self) -> bool:
        can_do_better = self.pair.precision.is_provisional and self.pair.real_dtype == np.float32
        return self.error <= (SKETCH_ERROR if can_do_better else tolerances.ROUGH_LOG)

    def tangent(self) -> Tangent:
        """Of the normaliser with V, and with slopes along the coordinates of the sketch."""
        p = self.required
        log_normalizer, slopes, tail_slope = self.spectrum.tangent(None if self.size is None else self.size - p)
        log_normalizer -= 2 * np.linalg.slogdet(self.sketch.from_V[:, :p])[1]
        return Tangent(log_normalizer, np.concatenate([np.ones(p), self.scale * slopes]), self.scale * tail_slope)

    def log_bound(self) -> float:
        """On the normaliser of L itself, up to a constant. A poorer sketch has a larger one."""
        return self.tangent().log_normalizer - ((self.size or 0) - self.required) * math.log(self.scale or 1)

    def on_all_items(self) -> "Model":
        """With the exact spectrum of its sketch, from a pass over the items."""
        everything = Weighted(np.arange(self.pair.L.n, dtype=np.int32), np.ones(self.pair.L.n), 0.0)
        moments = nystrom.moments(self.pair, self.sketch, everything)
        return Model.of(self.pair, self.size, self.sketch, moments, self.sketch.rank)

    def leverage(self) -> "Leverage":
        """From a pass over the items."""
        _, slopes, tail_slope = self.tangent()
        explained, residuals = nystrom.squares(self.pair, self.sketch, slopes)
        unexplained = tail_slope * residuals
        scores = explained + unexplained
        # Items that the samples missed show as a larger total, or as single scores that no landmark accounts for.
        excess = scores.sum() - (1 + SCORE_NOISE) * self.mean + np.sum(unexplained**2)
        return Leverage(self, scores, _balanced(explained, residuals), bool(excess < tuning.SCORE_EXCESS))


class Leverage(NamedTuple):
    """The slope of the model's tangent toward each item. That is about its inclusion probability, or more.

    Attributes:
        importance: from which a better pilot sketch can sample.
        is_settled: whether a better pilot sketch would gain little.
    """

    model: Model
    scores: np.ndarray
    importance: np.ndarray
    is_settled: bool


class PilotSketch(NamedTuple):
    """Landmarks from one sample of the items, and the moments of their sketch on another."""

    sketch: Sketch
    moments: Moments
    # With all the landmarks.
    model: Model

    def models(self) -> list[Model]:
        """Of ascending ranks."""
        pair, size, *_ = self.model
        smaller = [rank for rank in ladder(self.sketch.rank) if rank < self.sketch.rank]
        return [*(Model.of(pair, size, self.sketch, self.moments, rank) for rank in smaller), self.model]


def ladder(largest: int) -> list[int]:
    """16, 24, 32, 48, ...: the few lengths for which code is compiled."""
    lengths = (length << doublings for doublings in itertools.count() for length in (16, 24))
    return list(itertools.takewhile(lambda length: length <= largest, lengths))


def pilot_sketch(
    pair: DefinitePair, size: int | None, importance: np.ndarray | None = None, number: int = 0
) -> PilotSketch:
    """Takes time linear in n only to choose its samples, unless they seem to be of too low a rank.

    Args:
        pair: the kernel.
        size: the fixed size, or None.
        importance: what the samples are drawn in proportion to; by default the diagonal and the leverage in V.
        number: of the pilot sketches before this one, each of which doubles the landmarks.

    Raises:
        InvalidKernelError: if the samples show that L is indefinite.
        PrecisionError: if rounding hides eigenvalues that the law depends on.
    """
    n, rng = pair.L.n, np.random.default_rng(number)
    if importance is None:
        importance = _balanced(np.maximum(on_host(pair.diagonal), 0), np.sum(np.abs(on_host(pair.V)) ** 2, axis=1))

    def rank_for(mean: float) -> int:
        wanted = round_up(math.ceil(LANDMARKS_PER_ITEM * min(mean, n)))
        return min(max(wanted, FEWEST_LANDMARKS) << number, MOST_LANDMARKS, n)

    rank, has_looked = rank_for(size or 0), False
    while True:
        importance[np.asarray(pair.anchors)] = np.inf
        candidates = Weighted.by_priority(importance, CANDIDATES_PER_LANDMARK * rank, rng)
        key = jax.random.key(rng.integers(2**31), impl="threefry2x32")
        sketch = nystrom.choose_landmarks(pair, candidates, rank, key)
        moments = nystrom.moments(pair, sketch, Weighted.by_priority(importance, PILOT_ITEMS, rng))
        model = Model.of(pair, size, sketch, moments, rank)
        if model.is_resolved and rank >= rank_for(model.mean):
            return PilotSketch(sketch, moments, model)
        if model.is_resolved:
            rank = rank_for(model.mean)
        elif has_looked or size is None or pair.precision.is_provisional:
            raise _unresolved(model)
        else:
            # A few items unlike all the others may make up the rank.
            residuals = nystrom.squares(pair, sketch, np.zeros(model.required + rank))[1]
            importance, has_looked = _balanced(np.where(importance < np.inf, importance, 0), residuals), True


def settled_leverage(pair: DefinitePair, size: int | None, affordable: Callable[[float], object] = float) -> Leverage:
    """Scores that are right within a small factor. `affordable` sees the mean size before any pass, and may raise."""
    importance = None
    for number in range(tuning.PILOT_SKETCHES):
        found = pilot_sketch(pair, size, importance, number)
        affordable(found.model.mean)
        enough = found.model.log_bound() + ROUGH_SKETCH * (1 + found.model.mean)
        leverage = next(model for model in found.models() if model.log_bound() <= enough).leverage()
        if leverage.is_settled:
            break
        importance = leverage.importance
    return leverage


def _balanced(*parts: np.ndarray) -> np.ndarray:
    return sum(part / (part.sum() or 1) for part in parts)  # type: ignore[return-value]


def _unresolved(model: Model) -> PrecisionError:
    dtype, size = model.pair.real_dtype, model.size
    if size is None:
        return PrecisionError(
            f"The kernel is too large for {dtype}: the rounding of its entries moves the weights of subsets by "
            f"{model.error:.1g} of themselves. Scale it down, or narrow the range of the qualities."
            + precision_advice(dtype)
        )
    return PrecisionError(
        f"size={size} is near or above the numerical rank of the kernel in {dtype}, or the qualities span too many "
        "orders of magnitude: the weights of such subsets are lost in the rounding of the entries. Lower size, add a "
        "small multiple of the identity (jdpp.Ridge), shorten the length scale, or narrow the range of the qualities. "
        f"For a very smooth kernel, take its limit with jdpp.flat_limit_expand.{precision_advice(dtype)}"
    )
