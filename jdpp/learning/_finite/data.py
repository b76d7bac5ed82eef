"""Observed subsets, and the weighted batches that a loss sees."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jdpp._base.arguments import as_count, unboxed
from jdpp._base.errors import Status
from jdpp._base.tracing import is_concrete, on_host, round_up
from jdpp._subset import Subset, SubsetLike, as_subset
from jdpp.learning._flow import fetched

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
        xp = _arrays_for(self)
        return Group(xp.pad(self.indices, ((0, extra), (0, 0)), "edge"), xp.pad(self.weights, (0, extra)))

    def rounded(self, dtype: np.dtype, devices: int = 1) -> "Group":
        """Filled up to a number of rows that the devices divide, and that similar data sets share."""
        count = len(self.weights)
        count += -count % max(round_up(count) // GROUP_LENGTHS, 1) if is_concrete(self) else 0
        return self._replace(weights=self.weights.astype(dtype)).filled(count + -count % devices)


Batch = tuple[Group, ...]


def _arrays_for(tree: Any) -> Any:
    return np if is_concrete(tree) else jnp


class Observations(NamedTuple):
    """Classes of subsets of one width each. A row is a subset, ascending and padded with n.

    The arrays are NumPy's unless they are traced. `weight` is 1, or NaN if a traced subset is a failed draw.
    """

    classes: tuple[Any, ...]
    n: int
    weight: Any = 1.0

    @property
    def count(self) -> int:  # type: ignore[override]
        return sum(map(len, self.classes))

    @property
    def width(self) -> int:
        return max(rows.shape[1] for rows in self.classes)

    @property
    def sizes(self) -> Any:
        return _arrays_for(self).concatenate([(rows < self.n).sum(axis=1) for rows in self.classes])

    @property
    def counts(self) -> Any:
        """How many subsets hold each item."""
        items = _arrays_for(self).concatenate([rows.ravel() for rows in self.classes])
        return (
            np.bincount(items, minlength=self.n + 1)[: self.n]
            if is_concrete(items)
            else jnp.bincount(items, length=self.n)
        )

    @property
    def odds(self) -> Any:
        """Each item's odds of being in a subset, kept positive and finite."""
        # Half an occurrence more for each item, or less where that would add over 1% to all occurrences.
        counts = self.counts
        extra = (0.01 * counts.sum() / self.n).clip(0.01 / self.n, 0.5)
        return (counts + extra) / (self.count - counts + 0.5)

    def by_size(self, widths: Sequence[int]) -> "Observations":
        """Concrete subsets of one class, each moved to the first of the ascending `widths` that holds it."""
        if not is_concrete(self):
            return self
        own, (rows,) = np.searchsorted(widths, self.sizes), self.classes
        return self._replace(classes=tuple(rows[own == index, : widths[index]] for index in np.unique(own)))

    def shuffled(self, key: Any) -> "Observations":
        """Each class in a random order, which is the same eagerly, under a trace and on any number of devices."""
        ranks, start, classes = fetched(jax.random.bits(key, (round_up(self.count),), jnp.uint32)), 0, []
        for rows in self.classes:
            xp = _arrays_for((rows, ranks))
            classes.append(xp.asarray(rows)[xp.argsort(ranks[start : (start := start + len(rows))], stable=True)])
        return self._replace(classes=tuple(classes))

    def split(self, share: float) -> tuple["Observations", "Observations"]:
        """The first `share` of each class, and the rest."""
        parts = [(rows[: (cut := round(share * len(rows)))], rows[cut:]) for rows in self.classes]
        first, rest = (self._replace(classes=tuple(x for x in side if len(x))) for side in zip(*parts, strict=True))
        return first, rest

    def sample(self, count: int, from_end: bool = False) -> "Observations":
        """About so many of the shuffled subsets."""
        ordered = self._replace(classes=tuple(rows[::-1] for rows in self.classes)) if from_end else self
        return ordered.split(count / self.count)[0]

    def batch(self) -> Batch:
        """All subsets."""
        return tuple(Group(rows, self.weight * np.full(len(rows), 1 / self.count)) for rows in self.classes)

    def whole(self) -> Batch:
        """All subsets, with concrete repeats merged into weights."""
        if not is_concrete(self):
            return self.batch()
        merged = [np.unique(rows, axis=0, return_counts=True) for rows in self.classes]
        groups = [Group(rows, counts / self.count) for rows, counts in merged]
        count = round_up(max(len(rows) for rows, _ in merged))
        is_small = count * sum(rows.shape[1] ** 2 for rows, _ in merged) <= SMALL_BATCH_ENTRIES
        return tuple(group.filled(count) if is_small else group for group in groups)

    def quotas(self, batch_size: int) -> dict[int, int]:
        """For each width, its class's share of a batch, rounded up."""
        return {rows.shape[1]: -(-batch_size * len(rows) // self.count) for rows in self.classes}

    def minibatch(self, quotas: dict[int, int], step: Any) -> Batch:
        """The next rows of each shuffled class, round and round, weighted so that their mean is unbiased."""
        xp, groups = _arrays_for((self, step)), []
        for rows in self.classes:
            count = quotas[rows.shape[1]]
            # A product that passes 32 bits wraps round, which only moves the batch.
            places = (xp.asarray(step, int) * count + xp.arange(count)) % len(rows)
            groups.append(Group(xp.asarray(rows)[places], self.weight * np.full(count, len(rows) / self.count / count)))
        return tuple(groups)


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
    if isinstance(subsets, list | tuple):
        subsets = [row.to_list() if isinstance(row, Subset) else row for row in subsets]
        if not subsets:
            raise ValueError(f"{name} is empty. Pass at least one subset.")
    subset = as_subset(subsets, _ground_size(subsets) if n is None else as_count(n, "n", 1), name, tight=True)
    if not subset.size.size:
        raise ValueError(f"{name} is empty. Pass at least one subset.")
    indices = on_host(subset.indices).reshape(subset.size.size, subset.max_size)
    weight = 1.0 if is_concrete(subset) else jnp.where(jnp.all(subset.status == Status.OK), 1.0, jnp.nan)
    # A width of zero would leave nothing to differentiate.
    return Observations(
        (indices if subset.max_size else np.full((len(indices), 1), subset.n, np.int32),), subset.n, weight
    )


def _ground_size(subsets: Any) -> int:
    if isinstance(subsets, Subset):
        return subsets.n
    if not is_concrete(subsets):
        if jnp.asarray(subsets).dtype != bool:
            raise TypeError("Traced indices do not tell the number of items. Pass n, or a Subset or masks.")
        return jnp.asarray(subsets).shape[-1]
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
