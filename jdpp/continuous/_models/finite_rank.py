"""A model on one window whose kernels are finite sums of bumps."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base import tolerances
from jdpp._base.arguments import as_points, as_real
from jdpp._base.batching import apply_in_chunks, map_in_chunks
from jdpp._base.errors import InvalidKernelError
from jdpp._base.pytree import assign, static, unchecked
from jdpp._base.tolerances import LOST_MASS, epsilon, rounding
from jdpp._base.tracing import compiled, concrete, is_concrete, nan_unless, outside_trace, with_derivative_of
from jdpp._numerics import linalg
from jdpp.continuous._bases.bumps import Bumps, Kernel, as_kernel, bump_width, quadrature
from jdpp.continuous._model import Model, log_det, resolved_log_minor
from jdpp.continuous._pattern import Pattern, is_possible
from jdpp.continuous._sampler import Sampler
from jdpp.continuous._samplers.grid import grid_cells, grid_sampler
from jdpp.continuous._samplers.projection import size_bound
from jdpp.continuous._settling import settled
from jdpp.continuous._windows.window import Window, as_positive, cast, common_dtype, is_same_window, require_window

# With other bumps than Gaussian ones, the share by which a finer rule may still move log det(I + L).
KINK_ERROR = 2e-4
# Each rule for them is this many times as fine as the last. That for a traced bandwidth resolves this many bumps
# between two landmarks.
FINER, TRACED_WIDTHS = 2 ** (2 / 3), 4


class FiniteRank(Model):
    """The process on a window with likelihood kernel L(x, y) = k(x, Z) F Fᵀ k(Z, y) per unit volume.

    Here k(x, z) = exp(-‖x - z‖² / 2 bandwidth²) by default, Z are the `landmarks` and F is the `factor`.
    `jdpp.learning.fit_continuous` returns one. Building it diagonalises L by Gauss-Legendre quadrature, which finds the
    rank. No pattern has more points than the rank. Under a trace the rank is the number of columns of F. The model is
    differentiable in everything but its window. A traced bandwidth that is below a quarter of the landmarks' spacing
    gives NaN.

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
    # Of a model that was built under a trace: what L has beside its eigenvalues. It is rounding, but it carries the
    # derivative that the eigenvectors would, which they cannot at repeated eigenvalues.
    _mixing: Float[Array, "rank rank"] | None = None

    def __init__(
        self, window: Window, bandwidth: float, landmarks: ArrayLike, factor: ArrayLike, *, kernel: Kernel | None = None
    ) -> None:
        landmarks, factor = (
            as_points(landmarks, require_window(window).dim, "landmarks"),
            as_real(factor, "factor"),
        )
        if not is_concrete(window):
            raise TypeError(
                "The quadrature nodes of a FiniteRank model depend on its window, so that cannot be traced."
            )
        landmarks = landmarks.reshape(-1, window.dim)
        if factor.ndim != 2 or len(factor) != len(landmarks) or not factor.size:
            raise ValueError(f"factor must have shape ({len(landmarks)} landmarks, rank), not {factor.shape}.")
        functions = Bumps(
            as_positive(bandwidth, "bandwidth") if is_concrete(bandwidth) else bandwidth, landmarks, factor
        )
        dtype, kernel = common_dtype(landmarks, factor), None if kernel is None else as_kernel(kernel, window)
        with outside_trace():
            window = cast(window, dtype)
        if not is_concrete(functions, kernel):
            self._set_traced(window, functions._replace(kernel=kernel), dtype)
            return
        if not (np.isfinite(factor).all() and np.isfinite(landmarks).all()):
            raise InvalidKernelError("Every entry of landmarks and factor must be finite.")
        with outside_trace():
            self._set(window, cast(functions, dtype)._replace(kernel=kernel), lambda x: x)

    def _set_traced(self, window: Window, functions: Bumps, dtype: np.dtype) -> None:
        known = concrete((functions.bandwidth, functions.kernel))
        with outside_trace():
            if known is None:
                width = (float(window.volume) / len(functions.landmarks)) ** (1 / window.dim) / TRACED_WIDTHS
            else:
                width = _first_width(functions._replace(bandwidth=known[0], kernel=known[1]), window)
            widths = [width] if functions.kernel is None else [width / FINER**step for step in (1, 2)]
            rules, cells = [quadrature(window, own) for own in widths], grid_cells(window, widths[-1])
        functions = cast(functions._replace(kernel=None), dtype)._replace(kernel=functions.kernel)
        *rough, (eigenvalues, coefficients, mixing) = (_in_fixed_frame(functions, *rule) for rule in rules)
        normalizer = jnp.sum(jnp.log1p(eigenvalues))
        error = sum(jnp.abs(jnp.sum(jnp.log1p(other[0])) - normalizer) for other in rough)
        valid = (error <= LOST_MASS + KINK_ERROR * normalizer) & (known is not None or functions.bandwidth >= width)
        assign(
            self, window=window, bandwidth=functions.bandwidth, landmarks=functions.landmarks, kernel=functions.kernel
        )
        assign(self, eigenvalues=nan_unless(valid, eigenvalues), penalty=None, shrinkage=None, _mixing=mixing)
        assign(self, _coefficients=coefficients, _capacity=len(eigenvalues), _cells=cells)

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
            _mixing=None,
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
        return _evaluate(self, x.reshape(-1, self.dim)).reshape(*x.shape[:-1], self.rank)

    def intensity(self, x: ArrayLike) -> Float[Array, "..."]:
        """The expected number of points per unit volume at each x, which is zero outside the window."""
        x = as_points(x, self.dim, "x")
        return _intensity(self, x.reshape(-1, self.dim)).reshape(x.shape[:-1])

    def correlation_kernel(self, x: ArrayLike, y: ArrayLike, *, gamma: ArrayLike = 1.0) -> Float[Array, "..."]:
        """K(x, y) for all pairs, where K = L (L + γ)⁻¹. It is zero outside the window."""
        return self._all_pairs(lambda x, y: _kernel(self, self._core(gamma), x, y), x, y)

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
        if self._mixing is None:
            return jnp.sum(self._inclusion(gamma))
        return jnp.sum(linalg.add_to_diagonal(self._mixing, self.eigenvalues) * self._resolvent(gamma))

    def log_normalizer(self) -> Float[Array, ""]:
        """The logarithm of the Fredholm determinant det(I + L)."""
        if self._mixing is None:
            return jnp.sum(jnp.log1p(self.eigenvalues))
        return log_det(linalg.add_to_diagonal(self._mixing, 1 + self.eigenvalues))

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

    def _resolvent(self, gamma: ArrayLike) -> Array:
        """(L + γ)⁻¹, for a model with `_mixing`."""
        assert self._mixing is not None
        return linalg.inverse(
            linalg.add_to_diagonal(self._mixing, self.eigenvalues + gamma + 0 * self._inclusion(gamma))
        )

    def _core(self, gamma: ArrayLike) -> Array:
        """K between the eigenfunctions: a vector that stands for a diagonal, or a matrix."""
        if self._mixing is None:
            return self._inclusion(gamma)
        roots = jnp.sqrt(self.eigenvalues)
        return jnp.outer(roots, roots) * self._resolvent(gamma)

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

    def attempts() -> Iterator[tuple[Any, float, float]]:
        width, previous = _first_width(functions, window), math.inf
        # The rule refuses once it has too many nodes.
        while True:
            norms, rotation = _diagonalise(functions, *quadrature(window, width))
            if not np.isfinite(normalizer := np.sum(np.log1p(np.asarray(norms, float)))):
                raise InvalidKernelError(
                    "The kernel is not finite on the window, or the factor is too large for its type."
                )
            error = 0 if functions.kernel is None else abs(normalizer - previous)
            yield (norms, rotation, width), error, LOST_MASS + KINK_ERROR * normalizer
            width, previous = width / FINER, normalizer

    return settled(attempts(), "The normaliser", "Raise the bandwidth.")


