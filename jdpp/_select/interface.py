"""`select`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Int32, PRNGKeyArray

from jdpp._base import compilation, tolerances, tuning
from jdpp._base.arguments import as_count, as_key
from jdpp._base.buckets import bucket
from jdpp._base.errors import InvalidKernelError
from jdpp._base.precision import lean
from jdpp._base.tracing import is_known, is_staging, unguarded
from jdpp._greedy.progress import progress
from jdpp._matrices import Gram
from jdpp._select import candidates
from jdpp._select.cosine import Cosine
from jdpp._select.draw import drawn_items
from jdpp._select.host import greedy_items_on_host
from jdpp._select.merits import merits
from jdpp._select.search import Source, greedy_items


def select(
    features: ArrayLike,
    size: int,
    *,
    scores: ArrayLike | None = None,
    diversity: ArrayLike = 0.5,
    kernel: Callable[[Array, Array], Array] | None = None,
    ridge: ArrayLike = tolerances.DEFAULT_RIDGE,
    key: PRNGKeyArray | None = None,
    include: Any = (),
    allowed: ArrayLike | None = None,
    window: int | None = None,
) -> Int32[np.ndarray | Array, " size"]:
    """The indices of `size` rows of `features` that score well and differ from each other.

    A subset A is worth det L_A, with L = diag(q) (S + ridge · I) diag(q). S is the cosine similarity, and
    q = exp(z (1 - diversity) / (2 diversity)) for the scores z, standardised over the allowed items. Each pick raises
    the determinant as much as one item can, in O(n size (dimension + size)) time in all.

    Args:
        features: (n, dimension), one row an item: an array of any real type, a DataFrame or a CPU tensor. A zero
            vector has no similarity even with itself, so it is picked as late as a duplicate.
        size: how many to pick, the included items among them; static. It may exceed the dimension, and n.
        scores: (n,), higher for better items, on any scale.
        diversity: from 0, the plain ranking, to 1, which ignores the scores.
        kernel: one of `jdpp.kernels`, or a positive definite function of two rows, in place of the cosine.
        ridge: keeps the determinant positive past the rank of S. A search raises it to `size` · ε at least.
        key: makes the result an exact draw with probability ∝ det L_A, listed by descending score.
        include: indices that come first, in this order. The other picks differ from them too.
        allowed: (n,) booleans. The other rows are never picked, and may hold anything.
        window: each pick differs from the last `window` - 1 only, as suits a long feed; static.

    Returns:
        A NumPy array of distinct indices: `size` of them, or all allowed items if those are fewer. Under a trace it
        is a JAX array of length min(size, n), padded with n; for input that would raise, every entry is n.

    Raises:
        InvalidKernelError: if an allowed row of `features` or `scores` is not finite, or `kernel` proves indefinite.
        ValueError: for a wrong shape or option, or an index in `include` that repeats or is not allowed.

    >>> import jdpp
    >>> features = [[1.0, 0.0], [1.0, 0.1], [0.0, 1.0]]
    >>> jdpp.select(features, 2, scores=[0.9, 0.8, 0.5]).tolist()
    [0, 2]
    """
    rows = candidates.as_array(features, "features")
    if rows.ndim != 2 and not (rows.ndim == 1 and (kernel is not None or not len(rows))):
        raise ValueError(f"features must have shape (n, dimension), not {rows.shape}. For a batch use jax.vmap.")
    n, size = len(rows), as_count(size, "size")
    window = None if window is None else as_count(window, "window", minimum=1)
    if key is not None and window is not None:
        raise ValueError(
            "window orders the picks of a greedy search, and a draw has no order. Leave out key or window."
        )
    diversity, ridge = candidates.as_number(diversity, "diversity", 1), candidates.as_number(ridge, "ridge", np.inf)
    scores = None if scores is None else candidates.per_item(scores, "scores", n)
    mask = candidates.as_allowed(allowed, n)
    included = candidates.as_included(include, mask, size)
    if not n or not size:
        return np.zeros(0, np.int32)

    is_wide = rows.dtype.kind in "iub" or rows.dtype.itemsize >= 8
    dtype = jax.dtypes.canonicalize_dtype(np.float64) if is_wide else np.dtype(np.float32)
    merit = merits(scores, mask, included, diversity, ridge, dtype)
    window = window if window and window < min(size, n) else None
    key = None if key is None or len(included) == min(size, n) else as_key(key)
    scales = None
    if _is_on_host(rows) and isinstance(mask, np.ndarray):
        rows = np.asarray(rows)
        if kernel is not None:
            candidates.require_finite(rows, mask)
            rows = rows if mask.all() else rows[np.where(mask, np.arange(n), np.argmax(mask))]
        else:
            rows, scales = candidates.with_scales(rows, mask, dtype)
            is_plain = isinstance(merit, np.ndarray) and key is None and window is None
            if is_plain and (n <= tuning.PLAIN_SEARCH_ITEMS or compilation.is_on_cpu(features)):
                with progress("select", n, min(size, n), is_eager=True) as report:
                    return greedy_items_on_host(
                        rows, scales, merit, diversity, ridge, min(size, n), report, scores is None
                    )
    elif isinstance(rows, np.ndarray) and kernel is None:
        is_finite = np.asarray(np.isfinite(rows).all(axis=1))
        rows = np.where(is_finite[:, None], candidates.with_scales(rows, is_finite, dtype)[0], np.nan)

    with unguarded():
        settings = (np if type(diversity) is type(ridge) is float else jnp).array([diversity, ridge], dtype)
        is_eager = is_known(rows, merit, kernel, key) and not is_staging()
        # A draw is padded under a trace too, so that a key gives the same one.
        length = bucket(n) if key is not None or (is_eager and _is_on_host(rows)) else n
        source, merit = _source(rows, scales, kernel, length, dtype), candidates.padded(merit, length, dtype, -np.inf)
        if key is not None:
            return _trimmed(drawn_items(key, source, merit, settings, min(size, length), len(included)), n, size)
        on_cpu = is_eager and _is_on_host(rows) and compilation.is_on_cpu(source)
        compiling = compilation.locally(on_cpu, 1)
        with progress("select", n, min(size, n), is_eager) as report, compiling:
            items = _trimmed(
                greedy_items(
                    source, merit, settings, report, min(size, length), window, scores is None and window is None
                ),
                n,
                size,
            )
    if isinstance(items, np.ndarray) and not len(items) and np.any(mask):
        candidates.require_finite(np.asarray(rows), mask)
        raise InvalidKernelError(
            f"On these features, {kernel!r} gives a matrix that is not finite, not symmetric or not positive "
            "semi-definite. Use a positive definite kernel such as those of jdpp.kernels, not a distance."
        )
    return items


def _is_on_host(rows: Any) -> bool:
    """Whether NumPy can read the features without moving them."""
    if isinstance(rows, np.ndarray):
        return True
    return is_known(rows) and [device.platform for device in rows.devices()] == ["cpu"]


def _source(rows: Any, scales: np.ndarray | None, kernel: Any, length: int, dtype: np.dtype) -> Source:
    if kernel is not None:
        # Float64 points keep the digits that a `Gram` rescues from coordinates far from the origin.
        is_wide = isinstance(rows, np.ndarray) and (rows.dtype.kind in "iu" or rows.dtype.itemsize >= 8)
        return lean(Gram(kernel, candidates.padded(rows, length, np.dtype(float) if is_wide else dtype, rows[-1])))
    features = candidates.padded(rows, length, dtype, 0)
    return features if scales is None else Cosine(features, candidates.padded(scales, length, dtype, 0))


def _trimmed(items: Any, n: int, size: int) -> Any:
    if isinstance(items, jax.core.Tracer):
        return jnp.minimum(items[: min(size, n)], n)
    items = np.asarray(items)
    return items[items < n]
