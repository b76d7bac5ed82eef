"""Subsets of a ground set, padded to a static shape."""

from collections.abc import Iterable, Iterator, KeysView, ValuesView
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Int32

from jdpp._base.arguments import as_count, unboxed, without_wrapping
from jdpp._base.errors import LimitError, Status
from jdpp._base.labels import labels_of, require_aligned
from jdpp._base.pytree import Pytree, static
from jdpp._base.tracing import compiled, eagerly_if_concrete, is_concrete, round_up, unguarded
from jdpp._matrices.matrix import mask_of

# A batch of this many subsets is worth a program of its exact width.
MANY_SUBSETS = 1024


class Subset(Pytree):
    """One subset of n items, or a batch of them along leading axes.

    One subset iterates over its items, and `np.asarray` gives them. A batch iterates over its first axis, and can be
    indexed. Make one with `from_lists`, `from_indices` or `from_mask`, and read it with `to_list`, `take` or
    `mask`. After a traced call, `check` raises any failure.

    Attributes:
        indices: ascending, padded with n up to `max_size`.
        size: the number of items.
        status: a `Status` for each subset. Where it is not `Status.OK` the subset is empty.
        n: the size of the ground set; static.
        shape: the batch shape.
        max_size: the padded length.
        is_used: which slots of `indices` hold an item.
        mask: (*batch, n) booleans, true for the items of the subset.

    >>> import jdpp
    >>> subsets = jdpp.Subset.from_lists([[2, 0], [1]], n=3)
    >>> subsets.indices.tolist(), subsets[1].mask.tolist()
    ([[0, 2], [1, 3]], [False, True, False])
    """

    indices: Int32[Array, "*batch max_size"]
    size: Int32[Array, "*batch"]
    status: Int32[Array, "*batch"]
    n: int = static()

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.indices.shape[:-1]

    @property
    def max_size(self) -> int:
        """The padded length."""
        return self.indices.shape[-1]

    @property
    @unguarded()
    def mask(self) -> Bool[Array, "*batch n"]:
        """Whether each item is in the subset."""
        return _to_mask(self.indices, self.n)

    @property
    @unguarded()
    def is_used(self) -> Bool[Array, "*batch max_size"]:
        """Which slots of `indices` hold an item."""
        return self.indices < self.n

    @unguarded()
    def take(self, array: Any, fill_value: Any = 0) -> Any:
        """The rows of `array` for the items. It works under `jit`.

        Args:
            array: (n, ...), one row an item, or a pytree of such arrays. A list of numbers or lists is one array.
            fill_value: what stands in the rows of the padding.

        Returns:
            An array of shape (*batch, max_size, ...), or a pytree of them.

        Raises:
            ValueError: if `array` holds an integer that JAX would wrap round.
        """
        if not _is_one_array(array):
            return jax.tree.map(lambda leaf: self.take(leaf, fill_value), array, is_leaf=_is_one_array)
        rows = jnp.asarray(without_wrapping(array, "array"))
        if rows.shape[:1] != (self.n,):
            raise ValueError(f"array must have one row for each of the {self.n} items, not shape {rows.shape}.")
        fill_value = (
            fill_value if type(fill_value) in (bool, int, float) else without_wrapping(fill_value, "fill_value")
        )
        present = jnp.expand_dims(self.indices < self.n, range(-rows.ndim + 1, 0))
        taken = jnp.take(rows, self.indices, axis=0, mode="clip")
        return jnp.where(present, taken, jnp.broadcast_to(fill_value, taken.shape))

    @unguarded()
    def check(self) -> "Subset":
        """Raise the error behind the first status that is not `Status.OK`; otherwise return the subset."""
        if not is_concrete(self.status):
            raise TypeError("check() needs concrete values. Return the subset from jit and check it outside.")
        status = self.status if getattr(self.status, "is_fully_addressable", True) else jnp.max(self.status)
        failures = np.asarray(status)[np.asarray(status) != Status.OK]
        if failures.size:
            raise Status(failures[0]).error()
        return self

    @unguarded()
    def to_list(self) -> list[Any]:
        """Nested Python lists of indices, without padding. Checks first."""
        indices, sizes = np.asarray(self.check().indices), np.sum(np.asarray(self.indices) < self.n, axis=-1)

        def trimmed(rows: list[Any], size: Any) -> list[Any]:
            return rows[:size] if isinstance(size, int) else list(map(trimmed, rows, size))

        longest = sizes.max(initial=0)
        rows = indices[..., :longest].tolist()
        return rows if np.all(sizes == longest) else trimmed(rows, sizes.tolist())

    def padded(self, n: int, max_size: int | None = None) -> "Subset":
        """The same concrete subsets of a ground set with unused items added, or cut, to make n. Internal."""
        indices = np.asarray(self.indices)[..., :max_size]
        return self._replace(indices=jax.device_put(np.where(indices < min(n, self.n), indices, np.int32(n))), n=n)

    def __len__(self) -> int:
        """The length of a batch, or the number of items of one subset."""
        return self.shape[0] if self.shape else len(self.to_list())

    def __bool__(self) -> bool:
        """True even if empty, so that `if subset:` tests for None alone and works on traced values."""
        return True

    def __iter__(self) -> Iterator[Any]:
        """The subsets of a batch, or the items of one subset."""
        return map(self.__getitem__, range(len(self))) if self.shape else iter(self.to_list())

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        """The items, without padding, so that `features[subset]` works. The subsets of a batch must be of one size."""
        sizes = np.unique(np.asarray(self.check().size))
        if len(sizes) > 1:
            raise ValueError(f"These subsets have {sizes[0]} to {sizes[-1]} items. Use .to_list(), .mask or .take().")
        return np.array(np.asarray(self.indices)[..., : sizes.max(initial=0)], dtype)

    @unguarded()
    def __getitem__(self, index: Any) -> "Subset":
        """Index the batch axes."""
        if not self.shape and index is not None:
            raise TypeError("A single subset has no batch axis to index. For its items use .to_list().")
        index = index if isinstance(index, tuple) else (index,)
        if is_concrete(index):
            # JAX would clamp an index that is out of range, where NumPy raises.
            np.broadcast_to(False, self.shape)[tuple(np.asarray(x) if isinstance(x, jax.Array) else x for x in index)]
        return Subset(self.indices[*index, :], self.size[index], self.status[index], self.n)

    @unguarded()
    def __repr__(self) -> str:
        if not isinstance(self.indices, jax.Array) or not is_concrete(self) or not self.size.size:
            return super().__repr__()
        if self.shape:
            failed = int(jnp.sum(self.status != Status.OK))
            sizes = f"sizes {jnp.min(self.size)} to {jnp.max(self.size)}"
            return f"Subset(shape={self.shape}, {sizes}, n={self.n}{f', {failed} failed' if failed else ''})"
        if self.status != Status.OK:
            return f"Subset({Status(int(self.status)).name}, n={self.n})"
        items = self.to_list()
        shown = str(items) if len(items) <= 12 else f"{str(items[:8])[:-1]}, ...], size={len(items)}"
        return f"Subset({shown}, n={self.n})"

    @classmethod
    @unguarded()
    def from_mask(cls, mask: ArrayLike, max_size: int | None = None) -> "Subset":
        """The subsets that boolean masks mark.

        Args:
            mask: booleans of shape (*batch, n).
            max_size: the padded length; by default the largest size, or n if the mask is traced.

        Raises:
            LimitError: if a subset has more than `max_size` items.
        """
        flags = jnp.asarray(unboxed(mask))
        if flags.dtype != bool or not flags.ndim:
            raise TypeError(f"mask must be a boolean array, not {jax.typeof(flags)}. Use mask.astype(bool).")
        largest = int(np.asarray(flags).sum(-1).max(initial=0)) if is_concrete(flags) else None
        if max_size is None:
            max_size = flags.shape[-1] if largest is None else largest
        if as_count(max_size, "max_size") < (largest or 0):
            raise LimitError(f"A subset has {largest} items, more than max_size={max_size}. Raise max_size.")
        return from_mask(flags, int(max_size))

    @classmethod
    @unguarded()
    def from_indices(cls, indices: ArrayLike, n: int) -> "Subset":
        """The subsets that padded indices give, such as those of `select` under `jit`.

        Args:
            indices: integers of shape (*batch, max_size), in any order, with n in the slots that are not used.
            n: the size of the ground set.

        Raises:
            ValueError: if an index repeats or is out of range. Under a trace the status says so.
        """
        items, n = jnp.atleast_1d(jnp.asarray(without_wrapping(unboxed(indices), "indices"))), as_count(n, "n", 1)
        subset = _from_traced(items, n, is_padded=True)
        return subset.check() if is_concrete(subset) else subset

    @classmethod
    @unguarded()
    def from_lists(cls, lists: Iterable[Any], n: int) -> "Subset":
        """The subsets that lists of indices give.

        Args:
            lists: a list of indices, or nested lists of them whose innermost lengths may differ.
            n: the size of the ground set.

        Raises:
            ValueError: if an index repeats or is out of range.
        """
        indices, size = _pad_lists(lists, as_count(n, "n", minimum=1))
        return jax.device_put(cls(indices, size, np.zeros_like(size), int(n)))  # type: ignore[arg-type]


