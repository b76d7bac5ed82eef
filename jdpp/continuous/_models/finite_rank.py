"""A model on one window whose kernels are finite sums of bumps."""

import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base.arguments import as_points, as_real
from jdpp._base.batching import map_in_chunks
from jdpp._base.errors import InvalidKernelError
from jdpp._base.pytree import assign, static, unchecked
from jdpp._base.tolerances import LOST_MASS, epsilon, rounding
from jdpp._base.tracing import compiled, is_concrete, nan_unless
from jdpp._numerics import linalg
from jdpp.continuous._bases.bumps import Bumps, Kernel, as_kernel, bump_width, quadrature
from jdpp.continuous._model import Model, resolved_log_minor
from jdpp.continuous._pattern import Pattern, is_possible
from jdpp.continuous._sampler import Sampler
from jdpp.continuous._samplers.grid import grid_cells, grid_sampler
from jdpp.continuous._samplers.projection import size_bound
from jdpp.continuous._windows.window import Window, as_positive, cast, common_dtype, is_same_window, require_window

# With other bumps than Gaussian ones, the share by which a finer rule may still move log det(I + L).
KINK_ERROR = 2e-4


class FiniteRank(Model):
    """The process on a window with likelihood kernel L(x, y) = k(x, Z) F Fᵀ k(Z, y) per unit volume.

    Here k(x, z) = exp(-‖x - z‖² / 2 bandwidth²) by default, Z are the `landmarks` and F is the `factor`.
    `jdpp.learning.fit_continuous` returns one. Building it diagonalises L by Gauss-Legendre quadrature, which
    finds the rank and so needs concrete values. No pattern has more points than the rank.

    It is a `Model` that also has `eigenfunctions`, `effective_dimension`, `log_normalizer` and `restrict`, and whose
    `correlation_kernel` takes γ.

    Args:
        window: where the process lives.
        bandwidth: positive.
        landmarks: Z, (m, dim).
        factor: F, (m, r).
        kernel: one of `jdpp.kernels` or a function of two points, for k(x, z) = kernel(x / bandwidth, z / bandwidth).

    Attributes:
        window: as given.
        bandwidth: as given.
        landmarks: as given.
        kernel: as given.
        eigenvalues: those of the operator L, in descending order.
        penalty: that of the fit that made the model, or None.
        shrinkage: likewise.
        rank: the number of eigenvalues.

    >>> from jdpp.continuous import Box, FiniteRank
    >>> model = FiniteRank(Box(0, 1), bandwidth=0.1, landmarks=[0.3, 0.7], factor=[[3, 0], [0, 3]])
    >>> model.rank, round(float(model.expected_size()), 2)
    (2, 1.23)
    """

    window: Window
    bandwidth: Float[Array, ""]
    landmarks: Float[Array, "m dim"]
    eigenvalues: Float[Array, " rank"]
    penalty: Float[Array, ""] | None
    shrinkage: Float[Array, ""] | None
    _coefficients: Float[Array, "m rank"]  # of the eigenfunctions
    # The sampler's shapes, which are found while the values are concrete.
    _capacity: int = static()
    _cells: tuple[int, ...] = static()
    kernel: Kernel | None = None

    def __init__(
        self, window: Window, bandwidth: float, landmarks: ArrayLike, factor: ArrayLike, *, kernel: Kernel | None = None
    ) -> None:
        landmarks, factor = (
            as_points(landmarks, require_window(window).dim, "landmarks"),
            as_real(factor, "factor"),
        )
        if not is_concrete(window, bandwidth, landmarks, factor, kernel):
            raise TypeError("FiniteRank finds its rank from the values, so build it outside jit.")
        landmarks = landmarks.reshape(-1, window.dim)
        if factor.ndim != 2 or len(factor) != len(landmarks) or not factor.size:
            raise ValueError(f"factor must have shape ({len(landmarks)} landmarks, rank), not {factor.shape}.")
        if not (np.isfinite(factor).all() and np.isfinite(landmarks).all()):
            raise InvalidKernelError("Every entry of landmarks and factor must be finite.")
        functions = Bumps(as_positive(bandwidth, "bandwidth"), landmarks, factor)
        window, functions = cast((window, functions), common_dtype(landmarks, factor))
        self._set(window, functions._replace(kernel=None if kernel is None else as_kernel(kernel, window)), lambda x: x)

    def _set(self, window: Window, functions: Bumps, to_eigenvalues: Callable[[np.ndarray], np.ndarray]) -> None:
        """The eigenvalues of L are a function of those of the functions' inner products on the window."""
        norms, rotation, width = _settled(functions, window)
        eigenvalues = to_eigenvalues(np.asarray(norms))
        rank = max(int(np.sum(np.asarray(norms) > rounding(norms.dtype, 0) * np.max(np.asarray(norms)))), 1)
        kept = eigenvalues[:rank] / (1 + eigenvalues[:rank])
        assign(
            self,
            window=window,
            bandwidth=functions.bandwidth,
            landmarks=functions.landmarks,
            kernel=functions.kernel,
            eigenvalues=jnp.asarray(eigenvalues[:rank]),
            penalty=None,
            shrinkage=None,
            _coefficients=_normalised(functions, norms, rotation, rank),
            _capacity=min(rank, size_bound(kept.sum(), np.sum(kept * (1 - kept)))),
            _cells=grid_cells(window, width),
        )

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return self.window.dim

    @property
    def rank(self) -> int:
        """The number of eigenvalues."""
        return self.eigenvalues.shape[-1]

    @property
    def _eigenfunctions(self) -> Bumps:
        return Bumps(self.bandwidth, self.landmarks, self._coefficients, self.kernel)

    def eigenfunctions(self, x: ArrayLike) -> Float[Array, "... rank"]:
        """The eigenfunctions of L and K at each x. They are orthonormal on the window."""
        x = as_points(x, self.dim, "x")
        return _evaluate(self._eigenfunctions, x.reshape(-1, self.dim)).reshape(*x.shape[:-1], self.rank)

    def intensity(self, x: ArrayLike) -> Float[Array, "..."]:
        """The expected number of points per unit volume at each x, which is zero outside the window."""
        x = as_points(x, self.dim, "x")
        return _intensity(self, x.reshape(-1, self.dim)).reshape(x.shape[:-1])

    def correlation_kernel(self, x: ArrayLike, y: ArrayLike, *, gamma: ArrayLike = 1.0) -> Float[Array, "..."]:
        """K(x, y) for all pairs, where K = L (L + γ)⁻¹. It is zero outside the window."""
        return self._all_pairs(lambda x, y: _kernel(self, self._inclusion(gamma), x, y), x, y)

    def likelihood_kernel(self, x: ArrayLike, y: ArrayLike, window: Window | None = None) -> Array:
        """L(x, y) for all pairs, for the process seen in `window`: its own, or one inside that."""
        model, valid = self._seen_in(window)
        return nan_unless(valid, self._all_pairs(lambda x, y: _kernel(model, model.eigenvalues, x, y), x, y))

    def expected_size(self, window: Window | None = None) -> Float[Array, ""]:
        """The expected number of points in `window`: its own, or one inside that."""
        model, valid = self._seen_in(window)
        return nan_unless(valid, model.effective_dimension())

    def effective_dimension(self, gamma: ArrayLike = 1.0) -> Float[Array, ""]:
        """tr L (L + γ)⁻¹, the expected size of the process with likelihood kernel L / γ."""
        return jnp.sum(self._inclusion(gamma))

    def log_normalizer(self) -> Float[Array, ""]:
        """The logarithm of the Fredholm determinant det(I + L)."""
        return jnp.sum(jnp.log1p(self.eigenvalues))

    def restrict(self, window: Window) -> Self:
        """The process of the points that fall in a smaller window, which cannot be traced."""
        self._require_inside(self._window(window))
        with jax.ensure_compile_time_eval():
            window = cast(window, self.eigenvalues.dtype)
            functions = self._eigenfunctions.scaled(jnp.sqrt(self._inclusion(1.0)))
            model, most = unchecked(type(self)), 1 - epsilon(self.eigenvalues.dtype)
            model._set(window, functions, lambda kept: np.minimum(kept, most) / (1 - np.minimum(kept, most)))
        return model

    def with_settings(self, penalty: Array, shrinkage: Array | None) -> Self:
        """The same model, recording the settings of the fit that made it."""
        return self._replace(penalty=penalty, shrinkage=shrinkage)

    def _inclusion(self, gamma: ArrayLike) -> Array:
        """The eigenvalues of K."""
        scale = as_positive(gamma, "gamma") if is_concrete(gamma) else jnp.asarray(gamma, self.eigenvalues.dtype)
        return nan_unless(jnp.asarray(scale > 0), self.eigenvalues / (self.eigenvalues + scale))

    def _window(self, window: Window | None) -> Window:
        return super()._window(self.window if window is None else window)

    def _require_inside(self, window: Window) -> None:
        if not is_concrete(self.window, self.bandwidth, window):
            raise TypeError("A fitted model cannot change its window under a trace. Call .restrict first.")
        with jax.ensure_compile_time_eval():
            nodes = quadrature(window, _first_width(self._eigenfunctions, self.window))[0]
            outside = np.asarray(nodes)[~np.asarray(self.window.contains(nodes))]
        if len(outside):
            raise ValueError(
                f"The model lives on {self.window} and knows nothing about {outside[0]}, which is in this "
                "window. Pass a window inside its own, or fit a stationary model."
            )

    def _seen_in(self, window: Window | None) -> tuple[Self, Array]:
        """The model on `window`. Under a trace it cannot change, and the flag says whether it need not."""
        window = self._window(window)
        same = is_same_window(self.window, window)
        if is_concrete(same) and not same:
            return self.restrict(window), jnp.asarray(True)
        return self, same

    def log_density(self, patterns: Pattern, window: Window) -> Array:
        return _log_prob(*self._seen_in(window), patterns)

    def make_sampler(self, window: Window, max_size: int | None, max_tries: int, *, headroom: float = 2.0) -> Sampler:
        model, valid = self._seen_in(window)
        sizes = (max_size or model._capacity, max_tries, model._capacity, model._cells)
        headroom = as_positive(headroom, "headroom")
        return grid_sampler(model._eigenfunctions, model.eigenvalues, model.window, valid, headroom, *sizes)


