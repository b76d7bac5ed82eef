"""The orthogonal polynomial ensemble of a product of Jacobi weights, and quadrature with its points."""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import xlog1py
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jdpp._base import tolerances, tuning
from jdpp._base.arguments import as_count, as_points, as_real
from jdpp._base.batching import map_in_chunks
from jdpp._base.errors import InvalidKernelError, Status
from jdpp._base.pytree import assign, static, unchecked
from jdpp._base.tracing import compiled, is_concrete, nan_unless, precise, unguarded
from jdpp._numerics import linalg
from jdpp.continuous._bases.jacobi import log_mass, lowest_degrees, polynomials
from jdpp.continuous._model import Model
from jdpp.continuous._pattern import Pattern, is_possible
from jdpp.continuous._sample import sample
from jdpp.continuous._sampler import Sampler
from jdpp.continuous._samplers.jacobi import Axis, jacobi_sampler
from jdpp.continuous._windows.window import Box, Window


class JacobiEnsemble(Model):
    """`size` points in [-1, 1]^dim: the projection on the first `size` orthonormal polynomials φ of a weight w.

    The weight is Π (1 - xᵢ)ᵃ (1 + xᵢ)ᵇ, and K(x, y) = √(w(x) w(y)) Σ φ(x) φ(y). The polynomials are products of one for
    each coordinate, ordered by their largest degree (Bardenet and Hardy: Monte Carlo with determinantal point
    processes). A draw costs O(size³ log size), or O(size²) on a line.

    Args:
        size: the number of points.
        dim: any number of dimensions.
        a: above -1; one number, or one for each coordinate. It is static.
        b: likewise.

    Attributes:
        window: the cube.

    Raises:
        InvalidKernelError: if an exponent is not above -1.

    Example:
        >>> from jdpp.continuous import JacobiEnsemble
        >>> round(float(JacobiEnsemble(4, 2).intensity([0.0, 1.0])), 6)
        1.0
    """

    window: Box
    size: int = static()
    a: tuple[float, ...] = static()
    b: tuple[float, ...] = static()

    @unguarded()
    def __init__(self, size: int, dim: int, a: ArrayLike = 0.0, b: ArrayLike = 0.0) -> None:
        size, dim = as_count(size, "size", 1), as_count(dim, "dim", 1)
        with jax.ensure_compile_time_eval():
            # Not the constructor, which stops at three dimensions.
            window = unchecked(Box, low=-jnp.ones(dim), high=jnp.ones(dim))
        assign(self, window=window, size=size, a=_exponents(a, "a", dim), b=_exponents(b, "b", dim))

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return len(self.a)

    def intensity(self, x: ArrayLike) -> Float[Array, "..."]:
        """The expected number of points per unit volume at each x, which is zero outside the cube."""
        x = as_points(x, self.dim, "x")
        return jnp.sum(_functions(self, x.reshape(-1, self.dim)) ** 2, axis=1).reshape(x.shape[:-1])

    @precise
    def correlation_kernel(self, x: ArrayLike, y: ArrayLike) -> Float[Array, "..."]:
        """K(x, y) for all pairs. It is zero outside the cube."""
        return self._all_pairs(lambda x, y: _functions(self, x) @ _functions(self, y).T, x, y)

    def likelihood_kernel(self, x: ArrayLike, y: ArrayLike, window: Window | None = None) -> NoReturn:
        """There is none."""
        raise InvalidKernelError("A projection has no likelihood kernel. Use correlation_kernel or log_prob.")

    def expected_size(self, window: Window | None = None) -> Float[Array, ""]:
        """`size`."""
        return jnp.asarray(self.size, self._window(window).low.dtype)

    def log_density(self, patterns: Pattern, window: Window) -> Array:
        return _log_prob(self, patterns)

    def make_sampler(self, window: Window, max_size: int | None, max_tries: int) -> Sampler:
        return jacobi_sampler(window, max_tries, self.size, max_size or self.size, self._axes)

    @property
    def _axes(self) -> tuple[Axis, ...]:
        counts = lowest_degrees(self.size, self.dim).max(axis=0) + 1
        return tuple(map(Axis, counts.tolist(), self.a, self.b))

    def _window(self, window: Window | None) -> Window:
        if window is not None and window is not self.window:
            is_box = isinstance(super()._window(window), Box) and is_concrete(window)
            if not (is_box and np.all(np.asarray(window.low) == -1) and np.all(np.asarray(window.high) == 1)):
                raise ValueError(f"A JacobiEnsemble lives on [-1, 1]^{self.dim}, not on {window}. Leave window out.")
        return self.window

    def _products(self, points: Array, weighted: bool) -> Array:
        """As (points, size): φ √w, or if not `weighted` φ / φ₀."""
        degrees, rows = lowest_degrees(self.size, self.dim), jnp.ones((), points.dtype)
        for x, own, (count, a, b) in zip(points.T, degrees.T, self._axes, strict=True):
            first = jnp.exp((xlog1py(a, -x) + xlog1py(b, x) - log_mass(a, b)) / 2) if weighted else jnp.ones_like(x)
            rows *= polynomials(x, first, count, a, b)[own]
        return rows.T


