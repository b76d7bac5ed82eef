"""Matrices whose entries are computed when they are needed."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdpp._base import checks, tolerances, tuning
from jdpp._base.arguments import as_inexact, as_numbers, rounded, unboxed, without_wrapping
from jdpp._base.batching import map_in_chunks
from jdpp._base.buckets import with_rows
from jdpp._base.coordinates import long_integers, rounded_away
from jdpp._base.labels import require_aligned
from jdpp._base.limit import require_dense_fits
from jdpp._base.precision import assign_rounded
from jdpp._base.pytree import as_pytree, assign, static
from jdpp._base.tracing import is_concrete, nan_unless, unguarded
from jdpp._matrices import coordinates
from jdpp._matrices.dense import Dense
from jdpp._matrices.matrix import Matrix, take_rows
from jdpp._numerics import determinants
from jdpp._numerics.determinants import Determinant
from jdpp._numerics.distances import squared_distances
from jdpp.kernels import Gaussian, RadialKernel

# The Gaussian kernel has no kink, so a squared distance may come from terms of up to this many squared length scales.
# Entries then err by about 2ε.
HARMLESS_SQUARES = 8
# From this many coordinates, all distances between points are faster by a matrix product.
PRODUCT_DIMENSION = 8


class Lazy(Matrix):
    """A matrix known through `block` and `diagonal`."""

    def times(self, columns: Array) -> Array:
        row_times = jax.checkpoint(lambda item: self.row(item) @ columns)
        return map_in_chunks(row_times, jnp.arange(self.n), max(tuning.ENTRIES_AT_ONCE // self.n, 1))

    def dense(self) -> Array:
        require_dense_fits(self.n, self.n, self.dtype)
        return map_in_chunks(self.row, jnp.arange(self.n), max(tuning.ENTRIES_AT_ONCE // self.n, 1))

    def explicit(self) -> Dense:
        return self.inherit_precision(Dense(self.dense()))

    def weighted(self, weights: Array) -> Matrix:
        empty = jnp.zeros((self.n, 0), self.dtype)
        return self.inherit_precision(Adjusted(self, weights.astype(jnp.finfo(self.dtype).dtype), empty, empty))

    def minus_product(self, left: Array, right: Array) -> Matrix:
        return self.inherit_precision(Adjusted(self, jnp.ones(self.n, jnp.finfo(self.dtype).dtype), left, right.T))


class Gram(Lazy):
    """The matrix kernel(points[i], points[j]), evaluated on demand.

    Args:
        kernel: one of `jdpp.kernels`, or any JAX function of two points. A function is static: define it once, because
            each new function object compiles anew.
        points: (n, d), or (n,) for points on a line. A function that needs booleans, as for `a & b`, gets boolean
            points as they are.
        weights: optional (n,) real qualities; the entries become weights[i] · kernel · weights[j].
        low_bits: the rounding error of `points`, which `dataclasses.replace` passes on. Leave it out.

    Attributes:
        kernel: the function.
        points: the points, as a JAX array.
        weights: the qualities, or None.
        low_bits: the rounding error of integer points, or of points far from the origin. Otherwise it is None.

    Raises:
        TypeError: if `kernel` cannot be called, or is a class and not an instance.
        ValueError: if `points` or `weights` has another shape.

    >>> import jdpp
    >>> jdpp.as_dense(jdpp.Gram(lambda x, y: x * y, [1.0, 2.0])).tolist()
    [[1.0, 2.0], [2.0, 4.0]]
    """

    kernel: Callable[[Array, Array], Array]
    points: Array
    weights: Array | None
    low_bits: Array | None
    # Without it, a stack of points on a line would pass for one cloud.
    _is_on_line: bool = static(default=False, init=False)

    def __init__(
        self,
        kernel: Callable[[Array, Array], Array],
        points: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        low_bits: Array | None = None,
    ) -> None:
        require_aligned(points=points, weights=weights)
        if isinstance(kernel, type) or not callable(kernel):
            raise TypeError(
                f"kernel must be a function of two points, such as jdpp.kernels.Gaussian(), not {kernel!r}."
            )
        given = unboxed(points)
        cloud, qualities = as_numbers(given, "points"), None if weights is None else as_numbers(weights, "weights")
        if cloud.ndim not in (1, 2) or not len(cloud):
            raise ValueError(f"points must have shape (n, d) or (n,) with n ≥ 1, not {cloud.shape}.")
        if qualities is not None and (qualities.shape != cloud.shape[:1] or jnp.iscomplexobj(qualities)):
            raise ValueError(f"weights must be {len(cloud)} real numbers, not {jax.typeof(qualities)}.")
        assign_rounded(self, points=cloud, weights=qualities)
        kernel = jax.tree.map(_owned, as_pytree(kernel))
        if getattr(given, "dtype", None) == np.bool_ and _needs_booleans(kernel, self.points):
            kernel = jax.tree_util.Partial(_on_booleans, kernel)
        is_on_line = cloud.ndim == 1 and not isinstance(kernel, RadialKernel)
        assign(self, kernel=kernel, low_bits=low_bits, _is_on_line=is_on_line)
        assign(self, **vars(self._resolving(cloud if (integers := long_integers(given)) is None else integers)))

    @unguarded()
    def _resolving(self, exact: Any, always: bool = False) -> "Gram":
        """With the low bits of the `exact` points if the kernel may notice them, or a refusal if it cannot use them."""
        are_integers, lengthscale = exact.dtype.kind in "iu", getattr(self.kernel, "lengthscale", None)
        if (not are_integers and self.float64_values("points") is None) or jnp.iscomplexobj(self.points):
            return self
        lengthscale = lengthscale if isinstance(self.kernel, RadialKernel) and is_concrete(lengthscale) else None
        if not isinstance(self.kernel, RadialKernel):
            if not is_concrete(self.points):
                # Nothing under a trace can tell whether the function notices.
                return self._replace(points=nan_unless(~jnp.any(rounded_away(exact, self.points)), self.points))
            if coordinates.are_far(self.points, None):
                coordinates.require_insensitive(self.kernel, exact, self.points.dtype)
            return self
        if not (always or are_integers or coordinates.are_far(self.points, lengthscale)):
            return self
        low = rounded_away(exact, self.points, float)
        if are_integers and is_concrete(low) and lengthscale is not None:
            coordinates.require_room(low, self.points.dtype, lengthscale)
        return self._replace(low_bits=rounded(low, self.points.dtype)[0])

    def traceable(self) -> "Gram":
        """A traced length scale may be any, so no points are near enough to do without their low bits."""
        is_open = isinstance(self.kernel, RadialKernel) and not is_concrete(self.kernel.lengthscale)
        return self._resolving(self.given_values("points"), always=True) if is_open and self.low_bits is None else self

    def restored(self) -> "Gram":
        return self._resolving(self.given_values("points"))

    def widened(self, wide: "Gram") -> "Gram":
        if self.float64_values("points") is not None or (low := self._low_digits) is None:
            return wide
        return wide._replace(points=wide.points + low.astype(wide.points.dtype))

    @property
    def n(self) -> int:
        """Number of rows and columns."""
        return len(self.points)

    @property
    def dtype(self) -> np.dtype:
        """Type of the entries."""
        return jax.eval_shape(Gram.diagonal, self).dtype

    @property
    def is_stacked(self) -> bool:
        has_stacked_scale = isinstance(self.kernel, RadialKernel) and jnp.ndim(self.kernel.scale) > 0
        return self.points.ndim > (1 if self._is_on_line else 2) or (has_stacked_scale and self.points.ndim > 1)

    def padded(self, n: int) -> "Gram":
        weights = np.ones(self.n, jnp.finfo(self.points.dtype).dtype) if self.weights is None else self.weights
        weights = jax.device_put(with_rows(weights, n))
        return self.with_points(lambda x: with_rows(x, n, repeat_last=True))._replace(weights=weights)

    def with_points(self, change: Callable[[Array], Array]) -> "Gram":
        """With the points, and their low bits, rearranged."""
        low = self.low_bits if self._has_low_bits else None
        return self._replace(points=change(self.points), low_bits=None if low is None else change(low))

    @property
    def _has_low_bits(self) -> bool:
        """Only a kernel of differences can use them, and the points or the kernel may have been replaced."""
        return isinstance(self.kernel, RadialKernel) and getattr(self.low_bits, "shape", None) == self.points.shape

    @property
    def _low_digits(self) -> Array | None:
        """Within the last place of each point, so that those of other points are harmless."""
        if self.low_bits is None or not self._has_low_bits:
            return None
        bound = lax.stop_gradient(jnp.abs(self.points)) * (tolerances.epsilon(self.points.dtype) / 2)
        return jnp.clip(lax.stop_gradient(self.low_bits).astype(bound.dtype), -bound, bound)

    @property
    def _places(self) -> Array:
        low = self._low_digits
        return self.points if low is None else jnp.stack([self.points, low], axis=1)

    def _entry(self, x: Array, y: Array) -> Array:
        if self._has_low_bits:
            # The difference of two nearby floats is exact, so the low bits still count in it.
            x, y = (x[0] - y[0]) + (x[1] - y[1]), jnp.zeros_like(y[0])
        value = jnp.asarray(self.kernel(x, y))
        if value.size != 1:
            raise ValueError(f"kernel must return one number for two points, not shape {value.shape}.")
        return value.reshape(()).astype(jnp.result_type(value, jnp.finfo(x.dtype).dtype))

    def diagonal(self) -> Array:
        diagonal = jax.vmap(self._entry)(self._places, self._places)
        return diagonal if self.weights is None else diagonal * self.weights**2

    def block(self, rows: Array, columns: Array) -> Array:
        pairwise = jax.vmap(jax.vmap(self._entry, (None, 0)), (0, None))
        block = pairwise(take_rows(self._places, rows), take_rows(self._places, columns))
        if self.weights is None:
            return block
        return block * jnp.outer(take_rows(self.weights, rows), take_rows(self.weights, columns))

    def dense(self) -> Array:
        return self.leading_columns(self.n)

    def leading_columns(self, count: int, harmless: float = HARMLESS_SQUARES) -> Array:
        require_dense_fits(self.n, count, self.dtype)
        kernel, points, low = self.kernel, self.points, self._low_digits
        is_wide = points.ndim == 2 and points.shape[1] >= PRODUCT_DIMENSION and not jnp.iscomplexobj(points)
        if not (is_wide and isinstance(kernel, RadialKernel)):
            chunk = max(tuning.ENTRIES_AT_ONCE // count, 1)
            return map_in_chunks(lambda item: self.row(item, count), jnp.arange(self.n), chunk)
        lengths = jnp.broadcast_to(jnp.asarray(kernel.lengthscale, points.dtype), points.shape[1:])
        squared = squared_distances(points, low, lengths, count, harmless if isinstance(kernel, Gaussian) else 0)
        entries = jax.vmap(jax.vmap(kernel.at_squared))(squared).astype(jnp.result_type(self.dtype, squared))
        return entries if self.weights is None else entries * jnp.outer(self.weights, self.weights[:count])

    def minor(self, indices: Array) -> Determinant:
        if self.is_semi_definite() is None or not determinants.tells_zeros(self.points.dtype, self.precision):
            return super().minor(indices)
        # These kernels are strictly definite, so only copies and zero rows make a minor vanish.
        keep, block = indices < self.n, self.block(indices, indices)
        minor = determinants.minor(block, keep, determinants.entry_magnitude(block))
        places = take_rows(self._places, indices).reshape(len(indices), math.prod(self._places.shape[1:]))
        are_copies = jnp.tril(jnp.all(places[:, None] == places[None, :], axis=2), -1)
        is_singular = jnp.any(keep & (jnp.any(are_copies, axis=1) | (jnp.diagonal(block) == 0)))
        return minor._replace(is_unresolved=minor.is_zero & ~is_singular)

    def is_semi_definite(self) -> Array | None:
        return self.kernel.is_semi_definite() if isinstance(self.kernel, RadialKernel) else None

    def row(self, item: Array, count: int | None = None) -> Array:
        row = jax.vmap(self._entry, (None, 0))(take_rows(self._places, item), self._places[:count])
        return row if self.weights is None else row * (self.weights[:count] * take_rows(self.weights, item))

    def weighted(self, weights: Array) -> Matrix:
        weights = weights.astype(jnp.finfo(self.dtype).dtype)
        return self._replace(weights=weights if self.weights is None else weights * self.weights)

    def finite_checks(self, name: str) -> Iterator[checks.Check]:
        yield checks.finite(self.points, f"The array of points of {name}")
        yield checks.finite(self.diagonal(), f"The diagonal of {name}")


def _needs_booleans(kernel: Callable[[Array, Array], Array], points: Array) -> bool:
    """A function that takes numbers gets 0 and 1: on booleans its `a @ b` would not count, and nothing would tell."""
    try:
        jax.eval_shape(kernel, *[jax.ShapeDtypeStruct(points.shape[1:], points.dtype)] * 2)
    except (TypeError, ValueError, AssertionError):
        return True
    return False


def _on_booleans(kernel: Callable[[Array, Array], Array], x: Array, y: Array) -> Array:
    return kernel(x != 0, y != 0)


def _owned(leaf: Any) -> Any:
    """A copy of a NumPy array among a kernel's parameters, in the type that it would have on a device."""
    if not isinstance(leaf, np.ndarray) or leaf.dtype.kind not in "fciu":
        return leaf
    return as_inexact(leaf, "kernel") if leaf.dtype.kind in "fc" else without_wrapping(leaf, "A parameter of kernel")


class Adjusted(Lazy):
    """diag(weights) base diag(weights) - left rightᵀ: what conditioning makes of a lazy matrix."""

    base: Matrix
    weights: Array
    left: Array
    right: Array

    @property
    def n(self) -> int:
        return self.base.n

    @property
    def dtype(self) -> np.dtype:
        return self.left.dtype

    @property
    def is_stacked(self) -> bool:
        return self.weights.ndim > 1

    def diagonal(self) -> Array:
        return self.base.diagonal() * self.weights**2 - jnp.sum(self.left * self.right, axis=1)

    def block(self, rows: Array, columns: Array) -> Array:
        weights = jnp.outer(take_rows(self.weights, rows), take_rows(self.weights, columns))
        update = take_rows(self.left, rows) @ take_rows(self.right, columns).T
        return self.base.block(rows, columns) * weights - update

    def row(self, item: Array) -> Array:
        weights = self.weights * take_rows(self.weights, item)
        return self.base.row(item) * weights - self.right @ take_rows(self.left, item)

    def finite_checks(self, name: str) -> Iterator[checks.Check]:
        yield from self.base.finite_checks(name)
        yield checks.finite(self.diagonal(), f"The diagonal of {name}")
