"""`select`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from jdpp._base import compilation, tuning
from jdpp._base.arguments import as_count, as_key, is_sparse, unboxed
from jdpp._base.buckets import bucket
from jdpp._base.errors import InvalidKernelError
from jdpp._base.labels import require_aligned
from jdpp._base.precision import traceable
from jdpp._base.tracing import is_concrete, is_staging, unguarded
from jdpp._greedy.progress import progress
from jdpp._matrices import Gram
from jdpp._select import candidates
from jdpp._select.cosine import Cosine
from jdpp._select.draw import drawn_items
from jdpp._select.host import greedy_items_on_host, novelties_on_host
from jdpp._select.merits import merits
from jdpp._select.rules import Rules
from jdpp._select.search import Source, greedy_items, novelties


def select(
    features: Any,
    size: int,
    *,
    scores: ArrayLike | None = None,
    diversity: ArrayLike = 0.5,
    kernel: Callable[[Array, Array], Array] | str | None = None,
    ridge: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    include: Any = (),
    allowed: ArrayLike | None = None,
    window: int | None = None,
    max_similarity: ArrayLike | None = None,
    groups: Any = None,
    max_per_group: Any = None,
    return_gains: bool = False,
) -> Any:
    """The indices of `size` rows of `features` that score well and differ from each other.

    A subset A is worth det L_A, with L = diag(q) (S + ridge · I) diag(q). S is the cosine similarity, and
    q = exp(z (1 - diversity) / (2 diversity)) for the scores z, standardised over the allowed items. Each pick raises
    the determinant as much as one item can, in O(n size (dimension + size)) time in all. At a diversity above 0, an
    exact copy of a pick waits until no other row is left. To pick rows that stand for the rest, use `summarize`.

    Args:
        features: (n, dimension), one row an item: an array of any real type, a DataFrame, a column of vectors, a
            sparse matrix or a tensor. A zero vector has no similarity even with itself, so it is picked late.
        size: how many to pick, the included items among them; static. It may exceed the dimension, and n.
        scores: (n,), higher for better items, on any scale. A few far below the rest, such as -1e9, come last and
            do not count in the standardisation.
        diversity: from 0, the plain ranking, to 1, which ignores the scores.
        kernel: one of `jdpp.kernels`, or a positive definite function of two rows, in place of the cosine. With
            "precomputed", or if `features` is one of jdpp's matrices, `features` is S itself.
        ridge: keeps the determinant positive past the rank of S. By default it is 1e-4 of S's typical
            diagonal entry, or 8 ε of that if S is given in half precision. A search raises it to `size` · ε at least.
            If a given S is indefinite because it was rounded to two to five decimals, an eager search adds √size
            units of the last decimal.
        key: makes the result an exact draw with probability ∝ det L_A, listed by descending score.
        include: indices that come first, in this order. The other picks differ from them too.
        allowed: (n,) booleans. The other rows are never picked, and may hold anything, or be None. Nor is a row
            with a masked feature or score.
        window: each pick differs from the last `window` - 1 only, as suits a long feed; static.
        max_similarity: a row whose S_ij / √(S_ii S_jj) with a pick is above this waits until no other is left.
        groups: (n,) labels of any kind, or numbers under a trace. A row whose label is missing is in no group.
        max_per_group: the most picks with one label: a number, or a mapping from labels to numbers. Included items
            count, and are taken in any case.
        return_gains: also return each pick's novelty, the share of S_ii that the earlier picks do not explain; static.

    Returns:
        A NumPy array of distinct indices: `size` of them, or fewer if `allowed` or the caps leave no more. Under a
        trace it is a JAX array of length min(size, n), padded with n; for input that would raise, every entry is n.
        With `return_gains`, a pair of that and the novelties, which are 0 for padding.

    Raises:
        InvalidKernelError: if an allowed row of `features` or `scores` is not finite, or `kernel` proves indefinite.
        ValueError: for a wrong shape or option, or an index in `include` that repeats or is not allowed.

    >>> import jdpp
    >>> features = [[1.0, 0.0], [1.0, 0.1], [0.0, 1.0]]
    >>> jdpp.select(features, 2, scores=[0.9, 0.8, 0.5]).tolist()
    [0, 2]
    """
    require_aligned(features=features, scores=scores, allowed=allowed, groups=groups)
    features, kernel = candidates.with_kernel(features, kernel)
    rows = candidates.as_rows(features, "features", on_a_line=kernel is not None)
    n, size = rows.shape[0], as_count(size, "size")
    window = None if window is None else as_count(window, "window", minimum=1)
    rules = Rules.of(max_similarity, groups, max_per_group, n)
    if key is not None and (window is not None or rules is not None):
        option = "window" if window is not None else "groups" if groups is not None else "max_similarity"
        raise ValueError(f"{option} steers a greedy search, and a draw has no order. Leave out key or {option}.")
    diversity = candidates.as_number(diversity, "diversity", 1)
    relative = candidates.default_ridge(kernel)
    ridges = (0.0, relative) if ridge is None else (candidates.as_number(ridge, "ridge", np.inf), 0.0)
    values = None if scores is None else candidates.per_item(scores, "scores", n)
    mask = candidates.as_allowed(allowed, n, features, scores)
    included, size = candidates.as_included(include, mask, size), min(size, n)
    if not size:
        return (np.zeros(0, np.int32), np.zeros(0, np.float32)) if return_gains else np.zeros(0, np.int32)
    if kernel is None and ridge is None and rows.shape[1] in (1, 2, 3) and size > 3 * rows.shape[1] and n > 2 * size:
        warnings.warn(
            f"Cosines in {rows.shape[1]} dimensions see only directions, so they cannot spread {size} picks. For "
            "points in space pass a kernel, such as jdpp.kernels.Gaussian(lengthscale).",
            stacklevel=2,
        )
    is_wide = rows.dtype.kind in "iub" or rows.dtype.itemsize >= 8
    dtype = jax.dtypes.canonicalize_dtype(np.float64) if is_wide else np.dtype(np.float32)
    if rules is not None and isinstance(bound := rules.max_similarity, jax.core.Tracer):
        mask = mask & (bound >= 0) & (bound <= 1)
    merit = merits(values, mask, included, diversity, ridges[0], dtype)
    window = window if window and window < size else None
    key = None if key is None or len(included) == size else as_key(key, "key")
    is_plain = isinstance(merit, np.ndarray) and is_concrete(rules) and kernel is key is window is None
    is_small = is_sparse(rows) or n <= tuning.PLAIN_SEARCH_ITEMS
    if is_plain and _is_on_host(rows) and (is_small or compilation.is_on_cpu(rows)):
        rows, scales = candidates.with_scales(rows if is_sparse(rows) else np.asarray(rows), mask, dtype)
        with progress("select", n, size, is_eager=True) as report:
            items = greedy_items_on_host(
                rows, scales, merit, diversity, sum(ridges), size, rules, report, scores is None
            )
        return (items, novelties_on_host(rows, scales, sum(ridges), items)) if return_gains else items
    rows = unboxed(rows)
    with unguarded():
        settings = (np if is_concrete(diversity, ridges) else jnp).array([diversity, *ridges], dtype)
        is_eager = is_concrete(rows, merit, kernel, key, rules) and not is_staging()
        # A draw is padded under a trace too, so that a key gives the same one.
        length = bucket(n) if key is not None or (is_eager and _is_on_host(rows)) else n
        problem = _source(rows, mask, kernel, length, dtype), candidates.padded(merit, length, dtype, -np.inf), settings
        if key is not None:
            try:
                items = trimmed(found := drawn_items(key, *problem, size, len(included)), n)
            except InvalidKernelError:
                if isinstance(kernel, candidates.Lookup):
                    raise_for(rows, mask, kernel)
                raise
        else:
            on_cpu, is_flat = is_eager and compilation.is_on_cpu(problem), scores is None and window is None
            for added in candidates.added_ridges(kernel if ridge is None else None, size):
                problem = *problem[:2], settings + np.array([0, added, 0], dtype)
                with progress("select", n, size, is_eager) as report, compilation.locally(on_cpu, 1):
                    search = functools.partial(greedy_items, *problem, rules and rules.padded(length), report)
                    found = jax.block_until_ready(search(size, window, is_flat))
                if len(items := trimmed(found, n)):
                    break
        if not len(items) and np.any(mask if rules is None or rules.room is None else mask & (rules.room > 0)):
            raise_for(rows, mask, kernel)
        if not return_gains:
            return items
        gains = novelties(*problem, found)
        return items, np.asarray(gains)[: len(items)] if is_concrete(gains) else gains


def raise_for(rows: Any, mask: np.ndarray, kernel: Any) -> NoReturn:
    """Name the cause of a search that failed."""
    if isinstance(kernel, candidates.Lookup):
        raise InvalidKernelError(
            "The similarities are not finite, not symmetric or not positive semi-definite among the allowed rows. They "
            "must come from a positive definite kernel, not from a distance. If they were rounded or clipped, select "
            "takes them with a larger ridge=."
        )
    candidates.require_finite(np.asarray(rows), mask)
    own = np.asarray(Gram(kernel, rows).diagonal()) if kernel is not None else np.ones(len(mask))
    if (wrong := mask & ~(np.isfinite(own) & (own >= 0))).any():
        raise InvalidKernelError(
            f"kernel gives {own[wrong][0]} for row {np.argmax(wrong)} with itself, which must be finite and not "
            "negative. Mend that row or the kernel, or rule the row out with allowed=."
        )
    raise InvalidKernelError(
        f"On these features, {kernel!r} gives a matrix that is not finite, not symmetric or not positive "
        "semi-definite. Use a positive definite kernel such as those of jdpp.kernels, not a distance."
    )


def _is_on_host(rows: Any) -> bool:
    """Whether NumPy can read the features without moving them."""
    return is_concrete(rows) and (not isinstance(rows, jax.Array) or [x.platform for x in rows.devices()] == ["cpu"])


def _source(rows: Any, mask: Any, kernel: Any, length: int, dtype: np.dtype) -> Source:
    is_checkable = _is_on_host(rows) and isinstance(mask, np.ndarray)
    rows = np.asarray(rows) if is_checkable else rows
    if kernel is not None:
        candidates.require_traceable(kernel, rows)
        if is_checkable:
            candidates.require_finite(rows, mask)
            rows = rows if mask.all() else rows[np.where(mask, np.arange(len(rows)), np.argmax(mask))]
        # Integer and float64 points keep the digits that a `Gram` rescues from coordinates far from the origin.
        is_wide = isinstance(rows, np.ndarray) and rows.dtype.itemsize >= 8
        kind = rows.dtype if rows.dtype.kind in "iub" else np.dtype(float) if is_wide else dtype
        return traceable(Gram(kernel, candidates.padded(rows, length, kind, rows[-1])))
    if is_checkable:
        return Cosine(*(candidates.padded(x, length, dtype, 0) for x in candidates.with_scales(rows, mask, dtype)))
    if isinstance(rows, np.ndarray):
        is_finite = np.asarray(np.isfinite(rows).all(axis=1))
        rows = np.where(is_finite[:, None], candidates.with_scales(rows, is_finite, dtype)[0], np.nan)
    return candidates.padded(rows, length, dtype, 0)


def trimmed(items: Any, n: int) -> Any:
    """Without padding if they are concrete, and else with n for it."""
    if isinstance(items, jax.core.Tracer):
        return jnp.minimum(items, n)
    items = np.asarray(items)
    return items[items < n]
