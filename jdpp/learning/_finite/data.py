"""Observed subsets on the host, and the weighted batches that a loss sees."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jdpp._base.arguments import as_count, as_key, unboxed
from jdpp._base.tracing import is_concrete, round_up
from jdpp._subset import Subset, SubsetLike, as_subset

# The subsets of one width are padded to a multiple of the next power of two over the first number. All widths get
# one power of two if their minors then have at most the second number of entries.
GROUP_LENGTHS, SMALL_BATCH_ENTRIES = 16, 2**14


class Group(NamedTuple):
    """Subsets of one padded width, each with its weight in the mean. A batch is a tuple of groups."""

    indices: Any
    weights: Any

    def filled(self, count: int) -> "Group":
        """With rows of weight zero added, up to `count`."""
        if not (extra := count - len(self.weights)):
            return self
        return Group(np.pad(self.indices, ((0, extra), (0, 0)), "edge"), np.pad(self.weights, (0, extra)))

    def rounded(self, dtype: np.dtype, devices: int = 1) -> "Group":
        """Filled up to a number of rows that the devices divide, and that similar data sets share."""
        count = len(self.weights)
        count += -count % max(round_up(count) // GROUP_LENGTHS, 1)
        return self._replace(weights=self.weights.astype(dtype)).filled(count + -count % devices)


Batch = tuple[Group, ...]


class Observations(NamedTuple):
    """One subset a row, ascending and padded with n."""

    indices: np.ndarray
    n: int

    @property
    def sizes(self) -> np.ndarray:
        return np.sum(self.indices < self.n, axis=1)

    @property
    def counts(self) -> np.ndarray:
        """How many subsets hold each item."""
        return np.bincount(self.indices.ravel(), minlength=self.n + 1)[: self.n]

    @property
    def odds(self) -> np.ndarray:
        """Each item's odds of being in a subset, kept positive and finite."""
        # Half an occurrence more for each item, or less where that would add over 1% to all occurrences.
        extra = min(0.5, 0.01 * max(int(self.sizes.sum()), 1) / self.n)
        return (self.counts + extra) / (len(self.indices) - self.counts + 0.5)

    def rows(self, rows: np.ndarray) -> "Observations":
        return self._replace(indices=self.indices[rows])

    def by_size(self, widths: Sequence[int]) -> list[np.ndarray]:
        """The rows in classes: each goes to the first of the ascending `widths` that holds it."""
        classes = np.searchsorted(widths, self.sizes)
        return [self.indices[classes == index, : widths[index]] for index in np.unique(classes)]


def size_classes(largest: int, boundary: int) -> list[int]:
    """Widths up to `largest`, one of them at `boundary`.

    Most real subsets are tiny, and padding costs a cube; but each class takes its own time to compile.
    """
    ladder = [width for width in (1, 3, 8, 24, 64, 192, 512) if 1.5 * width <= largest]
    return sorted({*ladder, min(boundary, largest), largest})


def as_float_type(dtype: DTypeLike | None) -> np.dtype:
    """float32 or float64, where JAX's configuration allows it."""
    available = np.dtype(jax.dtypes.canonicalize_dtype(float if dtype is None else dtype))
    if available not in (np.float32, np.float64):
        raise TypeError(f"dtype must be float32 or float64, not {available}.")
    if dtype is not None and dtype is not float and available != np.dtype(dtype):
        raise ValueError("dtype is float64, which JAX has off. Call jax.config.update('jax_enable_x64', True).")
    return available


def observe(subsets: SubsetLike, n: int | None, name: str = "subsets") -> Observations:
    """Checked observations. Without `n`, a `Subset` or mask gives it, and lists end at their largest index."""
    subsets = unboxed(subsets)
    subsets = getattr(subsets, "subsets", subsets)
    subsets = list(subsets) if isinstance(subsets, Iterator) else subsets
    if not is_concrete(subsets):
        raise TypeError(f"{name} must be concrete values: this function cannot run under jit, vmap or grad.")
    if isinstance(subsets, list | tuple):
        subsets = [row.to_list() if isinstance(row, Subset) else row for row in subsets]
        if not subsets:
            raise ValueError(f"{name} is empty. Pass at least one subset.")
    subset = as_subset(subsets, _ground_size(subsets) if n is None else as_count(n, "n", 1), name, tight=True)
    if not subset.size.size:
        raise ValueError(f"{name} is empty. Pass at least one subset.")
    indices = np.asarray(subset.indices).reshape(subset.size.size, subset.max_size)
    # A width of zero would leave nothing to differentiate.
    return Observations(indices if subset.max_size else np.full((len(indices), 1), subset.n, np.int32), subset.n)


def _ground_size(subsets: Any) -> int:
    if isinstance(subsets, Subset):
        return subsets.n
    leaves = [
        np.asarray(list(leaf) if isinstance(leaf, set | frozenset) else leaf) for leaf in jax.tree.leaves(subsets)
    ]
    leaves = [leaf for leaf in leaves if leaf.size]
    if not leaves:
        raise ValueError("Every subset is empty, so the number of items is unknown. Pass n.")
    if all(leaf.dtype == bool for leaf in leaves):
        return np.shape(subsets)[-1]
    if any(leaf.dtype.kind not in "iu" for leaf in leaves):
        raise TypeError("Subsets are integer indices or boolean masks. For a file of names use jdpp.read_baskets.")
    return max(max(int(leaf.max()) for leaf in leaves) + 1, 1)


def generator(key: Any) -> np.random.Generator:
    """Shuffling happens on the host, so that it is the same on any number of devices."""
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))).ravel().tolist())


def whole(classes: Sequence[np.ndarray]) -> Batch:
    """All subsets as one batch, with repeats merged into weights."""
    total = sum(map(len, classes))
    merged = [np.unique(rows, axis=0, return_counts=True) for rows in classes]
    groups = [Group(rows, counts / total) for rows, counts in merged]
    count = round_up(max(len(rows) for rows, _ in merged))
    is_small = count * sum(rows.shape[1] ** 2 for rows, _ in merged) <= SMALL_BATCH_ENTRIES
    return tuple(group.filled(count) if is_small else group for group in groups)


def quotas(classes: Sequence[np.ndarray], batch_size: int) -> dict[int, int]:
    """For each width, its class's share of a batch, rounded up."""
    total = sum(map(len, classes))
    return {rows.shape[1]: -(-batch_size * len(rows) // total) for rows in classes}


def minibatches(classes: Sequence[np.ndarray], quota: dict[int, int], rng: np.random.Generator) -> Iterator[Batch]:
    """Endless batches of one shape, without replacement within a pass, weighted so that their mean is unbiased."""
    total = sum(map(len, classes))

    def groups(rows: np.ndarray) -> Iterator[Group]:
        count, queue = quota[rows.shape[1]], np.zeros(0, int)
        weights = np.full(count, len(rows) / total / count)
        while True:
            while len(queue) < count:
                queue = np.concatenate([queue, rng.permutation(len(rows))])
            yield Group(rows[queue[:count]], weights)
            queue = queue[count:]

    return zip(*map(groups, classes), strict=True)