def _first_width(functions: Bumps, window: Window) -> float:
    width = bump_width(window, float(functions.bandwidth), functions.kernel)
    between = 2 * (float(window.volume) / len(functions.landmarks)) ** (1 / window.dim)
    return width if functions.kernel is None else min(width, between)


def _settled(functions: Bumps, window: Window) -> tuple[Array, Array, float]:
    """The eigenpairs of the inner products, and the width that their rule resolves.

    Gaussian bumps have one of their own. Others may have kinks, so the rule is refined until the normaliser settles.
    """
    width, previous = _first_width(functions, window), math.inf
    while True:
        norms, rotation = _diagonalise(functions, *quadrature(window, width))
        if not np.isfinite(normalizer := np.sum(np.log1p(np.asarray(norms, float)))):
            raise InvalidKernelError("The kernel is not finite on the window, or the factor is too large for its type.")
        if functions.kernel is None or abs(normalizer - previous) < LOST_MASS + KINK_ERROR * normalizer:
            return norms, rotation, width
        width, previous = width / 2 ** (2 / 3), normalizer


@compiled()
def _diagonalise(functions: Bumps, nodes: Array, weights: Array) -> tuple[Array, Array]:
    values, vectors = linalg.eigh(functions.inner_products(nodes, weights))
    return jnp.maximum(values[::-1], 0), vectors[:, ::-1]


