"""What every continuous model offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base import tolerances, widening
from jdpp._base.arguments import as_points
from jdpp._base.compilation import platforms
from jdpp._base.errors import PrecisionError, precision_advice
from jdpp._base.pytree import Pytree
from jdpp._base.tracing import is_concrete, nan_unless, precise
from jdpp._numerics import linalg
from jdpp._numerics.whitening import inverse_diagonal_bound
from jdpp.continuous._pattern import Pattern, as_patterns, check_patterns
from jdpp.continuous._sampler import Sampler
from jdpp.continuous._windows.window import Window, require_window


class Model(Pytree, ABC):
    """A determinantal process in 1 to 3 dimensions, with kernels per unit volume.

    A kernel takes x and y of shapes (..., dim) and returns its value for all pairs, with the batch axes of x
    first: a number for two points, a matrix for two lists of points.

    Every model has `intensity`, `correlation_kernel`, `likelihood_kernel`, `pair_correlation`, `expected_size` and
    `log_prob`.
    """

    if TYPE_CHECKING:

        @property
        def dim(self) -> int: ...

    @abstractmethod
    def intensity(self, x: ArrayLike) -> Float[Array, "..."]:
        """The expected number of points per unit volume at each x, K(x, x)."""

    @abstractmethod
    def correlation_kernel(self, x: ArrayLike, y: ArrayLike) -> Float[Array, "..."]:
        """K(x, y). The joint intensity of any n points is det K(xᵢ, xⱼ)."""

    @abstractmethod
    def likelihood_kernel(self, x: ArrayLike, y: ArrayLike, window: Window | None = None) -> Array:
        """L(x, y) for the process seen in `window`: the kernel of the operator K (I - K)⁻¹ there."""

    @abstractmethod
    def expected_size(self, window: Window | None = None) -> Float[Array, ""]:
        """The expected number of points in `window`."""

    def pair_correlation(self, x: ArrayLike, y: ArrayLike) -> Float[Array, "..."]:
        """1 - K(x, y)² / K(x, x) K(y, y): how often the pair occurs, relative to independent points."""
        scale = jnp.tensordot(self.intensity(x) ** 0.5, self.intensity(y) ** 0.5, axes=0, precision="highest")
        return 1 - (self.correlation_kernel(x, y) / jnp.where(scale > 0, scale, 1)) ** 2

    def log_prob(self, points: Any, window: Window | None = None, **options: Any) -> Float[Array, "..."]:
        """The same as `jdpp.continuous.log_prob(model, points, window)`."""
        window = self._window(window)
        patterns = as_patterns(points, self.dim)
        if is_concrete(patterns, window):
            check_patterns(patterns, window)
        values = self.log_density(patterns, window, **options)
        if not is_concrete(values):
            return nan_unless(values != jnp.inf, values)
        if not np.isposinf(values).any():
            return values
        if "tpu" in platforms(values):
            raise PrecisionError(f"Two points are too close for {values.dtype}.{precision_advice(values.dtype)}")
        with widening.float64():
            model, window, patterns = widening.widened((self, window, as_patterns(points, self.dim)))
            if np.isposinf(values := model.log_density(patterns, window, **options)).any():
                raise PrecisionError("Two points are too close for float64, or for the error that was accepted.")
            return widening.cast_down(values)

    @abstractmethod
    def log_density(self, patterns: Pattern, window: Window) -> Array:
        """What `log_prob` returns, for converted patterns, or +inf where float32 cannot tell. Keywords are options."""

    @abstractmethod
    def make_sampler(self, window: Window, max_size: int | None, max_tries: int) -> Sampler:
        """What `prepare` returns, for checked arguments. Further keywords are its options."""

    def _window(self, window: Window | None) -> Window:
        if require_window(window).dim != self.dim:
            raise ValueError(
                f"The model is in {self.dim} dimensions and the window in {require_window(window).dim}. "
                "A stationary model takes its dimension as dim=."
            )
        return require_window(window)

    def _all_pairs(self, matrix: Callable[[Array, Array], Array], x: ArrayLike, y: ArrayLike) -> Array:
        """`matrix` of two lists of points, for points with any batch axes."""
        x, y = as_points(x, self.dim, "x"), as_points(y, self.dim, "y")
        return matrix(x.reshape(-1, self.dim), y.reshape(-1, self.dim)).reshape(x.shape[:-1] + y.shape[:-1])


def as_model(model: Any) -> Model:
    """`model`, if it is one."""
    if not isinstance(model, Model):
        hint = " Pass its .model." * hasattr(model, "history")
        raise TypeError(
            f"model must be a continuous model such as jdpp.continuous.Gaussian(100, 0.05), "
            f"not {type(model).__name__}.{hint}"
        )
    return model


def window_of(model: Model, window: Window | None) -> Window:
    """`window` if it suits the model, or else the model's own."""
    return model._window(window)


