"""Point patterns of any size in arrays of one shape, and the checks on them."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jdpp._base import tuning
from jdpp._base.arguments import as_points, as_real
from jdpp._base.batching import map_in_chunks
from jdpp._base.errors import LimitError, PrecisionError, Status
from jdpp._base.pytree import Pytree
from jdpp._base.tracing import compiled, is_concrete
from jdpp.continuous._windows.window import Window, common_dtype


class Pattern(Pytree):
    """One point pattern or a batch of them, padded to one length.

    Make one with `from_lists`, and read it with `to_list`. After a traced call, `check` raises any failure.

    Attributes:
        points: the first `size` rows are the points, and the rest are zero.
        size: the number of points.
        status: a `Status`. A draw that failed under a trace is empty and its status is not 0.
        mask: which rows of `points` are points.
        shape: the batch shape.

    >>> from jdpp.continuous import Pattern
    >>> batch = Pattern.from_lists([[[0.1, 0.2], [0.5, 0.5]], []])
    >>> batch.points.shape, batch.size.tolist(), batch[0].to_list().shape
    ((2, 2, 2), [2, 0], (2, 2))
    """

    points: Float[Array, "*batch max_size dim"]
    size: Int[Array, " *batch"]
    status: Int[Array, " *batch"]

    @classmethod
    def from_lists(cls, patterns: Sequence[Any], dim: int | None = None) -> Self:
        """A batch from one array (size, dim) for each pattern. `dim` is needed only if all are empty."""
        arrays = [as_real(points, f"Pattern {index}") for index, points in enumerate(patterns)]
        shapes = [array.shape for array in arrays if array.size or array.ndim == 2]
        if not arrays or (dim is None and not shapes):
            raise ValueError("Pass at least one pattern, and dim= if none of them has a point.")
        dim = dim or (shapes[0][-1] if len(shapes[0]) > 1 else 1)
        for index, array in enumerate(arrays):
            if array.size and array.shape[1:] not in ([(dim,)] if dim > 1 else [(), (1,)]):
                raise ValueError(f"Pattern {index} must have shape (size, {dim}), not {array.shape}.")
        sizes = np.array([array.size // dim for array in arrays], np.int32)
        dtype = common_dtype([array for array in arrays if array.size] or arrays)
        # NumPy pads concrete values without compiling once for each size.
        xp: Any = np if is_concrete(arrays) else jnp
        rows = [xp.asarray(array, dtype).reshape(-1, dim) for array in arrays]
        points = xp.stack([xp.pad(row, [(0, sizes.max() - len(row)), (0, 0)]) for row in rows])
        with jax.ensure_compile_time_eval():
            return cls(jnp.asarray(points), jnp.asarray(sizes), jnp.asarray(0 * sizes))

    @property
    def mask(self) -> Bool[Array, "*batch max_size"]:
        """Which rows of `points` are points."""
        slots = jax.lax.broadcasted_iota(jnp.int32, self.points.shape[:-1], self.size.ndim)
        return slots < self.size[..., None]

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.points.shape[:-2]

    def __len__(self) -> int:
        """The first axis of a batch, or the number of points of one pattern."""
        return self.shape[0] if self.shape else len(np.asarray(self))

    def __iter__(self) -> Iterator[Any]:
        """Over the first axis of a batch, or over the points of one pattern."""
        return (self[index] for index in range(len(self))) if self.shape else iter(np.asarray(self))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """The points of one pattern, without padding. It checks first."""
        if self.shape:
            raise TypeError(f"A batch of shape {self.shape} is not one array. Use .to_list(), or .points and .mask.")
        if not is_concrete(self):
            raise TypeError("The size of a traced pattern is not known. Use .size, .points and .mask.")
        return np.array(self.to_list(), dtype, copy=copy)

    def __getitem__(self, index: Any) -> Self:
        """Part of a batch."""
        if not self.shape and isinstance(index, int | np.integer):
            raise TypeError("One pattern has no batch axis to index. For its points use np.asarray(pattern).")
        if isinstance(index, int | np.integer) and not -len(self) <= index < len(self):
            raise IndexError(f"There is no pattern {index} in a batch of {len(self)}.")
        positions = jnp.arange(self.size.size).reshape(self.size.shape)[index]
        return jax.tree.map(lambda leaf: leaf[positions], self._flat())

    def check(self) -> Self:
        """Raise the error of the first draw that failed, if any did."""
        failures = np.asarray(self.status)[np.asarray(self.status) != Status.OK]
        if failures.size:
            raise _error(Status(int(failures[0])))
        return self

    def to_list(self) -> Any:
        """A NumPy array (size, dim) for one pattern, or nested lists of them for a batch. It checks first."""

        def unpad(points: np.ndarray, size: np.ndarray) -> Any:
            return [unpad(*pair) for pair in zip(points, size, strict=True)] if size.ndim else points[:size]

        return unpad(np.asarray(self.check().points), np.asarray(self.size))

    def trimmed(self) -> Self:
        """Concrete patterns with little padding, at a width that similar sizes share."""
        if not is_concrete(self):
            return self
        width = 16 * -(-int(np.max(np.asarray(self.size), initial=1)) // 16)
        points = np.asarray(self.points)[..., :width, :]
        padding = [(0, 0)] * len(self.shape) + [(0, width - points.shape[-2]), (0, 0)]
        return self._replace(points=jax.device_put(np.pad(points, padding)))

    def _flat(self) -> Self:
        shape = (self.size.size, *self.points.shape[-2:])
        return type(self)(self.points.reshape(shape), self.size.ravel(), self.status.ravel())


def _error(status: Status) -> ValueError:
    if status == Status.OVERFLOW:
        return LimitError("A draw has more points than fit. Raise max_size.")
    if status == Status.INVALID_KERNEL:
        return type(status.error())("The model is not valid here. Repeat the call outside jit for the cause.")
    if status == Status.IMPRECISE:
        return PrecisionError("The model's density rose above the sampler's bound on it. Raise headroom.")
    return status.error()


def as_patterns(value: Any, dim: int) -> Pattern:
    """A `Pattern` from one, from an array (..., size, dim), or from a list of arrays of unequal size."""
    if isinstance(value, list | tuple) and any(isinstance(item, Pattern) for item in value):
        value = [item.to_list() if isinstance(item, Pattern) else item for item in value]
    if isinstance(value, Pattern):
        if value.points.shape[-1] != dim:
            raise ValueError(f"The points have {value.points.shape[-1]} coordinates and the window {dim}.")
        return value
    if isinstance(value, list | tuple) and any(_is_pattern(item, dim) for item in value):
        return Pattern.from_lists(value, dim)
    with jax.ensure_compile_time_eval():
        points = as_real(value, "points")
        points = points.reshape(0, dim) if points.shape == (0,) else jnp.atleast_2d(as_points(points, dim))
        size = np.full(points.shape[:-2], points.shape[-2], np.int32)
        return Pattern(points, jnp.asarray(size), jnp.asarray(0 * size))


def _is_pattern(item: Any, dim: int) -> bool:
    """Whether an item of a list is a whole pattern, rather than one point."""
    if isinstance(item, list | tuple):
        shape = (len(item), *np.shape(item[0])) if item else (0,)
    else:
        shape = getattr(item, "shape", ())
    return len(shape) > 1 or shape == (0,) or (dim == 1 and shape not in [(), (1,)])


def check_patterns(patterns: Pattern, window: Window, *, distinct: bool = True) -> None:
    """Name the first point that no determinantal process on the window can produce. For concrete values."""
    points = np.asarray(patterns.check().points).reshape(patterns.size.size, *patterns.points.shape[-2:])
    with jax.ensure_compile_time_eval():
        inside = np.asarray(window.contains(points))
    for index, size in enumerate(np.asarray(patterns.size).ravel()):
        own = points[index, :size]
        where = f" of pattern {index}" if patterns.size.ndim else ""
        if not np.isfinite(own).all():
            row = np.argmin(np.isfinite(own).all(axis=1))
            raise ValueError(f"Point {row}{where} is {own[row]}, which is not finite. Remove it.")
        if not inside[index, :size].all():
            row = np.argmin(inside[index, :size])
            raise ValueError(
                f"Point {row}{where}, at {own[row]}, is outside the window {window} "
                f"({size - inside[index, :size].sum()} of {size} are). Enlarge the window or remove them."
            )
        order = np.lexsort(own.T)
        repeats = np.flatnonzero(np.all(own[order[1:]] == own[order[:-1]], axis=1))
        if distinct and repeats.size:
            first, second = order[repeats[0] : repeats[0] + 2]
            remedy = ", or use float64 if they differ in later digits" * (own.itemsize < 8)
            raise ValueError(
                f"Points {first} and {second}{where} are duplicates, both at {own[first]}, which has "
                f"probability zero. Remove one, or jitter coordinates that were rounded{remedy}."
            )


def is_possible(pattern: Pattern, window: Window) -> Array:
    """Whether one pattern passes `check_patterns`, under a trace."""
    points, mask = jax.lax.stop_gradient(pattern.points), pattern.mask
    columns = jax.lax.sort(tuple(jnp.where(mask[:, None], points, jnp.nan).T), num_keys=points.shape[1])
    has_repeats = jnp.any(jnp.all(jnp.stack([x[1:] == x[:-1] for x in columns]), axis=0))
    return jnp.all(window.contains(points) | ~mask) & ~has_repeats & (pattern.status == Status.OK)


@compiled()
def are_possible(patterns: Pattern, window: Window) -> Array:
    """`is_possible` for each pattern of a batch."""
    chunk = max(tuning.POINTS_AT_ONCE // max(patterns.points.shape[-2], 1), 1)
    return map_in_chunks(lambda one: is_possible(one, window), patterns._flat(), chunk).reshape(patterns.size.shape)