SubsetLike: TypeAlias = Subset | ArrayLike | Iterable[Any]


def _is_one_array(value: Any) -> bool:
    """A list of rows is one, as are its numbers. Arrays in a tuple or a mapping are several."""
    is_rows = isinstance(value, list) or (
        type(value) is tuple and not any(getattr(x, "ndim", 0) for x in jax.tree.leaves(value))
    )
    return is_rows or jax.tree_util.all_leaves([value])


def from_items(items: Array, n: int, status: Array | int = Status.OK) -> Subset:
    """A subset from distinct items in any order, padded with n. A failure empties it."""
    status = jnp.broadcast_to(jnp.asarray(status, jnp.int32), items.shape[:-1])
    items = jnp.where(status[..., None] == Status.OK, _sort(items.astype(jnp.int32)), n)
    return Subset(items, jnp.sum(items < n, axis=-1, dtype=jnp.int32), status, n)


def _sort(items: Array) -> Array:
    return jnp.sort(items, axis=-1, stable=False)


@compiled("max_size")
def from_mask(mask: Array, max_size: int, status: Array | int = Status.OK) -> Subset:
    """A subset from a mask, with `Status.OVERFLOW` where it does not fit."""
    n = mask.shape[-1]

    def positions(row: Array) -> Array:
        slots = jnp.where(row, jnp.cumsum(row, dtype=jnp.int32) - 1, max_size)
        return jnp.full(max_size, n, jnp.int32).at[slots].set(jnp.arange(n, dtype=jnp.int32), mode="drop")

    status = jnp.where((status == Status.OK) & (mask.sum(-1) > max_size), int(Status.OVERFLOW), status)
    return from_items(jnp.vectorize(positions, signature="(n)->(m)")(mask), n, status)