def _exponents(value: Any, name: str, dim: int) -> tuple[float, ...]:
    if not is_concrete(as_real(value, name, (), (dim,))):
        raise TypeError(f"{name} is static, so it cannot be traced. Build the JacobiEnsemble outside jit.")
    exponents = np.broadcast_to(np.asarray(value, float), dim)
    if not np.all((exponents > -1) & (exponents < np.inf)):
        raise InvalidKernelError(f"{name} must be finite and above -1, or the weight has no integral, not {value}.")
    return tuple(exponents.tolist())


@compiled()
def _functions(model: JacobiEnsemble, points: Array) -> Array:
    outside = jnp.any(jnp.abs(points) > 1, axis=1, keepdims=True)
    # A draw can round to an end where the weight is infinite.
    edge = 1 - tolerances.epsilon(points.dtype) / 2
    return jnp.where(outside, 0, model._products(jnp.clip(points, -edge, edge), weighted=True))


@compiled()
def _log_prob(model: JacobiEnsemble, patterns: Pattern) -> Array:
    def of_one(pattern: Pattern) -> Array:
        value = jnp.full((), -jnp.inf, pattern.points.dtype)
        if len(pattern.points) >= model.size:
            log_modulus = linalg.slogdet(_functions(model, pattern.points[: model.size]))[1]
            value = jnp.where(pattern.size == model.size, 2 * log_modulus, value)
        window = jax.tree.map(lambda corner: corner.astype(value.dtype), model.window)
        return nan_unless(is_possible(pattern, window), value)

    chunk = max(tuning.ENTRIES_AT_ONCE // model.size**2, 1)
    return map_in_chunks(of_one, patterns._flat(), chunk).reshape(patterns.size.shape)


def integrate(
    key: PRNGKeyArray,
    f: Callable[[Array], ArrayLike],
    model: JacobiEnsemble,
    *,
    shape: int | tuple[int, ...] = (),
    method: str = "bardenet_hardy",
) -> Array:
    """Unbiased estimates of ∫ f(x) w(x) dx over the cube, each from one draw of the model, whose weight is w.

    "bardenet_hardy" is Σ f(xᵢ) / Σⱼ φⱼ(xᵢ)². For a smooth f that vanishes near the boundary, its error falls like
    size^-(1 + 1/dim)/2. "ermakov_zolotukhin" integrates the combination of the polynomials φ that interpolates f. It is
    exact on their span, and its variance is ∫ w times the squared norm of the rest of f. It is far better for a very
    smooth f, but its errors have heavy tails. The cost is that of the draws, and `size` values of f for each.

    Args:
        key: a JAX key. The points are those of `sample(key, model, shape=shape)`.
        f: a JAX function of one point of shape (dim,). It may return an array.
        model: a `JacobiEnsemble`.
        shape: the batch shape of independent estimates.
        method: "bardenet_hardy" or "ermakov_zolotukhin".

    Returns:
        An array of shape (*shape, *f's shape), differentiable in what f closes over.

    Raises:
        ValueError: for an unknown method, or if f is not finite at a point. Under a trace the estimate is then not.

    Example:
        >>> import jax
        >>> from jdpp.continuous import JacobiEnsemble, integrate
        >>> key, model = jax.random.key(0), JacobiEnsemble(3, 1)
        >>> round(float(integrate(key, lambda x: x[0] ** 2, model, method="ermakov_zolotukhin")), 4)
        0.6667
    """
    if not isinstance(model, JacobiEnsemble):
        raise TypeError(f"model must be a jdpp.continuous.JacobiEnsemble, not {type(model).__name__}.")
    if not callable(f):
        raise TypeError(f"f must be a function of one point, not {type(f).__name__}.")
    if method not in ("bardenet_hardy", "ermakov_zolotukhin"):
        raise ValueError(f'method must be "bardenet_hardy" or "ermakov_zolotukhin", not {method!r}.')
    draws = sample(key, model, shape=shape)
    points = draws.points.reshape(-1, model.dim)
    values = jax.vmap(lambda point: jnp.asarray(f(point)))(points)
    if is_concrete(values) and not (finite := np.isfinite(values)).all():
        row = np.argwhere(~finite)[0, 0]
        raise ValueError(f"f is {values[row]} at {points[row]}. It must be finite on the cube, its boundary included.")
    return _estimates(model, draws, values, method)


@compiled("method")
def _estimates(model: JacobiEnsemble, draws: Pattern, values: Array, method: str) -> Array:
    def weights_of(draw: Pattern) -> Array:
        rows = model._products(draw.points, weighted=False)
        weights = 1 / jnp.sum(rows**2, axis=1)
        if method == "ermakov_zolotukhin":
            scales = jnp.sqrt(weights)
            weights = scales * linalg.solve((rows * scales[:, None]).T, jnp.zeros_like(scales).at[0].set(1))
        return nan_unless(draw.status == Status.OK, weights * math.exp(sum(map(log_mass, model.a, model.b))))

    weights = map_in_chunks(weights_of, draws._flat(), max(tuning.ENTRIES_AT_ONCE // model.size**2, 1))
    dtype = np.promote_types(weights.dtype, values.dtype) if values.dtype.kind in "fc" else weights.dtype
    values = values.reshape(*weights.shape, *values.shape[1:]).astype(dtype)
    sums = lax.dot_general(weights.astype(dtype), values, (((1,), (1,)), ((0,), (0,))))
    return sums.reshape(draws.shape + sums.shape[1:])