@compiled("rank")
def _normalised(functions: Bumps, norms: Array, rotation: Array, rank: int) -> Array:
    scales = lax.rsqrt(jnp.where(norms[:rank] > 0, norms[:rank], 1))
    return functions.coefficients @ (rotation[:, :rank] * scales[None])


@compiled()
def _evaluate(functions: Bumps, x: Array) -> Array:
    return functions(x)


def _on_window(model: FiniteRank, x: Array) -> Array:
    return model._eigenfunctions(x) * model.window.contains(x)[:, None]


@compiled()
def _intensity(model: FiniteRank, x: Array) -> Array:
    return map_in_chunks(lambda point: _on_window(model, point[None])[0] ** 2 @ model._inclusion(1.0), x, 2048)


@compiled()
def _kernel(model: FiniteRank, spectrum: Array, x: Array, y: Array) -> Array:
    return (_on_window(model, x) * spectrum[None]) @ _on_window(model, y).T


@compiled()
def _log_prob(model: FiniteRank, valid: Array, patterns: Pattern) -> Array:
    def of_one(pattern: Pattern) -> Array:
        rows = model._eigenfunctions(pattern.points)
        value = resolved_log_minor((rows * model.eigenvalues[None]) @ rows.T, pattern.mask) - model.log_normalizer()
        value = jnp.where(pattern.size > model.rank, -math.inf, value)
        return nan_unless(valid & is_possible(pattern, model.window), value)

    chunk = max(4096 // max(patterns.points.shape[-2], 1), 1)
    return map_in_chunks(of_one, patterns._flat(), chunk).reshape(patterns.size.shape)