@compiled("n")
def _to_mask(indices: Array, n: int) -> Array:
    return jnp.vectorize(lambda row: mask_of(row, n), signature="(m)->(n)")(indices)


def resized(subset: Subset, max_size: int) -> Subset:
    """The same subsets at another padded length, which the caller knows to be enough."""
    padding = [(0, 0)] * len(subset.shape) + [(0, max(max_size - subset.max_size, 0))]
    return subset._replace(indices=jnp.pad(subset.indices[..., :max_size], padding, constant_values=subset.n))


@unguarded()
def as_subset(subset: SubsetLike, n: int, name: str = "subset", *, tight: bool = False) -> Subset:
    """A `Subset`, mask or indices as a `Subset`.

    Concrete input is checked and trimmed: to its largest size if `tight`, else to a width that similar sizes share.
    """
    if labels_of(subset) is not None and subset.ndim == 1 and subset.dtype.kind == "b":  # type: ignore[union-attr]
        require_aligned(items=None, **{name: subset})
    # JAX would take a generator or a view of a dictionary for one leaf, and warn.
    subset = list(subset) if isinstance(subset, Iterator | ValuesView | KeysView) else unboxed(subset)
    # Constants inside a jitted function would otherwise turn into tracers and lose their size.
    with eagerly_if_concrete(subset):
        converted = _convert(subset, n, name)
        if not is_concrete(converted):
            return converted
        if not getattr(converted.check().indices, "is_fully_addressable", True):
            return converted
        indices, largest = np.asarray(converted.indices), int(np.max(np.asarray(converted.size), initial=0))
        is_exact = tight or converted.size.size >= MANY_SUBSETS
        width = largest if is_exact else min(round_up(largest), n)
        if width == converted.max_size:
            return converted
        padding = [(0, 0)] * len(converted.shape) + [(0, max(width - converted.max_size, 0))]
        return converted._replace(indices=jax.device_put(np.pad(indices[..., :width], padding, constant_values=n)))


