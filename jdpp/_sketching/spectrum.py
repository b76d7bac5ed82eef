"""The spectrum that a sketch gives a kernel, and the bound on the normaliser that follows from it.

Write L = Φ Φᴴ. The normaliser, det(I + C) or at a fixed size eₖ(C)^(1/k), is a concave function of C = Φᴴ Φ, after a
logarithm in the first case. So its tangent at the sketch bounds it for any reweighting of the items, and the slope
toward an item is that item's leverage score.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from jdpp._base import tolerances


class Tangent(NamedTuple):
    """The logarithm of the normaliser at the sketch, and its slopes along each eigenvector and along the tail."""

    log_normalizer: float
    slopes: np.ndarray
    tail_slope: float


class Spectrum(NamedTuple):
    """Descending eigenvalues beyond V, and a tail of countless tiny ones with this sum. On the host."""

    values: np.ndarray
    tail: float

    @property
    def heads(self) -> np.ndarray:
        return self.values / (1 + self.values)

    @property
    def mean(self) -> float:
        """The expected number of items beyond those that V requires."""
        return float(self.heads.sum() + self.tail)

    def scale_to(self, mean: float) -> float:
        """The factor on the kernel that gives this mean, or a huge one if none does."""
        with np.errstate(divide="ignore", over="ignore"):
            log_values, log_tail = np.log(self.values), np.log(self.tail)
            high = math.log(np.finfo(float).max) / 2
            low = -high
            for _ in range(tolerances.BISECTIONS):
                middle = (low + high) / 2
                too_few = scipy.special.expit(log_values + middle).sum() + np.exp(log_tail + middle) < mean
                low, high = (middle, high) if too_few else (low, middle)
        return math.exp(high)

    def size_law(self, largest: int) -> np.ndarray:
        """The probabilities of the sizes up to `largest`, which is not far below the mean."""
        values = self._on_circle(largest)[2]
        law = np.maximum(np.fft.fft(values).real[: largest + 1] / len(values), 0)
        return law if self.tail else np.where(np.arange(largest + 1) <= np.count_nonzero(self.values), law, 0)

    def tangent(self, size: int | None) -> Tangent:
        """For `size` items beyond V, which is near the mean, or for a varying size."""
        log_total = float(np.log1p(self.values).sum() + self.tail)
        if size is None:
            return Tangent(log_total, 1 / (1 + self.values), 1.0)
        nodes, factors, values = self._on_circle(size)
        terms = values * nodes ** (1 - size) / len(nodes)
        probability = np.sum(terms / nodes).real
        # The law without one eigenvector gives the derivative in its eigenvalue.
        slopes = np.maximum((terms / factors).sum(axis=1).real, 0) / (1 + self.values) / probability
        return Tangent(log_total + math.log(probability), slopes, max(terms.sum().real, 0) / probability)

    def _on_circle(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Roots of unity, enough that no likely size aliases, and there the generating function's factors and value."""
        count = 2 * size + 4 * tolerances.SPARE_NODES + 1
        nodes = np.exp(2j * np.pi * np.arange(count) / count)
        factors = 1 + self.heads[:, None] * (nodes - 1)
        return nodes, factors, factors.prod(axis=0) * np.exp(self.tail * (nodes - 1))
