"""Matrices whose entries are computed when they are needed."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdpp._base import checks, tuning
from jdpp._base.arguments import as_inexact, as_rounded, unboxed
from jdpp._base.buckets import with_rows
from jdpp._base.lanes import map_in_chunks
from jdpp._base.limit import require_dense_fits
from jdpp._base.precision import keep_remainders
from jdpp._base.pytree import assign
from jdpp._base.remainders import LOW_UNIT, Remainder
from jdpp._base.tracing import eagerly_if_known, is_known, unguarded
from jdpp._matrices import coordinates
from jdpp._matrices.dense import Dense
from jdpp._matrices.matrix import Matrix, take_rows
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
        return self.derived(Dense(self.dense()))

    def weighted(self, weights: Array) -> Matrix:
        empty = jnp.zeros((self.n, 0), self.dtype)
        return self.derived(Adjusted(self, weights.astype(jnp.finfo(self.dtype).dtype), empty, empty))

    def minus_product(self, left: Array, right: Array) -> Matrix:
        return self.derived(Adjusted(self, jnp.ones(self.n, jnp.finfo(self.dtype).dtype), left, right.T))


class Gram(Lazy):
    """The matrix kernel(points[i], points[j]), evaluated on demand.

    Args:
        kernel: one of `jdpp.kernels`, or any JAX function of two points. A function is static: define it once, because
            each new function object compiles anew.
        points: (n, d), or (n,) for points on a line. A function that needs booleans, as for `a & b`, gets boolean
            points as they are.
        weights: optional (n,) real qualities; the entries become weights[i] · kernel · weights[j].

    Attributes:
        kernel: the function.
        points: the points, as a JAX array.
        weights: the qualities, or None.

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

    def __init__(
        self, kernel: Callable[[Array, Array], Array], points: ArrayLike, *, weights: ArrayLike | None = None
    ) -> None:
        if isinstance(kernel, type) or not callable(kernel):
            raise TypeError(
                f"kernel must be a function of two points, such as jdpp.kernels.Gaussian(), not {kernel!r}."
            )
        given = unboxed(points)
        points, of_points = as_rounded(given, "points")
        if points.ndim not in (1, 2) or not len(points):
            raise ValueError(f"points must have shape (n, d) or (n,) with n ≥ 1, not {points.shape}.")
        of_weights = None
        if weights is not None:
            weights, of_weights = as_rounded(weights, "weights")
            if weights.shape != points.shape[:1] or jnp.iscomplexobj(weights):
                raise ValueError(f"weights must be {len(points)} real numbers, not {jax.typeof(weights)}.")
        is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(kernel))
        plain = is_leaf and bool(jax.tree.leaves(kernel))
        kernel = jax.tree_util.Partial(kernel) if plain else jax.tree.map(_owned, kernel)
        if getattr(given, "dtype", None) == np.bool_ and _needs_booleans(kernel, points):
            kernel = jax.tree_util.Partial(_on_booleans, kernel)
        assign(self, kernel=kernel, points=points, weights=weights)
        with unguarded(), eagerly_if_known(of_points):
            of_points = jax.device_put(of_points)
        keep_remainders(self, points=of_points, weights=of_weights)
        if not isinstance(kernel, RadialKernel) and self._is_far():
            coordinates.require_insensitive(kernel, self.values_behind("points"), points.dtype)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        assign(self, **upgraded_fields(fields))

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
        return self.points.ndim > 2

    def padded(self, n: int) -> "Gram":
        weights = np.ones(self.n, jnp.finfo(self.points.dtype).dtype) if self.weights is None else self.weights
        weights = jax.device_put(with_rows(weights, n))
        return self.rearranged("points", lambda x: with_rows(x, n, repeat_last=True))._replace(weights=weights)

    def lean(self) -> "Gram":
        is_read = self._low_digits is not None and self._is_far()
        return self._replace(_remainders={"points": self.remainder("points")} if is_read else None)

    def _is_far(self) -> bool:
        """Whether the kernel may notice what the cast took from the points."""
        if self.remainder("points") is None or jnp.iscomplexobj(self.points):
            return False
        lengthscale = self.kernel.lengthscale if isinstance(self.kernel, RadialKernel) else None
        return not is_known(self.points, lengthscale) or coordinates.are_far(self.points, lengthscale)

    @property
    def _low_digits(self) -> Array | None:
        """Of the points, for a kernel of their differences."""
        remainder = self.remainder("points")
        is_usable = remainder is not None and remainder.root is None and isinstance(self.kernel, RadialKernel)
        return remainder.low if remainder and is_usable else None

    @property
    def _places(self) -> Array:
        low = self._low_digits
        return self.points if low is None else jnp.stack([self.points, lax.stop_gradient(low) * LOW_UNIT], axis=1)

    def _entry(self, x: Array, y: Array) -> Array:
        if self._low_digits is not None:
            # The difference of two nearby floats is exact, so the remainders still count in it.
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
        low = None if low is None else lax.stop_gradient(low) * LOW_UNIT
        squared = squared_distances(points, low, lengths, count, harmless if isinstance(kernel, Gaussian) else 0)
        entries = jax.vmap(jax.vmap(kernel.at_squared))(squared).astype(jnp.result_type(self.dtype, squared))
        return entries if self.weights is None else entries * jnp.outer(self.weights, self.weights[:count])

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


def upgraded_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """Those of a `Gram` from a file or a pickle of format 2, which kept the remainder of far points in its own way."""
    kept, lost = {name: value for name, value in fields.items() if name != "_remainder"}, fields.get("_remainder")
    if lost is None:
        return kept
    return kept | {"_remainders": {"points": Remainder(jax.device_put(np.asarray(lost) / LOW_UNIT))}}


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
    return as_inexact(leaf, "kernel") if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fc" else leaf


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