@unguarded()
def as_ordered_items(items: SubsetLike, n: int) -> tuple[Array, Array]:
    """One non-empty set as exactly its indices, in the order given, and whether they are well formed."""
    items = list(items) if isinstance(items, Iterator | ValuesView | KeysView) else unboxed(items)
    subset = as_subset(items, n, "items", tight=True)
    if subset.shape or not subset.max_size:
        raise ValueError(f"items must be one non-empty set of items, not {subset}. For a batch use jax.vmap.")
    if isinstance(items, Subset) or _is_mask(items):
        if not is_concrete(subset):
            raise TypeError("A traced mask or Subset has no static size. Pass the items as an array of indices.")
        return subset.indices, jnp.array(True)
    ordered = items if hasattr(items, "dtype") or isinstance(items, int) else list(items)  # type: ignore[arg-type]
    return jnp.atleast_1d(jnp.asarray(ordered, jnp.int32)), subset.status == Status.OK


def _is_mask(subset: Any) -> bool:
    leaves = jax.tree.leaves(subset)
    return bool(leaves) and all(np.dtype(getattr(leaf, "dtype", type(leaf))).kind == "b" for leaf in leaves)


def _convert(subset: Any, n: int, name: str) -> Subset:
    if isinstance(subset, Subset):
        if subset.n != n:
            raise ValueError(f"{name} is a subset of {subset.n} items, but the process has {n}.")
        return subset
    if _is_mask(subset):
        if np.shape(subset if is_concrete(subset) else jnp.asarray(subset))[-1:] != (n,):
            raise ValueError(f"{name} is a mask of shape {np.shape(subset)}, but the process has {n} items.")
        return Subset.from_mask(subset)
    if is_concrete(subset):
        return Subset.from_lists(subset, n)
    return _from_traced(jnp.atleast_1d(jnp.asarray(subset)), n)


@compiled("n", "is_padded")
def _from_traced(items: Array, n: int, is_padded: bool = False) -> Subset:
    _require_integers(items)
    # A short type may have no room for n.
    items = items.astype(jnp.int32) if items.dtype.itemsize < 4 else items
    ordered = _sort(items)
    repeats = (ordered[..., 1:] == ordered[..., :-1]) & (ordered[..., 1:] < n)
    invalid = jnp.any((items < 0) | (items >= n + is_padded), -1) | jnp.any(repeats, -1)
    return from_items(items, n, jnp.where(invalid, int(Status.INVALID_SUBSET), int(Status.OK)))


def _require_integers(items: Array | np.ndarray) -> None:
    if items.size and items.dtype.kind not in "iu":
        raise TypeError(f"A subset is given by integer indices or a boolean mask, not by {items.dtype} values.")


def _pad_lists(lists: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Sorted, checked and padded indices, and the sizes."""
    lists = unboxed(lists)
    if not hasattr(lists, "dtype") and isinstance(lists, Iterable) and not isinstance(lists, str):
        lists = list(lists)
        if any(getattr(part, "ndim", isinstance(part, Iterable) and not isinstance(part, str)) for part in lists):
            return _stack([_pad_lists(part, n) for part in lists], n)
    items = np.sort(np.atleast_1d(np.asarray(lists)), axis=-1)
    _require_integers(items)
    outside = items[(items < 0) | (items >= n)]
    if outside.size:
        raise ValueError(f"Index {outside[0]} is out of range for {n} items. Indices run from 0 to {n - 1}.")
    repeated = items[..., 1:][items[..., 1:] == items[..., :-1]]
    if repeated.size:
        looks_like_mask = items.shape[-1] == n and items.max() <= 1
        hint = "This looks like a 0/1 mask: pass mask.astype(bool)." if looks_like_mask else "List each once."
        raise ValueError(f"Index {repeated[0]} repeats in a subset. {hint}")
    return items.astype(np.int32), np.full(items.shape[:-1], items.shape[-1], np.int32)


def _stack(parts: list[tuple[np.ndarray, np.ndarray]], n: int) -> tuple[np.ndarray, np.ndarray]:
    if len({size.shape for _, size in parts}) > 1:
        raise ValueError("Only the innermost lists of a batch of subsets may differ in length.")
    size = np.stack([size for _, size in parts])
    indices = np.full((*size.shape, max(part.shape[-1] for part, _ in parts)), n, np.int32)
    for row, (part, _) in zip(indices, parts, strict=True):
        row[..., : part.shape[-1]] = part
    return indices, size