@compiled()
def _in_fixed_frame(functions: Bumps, nodes: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues, the coefficients of the eigenfunctions and the mixing, with no derivative through eigenvectors."""
    products = functions.inner_products(nodes, weights)
    rotation = linalg.eigh(lax.stop_gradient(products))[1][:, ::-1]
    products = linalg.hermitian_part(rotation.T @ products @ rotation)
    floor = epsilon(products.dtype) * lax.stop_gradient(products[0, 0]) + tolerances.limits(products.dtype).tiny ** 0.25
    eigenvalues = jnp.maximum(jnp.diagonal(products), floor)
    return (
        eigenvalues,
        functions.coefficients @ rotation * lax.rsqrt(eigenvalues)[None],
        linalg.add_to_diagonal(products, -eigenvalues),
    )


@compiled()
def _diagonalise(functions: Bumps, nodes: Array, weights: Array) -> tuple[Array, Array]:
    values, vectors = linalg.eigh(functions.inner_products(nodes, weights))
    return jnp.maximum(values[::-1], 0), vectors[:, ::-1]


@compiled("rank")
def _normalised(functions: Bumps, norms: Array, rotation: Array, rank: int) -> Array:
    scales = lax.rsqrt(jnp.where(norms[:rank] > 0, norms[:rank], 1))
    return functions.coefficients @ (rotation[:, :rank] * scales[None])


@compiled()
def _evaluate(model: FiniteRank, x: Array) -> Array:
    values, mixing, roots = model._eigenfunctions(x), model._mixing, jnp.sqrt(model.eigenvalues)
    if mixing is None:
        return values

    def turned(values: Array, roots: Array, change: Array) -> Array:
        gaps = jnp.where(jnp.eye(len(roots), dtype=bool), jnp.inf, roots[None] ** 2 - roots[:, None] ** 2)
        return values + (values * roots[None]) @ (change / gaps) / roots[None]

    return with_derivative_of(lambda values, *_: values, turned)(
        values, lax.stop_gradient(roots), mixing - lax.stop_gradient(mixing)
    )


def _on_window(model: FiniteRank, x: Array) -> Array:
    return model._eigenfunctions(x) * model.window.contains(x)[:, None]


@compiled()
def _intensity(model: FiniteRank, x: Array) -> Array:
    core = model._core(1.0)
    return apply_in_chunks(lambda x: jnp.sum(_times(rows := _on_window(model, x), core) * rows, axis=1), x, 2048)


def _times(rows: Array, core: Array) -> Array:
    return rows * core[None] if core.ndim == 1 else rows @ core


@compiled()
def _kernel(model: FiniteRank, core: Array, x: Array, y: Array) -> Array:
    return _times(_on_window(model, x), core) @ _on_window(model, y).T


@compiled()
def _log_prob(model: FiniteRank, valid: Array, patterns: Pattern) -> Array:
    def of_one(pattern: Pattern) -> Array:
        rows = model._eigenfunctions(pattern.points)
        value = resolved_log_minor((rows * model.eigenvalues[None]) @ rows.T, pattern.mask) - model.log_normalizer()
        value = jnp.where(pattern.size > model.rank, -math.inf, value)
        return nan_unless(valid & is_possible(pattern, model.window), value)

    chunk = max(4096 // max(patterns.points.shape[-2], 1), 1)
    return map_in_chunks(of_one, patterns._flat(), chunk).reshape(patterns.size.shape)
