"""The finite problem of Fanuel and Bardenet (equation 9), in a basis that makes the quadrature diagonal."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base.errors import InvalidKernelError, LimitError
from jdpp._base.tolerances import epsilon, rounding
from jdpp._base.tracing import compiled, is_tracing
from jdpp._numerics import linalg
from jdpp.continuous import Pattern, Window
from jdpp.continuous._bases.bumps import Bumps, Kernel, bumps, weighted_gram
from jdpp.continuous._model import log_det, log_minor
from jdpp.continuous._windows.window import grid
from jdpp.learning._flow import arrays

# A grid of landmarks is as fine as the first spacing while it is small, and never coarser than the second.
# Both are in bandwidths; the bumps then span all but 1e-8 and 1e-3 of the kernel's spectrum.
FINE_LANDMARKS = 0.5
COARSE_LANDMARKS = 0.85
# Landmarks reach this many bandwidths beyond the window, so that its edge is spanned as well as its middle.
LANDMARK_OVERHANG = 0.6
# Up to this many landmarks, their cube is no concern.
SMALL_GRID = 900
# Sizes are rounded up to multiples of this, so that similar problems share compiled code.
FIT_SIZE_STEP = 64


class Problem(NamedTuple):
    """Minimise over B = F Fᵀ: -Σ weight · log det Φ B Φᵀ + log det(I + M B) + penalty · tr B.

    The rows Φ of `features` represent one pattern's points, and M = diag(`moments`) is the second moment of
    the features under the quadrature rule.
    """

    features: Array  # (patterns, points, basis), with zero rows as padding
    mask: Array
    weights: Array
    moments: Array
    penalty: Array

    def with_penalty(self, penalty: Any) -> "Problem":
        return self._replace(penalty=jax.device_put(arrays().asarray(penalty, self.moments.dtype)))


def log_minors(rows: Array, mask: Array) -> Array:
    """log det(R Rᵀ) for the rows R of each pattern."""
    return jax.vmap(lambda own, keep: log_minor(own @ own.T, keep))(rows, mask)


def objective(factor: Array, problem: Problem) -> Array:
    """Equation 9 at B = F Fᵀ."""
    # A pattern without weight may be impossible under B, and must not spoil the gradient.
    fit = log_minors(problem.features @ factor, problem.mask & (problem.weights > 0)[:, None])
    normalizer = log_det(linalg.add_to_diagonal(factor.T @ (problem.moments[:, None] * factor), 1))
    return normalizer - problem.weights @ fit + problem.penalty * jnp.sum(factor**2)


def grid_landmarks(window: Window, bandwidth: float, max_landmarks: int) -> np.ndarray:
    """An even grid over the window and a little beyond, whose bumps span those of all its points."""
    low, high = np.asarray(window.low, float), np.asarray(window.high, float)
    sides = (high - low) / bandwidth + 2 * LANDMARK_OVERHANG
    filled = float(window.volume) / np.prod(high - low)
    for spacing in np.linspace(FINE_LANDMARKS, COARSE_LANDMARKS, 15):
        counts = np.ceil(sides / spacing) + 1
        if filled * counts.prod() <= min(SMALL_GRID, max_landmarks):
            break
    if window.dim == 1:
        counts = np.maximum(counts, np.minimum(FIT_SIZE_STEP * np.ceil(counts / FIT_SIZE_STEP), max_landmarks))
    needed = filled * counts.prod()
    if needed <= max_landmarks:
        axes = [np.linspace(-side / 2, side / 2, int(count)) for side, count in zip(sides, counts, strict=True)]
        points = ((low + high) / 2 + bandwidth * grid(axes)).astype(window.low.dtype)
        points = points[np.asarray(_near(window, points, (LANDMARK_OVERHANG + spacing / 2) * bandwidth))]
        needed = len(points)
    if needed > max_landmarks:
        raise LimitError(
            f"Bandwidth {bandwidth:.3g} needs about {needed:.0f} landmarks in this window, and max_landmarks "
            f"is {max_landmarks}. Raise one of them (the cost is cubic in the landmarks), or use fit_stationary."
        )
    return points


@compiled()
def _near(window: Window, points: Array, margin: float) -> Array:
    return window.within(points, margin)


def represent(
    batch: Pattern,
    kernel: Kernel | None,
    bandwidth: float,
    landmarks: np.ndarray,
    scales: np.ndarray,
    nodes: np.ndarray,
    weights: np.ndarray,
) -> tuple[Bumps, Problem]:
    """An orthonormal basis of the span of the landmarks' bumps, and the problem in it, as yet without penalty.

    The bumps are multiplied by `scales`, and `weights` sum to 1. Directions that neither the data nor the quadrature
    can see are dropped, except under a trace.
    """
    dtype = batch.points.dtype
    extra = -len(nodes) % (4 * FIT_SIZE_STEP)
    xp, even = arrays(), np.full(len(batch), 1 / len(batch), dtype)
    nodes, weights = xp.pad(nodes, [(0, extra), (0, 0)], mode="edge"), xp.pad(weights, (0, extra))
    given = (jax.device_put(xp.asarray(x, dtype)) for x in (bandwidth, landmarks, scales, nodes, weights))
    basis, all_features, mask, all_moments = _represent(batch, kernel, *given)
    if is_tracing():
        return basis, Problem(all_features, mask, jnp.asarray(even), all_moments, jnp.zeros((), dtype))
    # NumPy selects the columns without compiling for each count.
    features, moments = np.asarray(all_features), np.asarray(all_moments)
    if kernel is not None and not (np.isfinite(features).all() and np.isfinite(moments).all()):
        raise InvalidKernelError("kernel must be finite and positive definite on the box round the window.")
    seen = moments + np.sum(features**2, axis=(0, 1)) / np.sum(np.asarray(batch.size))
    count = np.count_nonzero(seen > max(epsilon(dtype), 1e-11) * seen.max())
    keep = np.sort(np.argsort(-seen)[: FIT_SIZE_STEP * math.ceil(count / FIT_SIZE_STEP)])
    problem = Problem(*jax.device_put((features[:, :, keep], mask, even, moments[keep], np.zeros((), dtype))))
    return basis._replace(coefficients=jax.device_put(np.asarray(basis.coefficients)[:, keep])), problem


@compiled()
def _represent(
    batch: Pattern,
    kernel: Kernel | None,
    bandwidth: Array,
    landmarks: Array,
    scales: Array,
    nodes: Array,
    weights: Array,
) -> tuple[Bumps, Array, Array, Array]:
    gram = bumps(landmarks, landmarks, bandwidth, kernel)
    jitter = rounding(gram.dtype, 0) * jnp.max(jnp.sum(jnp.abs(gram), axis=1))
    root = linalg.cholesky(linalg.add_to_diagonal(gram, jitter))
    whitener = linalg.solve_triangular(root, jnp.diag(scales), lower=True).T
    moments, rotation = linalg.eigh(weighted_gram(Bumps(bandwidth, landmarks, whitener, kernel), nodes, weights))
    basis = Bumps(bandwidth, landmarks, whitener @ rotation[:, ::-1], kernel)
    features = jnp.where(batch.mask[:, :, None], jax.vmap(basis)(batch.points), 0)
    return basis, features, batch.mask, jnp.maximum(moments[::-1], 0)