def log_prob(model: Model, points: Any, window: Window | None = None, **options: Any) -> Float[Array, "..."]:
    """The log-density of seeing exactly these points in the window: log det L(xᵢ, xⱼ) - log det(I + L).

    This is the Janossy density per unit volume, so a Poisson process would give n log ρ - ρ |window|, and values from
    different models compare.

    Args:
        model: a stationary or a fitted model.
        points: an array (..., n, dim), a list of arrays of unequal length, or a `Pattern`. A point that is repeated or
            outside the window is an error, or gives NaN under a trace. Points that are too close for float32 are
            scored in float64, or under a trace give NaN.
        window: where the points were observed. A fitted model defaults to its own.
        **options: for a stationary or an `Inhomogeneous` model, `atol` is the error in nats that you accept. By default
            it is 0.005, plus 1e-5 a point for the Gaussian family and 1e-4 a point for the others. `num_frequencies`
            fixes the number of frequencies on each tile of the window, and makes the default `atol` 200 times as large.
            For a stationary model, `method="periodic"` joins opposite sides of the window's enclosing box; "auto" and
            "exact" do not.

    Returns:
        One log-density for each pattern, differentiable in the model and the points.

    Raises:
        ValueError: for a point that is repeated, not finite or outside the window.
        LimitError: if the likelihood cannot be computed to that error. Under a trace the result is then NaN.

    Cost:
        It is linear in the points for a stationary or an `Inhomogeneous` model, and cubic otherwise.

    >>> from jdpp.continuous import Box, Gaussian, log_prob
    >>> model, window = Gaussian(3, 0.15, dim=1), Box(0, 1)
    >>> spread, close = log_prob(model, [[0.2, 0.7], [0.2, 0.21]], window)
    >>> bool(spread > close + 4)
    True
    """
    return as_model(model).log_prob(points, window, **options)


@jax.custom_jvp
def log_det(matrix: Array) -> Array:
    """Log-determinant of a positive definite matrix; NaN for any other."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(linalg.cholesky(matrix))))


@log_det.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # One inverse is much cheaper, to run and to compile, than the derivative of the factorisation.
    factor = linalg.cholesky(primals[0])
    half = linalg.solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
    return 2 * jnp.sum(jnp.log(jnp.diagonal(factor))), jnp.sum(linalg.gram(half) * tangents[0])


def log_minor(matrix: Array, mask: Array) -> Array:
    """log det of a kernel matrix on the mask; -inf where it is singular to working precision."""
    value = log_det(linalg.pad_with_identity(matrix, mask)) if len(mask) else jnp.zeros((), matrix.dtype)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def resolved_log_minor(matrix: Array, mask: Array) -> Array:
    """`log_minor`, with +inf where float32 cannot resolve it, as for two close points."""
    kept = jax.lax.stop_gradient(linalg.pad_with_identity(matrix, mask))
    of_inverse = inverse_diagonal_bound(linalg.cholesky(kept).T[::-1, ::-1])[::-1]
    error = tolerances.epsilon(kept.dtype) * linalg.norm(jnp.diagonal(kept) * of_inverse)
    unresolved = jnp.inf if kept.dtype == jnp.float32 else -jnp.inf
    return jnp.where(error < tolerances.LOST_MASS, log_minor(matrix, mask), unresolved)
