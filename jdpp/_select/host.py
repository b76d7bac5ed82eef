"""The blocked greedy search on concrete cosines, in NumPy, which is done long before XLA would have compiled it.

The factor of the picks is features @ basisᵀ, so only the small basis is stored.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jdpp._base import tuning
from jdpp._base.arguments import is_sparse, unboxed
from jdpp._greedy.blocked import list_length, takes_whole_kernel
from jdpp._greedy.progress import Report
from jdpp._matrices.pivoted import Pick
from jdpp._select.copies import fingerprints_on_host, with_copies_last
from jdpp._select.rules import Rules
from jdpp._select.search import residual_floor


def greedy_items_on_host(
    features: Any,
    scales: np.ndarray,
    merit: np.ndarray,
    diversity: float,
    ridge: float,
    size: int,
    rules: Rules | None,
    report: Report | None,
    is_flat: bool,
) -> np.ndarray:
    """Up to `size` rows of an array or a sparse matrix. `scales` are their inverse lengths."""

    def search(merit: np.ndarray, rules: Rules | None = None) -> np.ndarray:
        return _search(features, scales, merit, diversity, ridge, size, rules, report, is_flat)

    if rules is not None:
        return search(merit, rules.started(np, merit, np.sign(scales), fingerprints_on_host(features), diversity))
    items = search(merit)
    # Their sums tell most rows apart, and most searches meet no copy.
    for summary_of in (lambda rows: rows.sum(axis=1), fingerprints_on_host):
        if not diversity or len(set(summary_of(features[items]).flat)) == len(items):
            return items
    return search(with_copies_last(np, fingerprints_on_host(features), merit))


def novelties_on_host(features: Any, scales: np.ndarray, ridge: float, items: np.ndarray) -> np.ndarray:
    rows, own = features[items].astype(float), np.sign(scales[items])
    cosines, floor = (
        unboxed(rows @ rows.T) * np.outer(scales[items], scales[items]),
        residual_floor(np, own, ridge, len(own)),
    )
    pivots = np.diagonal(np.linalg.cholesky(cosines + np.diag(floor))) ** 2
    return np.clip(pivots - floor, 0, own).astype(own.dtype)


def _search(
    features: Any,
    scales: np.ndarray,
    merit: np.ndarray,
    diversity: float,
    ridge: float,
    size: int,
    rules: Rules | None,
    report: Report | None,
    is_flat: bool,
) -> np.ndarray:
    n, own, is_dense = len(scales), np.sign(scales), not is_sparse(features)
    floor = residual_floor(np, own, ridge, size)
    residual, merit = own + floor, merit.copy()
    if is_dense and takes_whole_kernel(n, size, is_flat):
        cosines = features @ features.T
        cosines *= np.outer(scales, scales)
        return _plain(cosines.__getitem__, residual, floor, merit, diversity, size, rules=rules)[0]
    if n <= tuning.PLAIN_SEARCH_ITEMS or (is_flat and size <= tuning.FLAT_PICKS) or rules is not None or not is_dense:

        def row_of(item: int) -> np.ndarray:
            return features.dot((features[item] if is_dense else features[[item]].toarray()[0]) * scales[item]) * scales

        return _plain(row_of, residual, floor, merit, diversity, size, rules=rules, report=report)[0]
    size = min(size, int(np.count_nonzero(merit > -np.inf)))
    items, basis = np.empty(size, np.int32), np.empty((size, features.shape[1]), features.dtype)
    taken, length = 0, list_length(n, size)
    while taken < size:
        gains = np.log(np.fmax(residual, floor)) * diversity + merit
        bar = np.partition(gains, -length - 1)[-length - 1]
        above, ties = np.flatnonzero(gains > bar), np.flatnonzero(gains == bar)
        listed, rival = np.sort(np.concatenate([above, ties[: length - len(above)]])), ties[length - len(above)]
        unit = features[listed] * scales[listed, None]
        earlier = unit @ basis[:taken].T
        left = unit @ unit.T - earlier @ earlier.T
        # An item after the first one outside must beat its gain, and one before it need only tie.
        bars = np.where(listed < rival, bar, np.nextafter(bar, np.inf))
        steps = min(size - taken, length)
        chosen, rows = _plain(left.__getitem__, residual[listed], floor[listed], merit[listed], diversity, steps, bars)
        new = slice(taken, taken := taken + len(chosen))
        items[new], merit[listed[chosen]] = listed[chosen], -np.inf
        if taken < size:
            inverse = np.linalg.inv(np.tril(rows[:, chosen].T).astype(np.float64)).astype(features.dtype)
            basis[new] = inverse @ (unit[chosen] - earlier[chosen] @ basis[: new.start])
            columns = features @ basis[new].T
            columns *= scales[:, None]
            residual -= np.einsum("ij,ij->i", columns, columns)
        if report is not None:
            report.show(taken)
    return items


def _plain(
    row_of: Callable[[int], np.ndarray],
    residual: np.ndarray,
    floor: np.ndarray,
    merit: np.ndarray,
    diversity: float,
    size: int,
    bars: np.ndarray | None = None,
    rules: Rules | None = None,
    report: Report | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The picks and their rows of the Cholesky factor. After the first, a pick must reach its bar."""
    items, rows = np.empty(size, np.int32), np.empty((size, len(merit)), merit.dtype)
    for step in range(size):
        pivots = np.fmax(residual, floor)
        gains = np.log(pivots) * diversity + merit
        gains = gains if rules is None else rules.steered(gains, pivots)
        item = items[step] = int(gains.argmax())
        if gains[item] == -np.inf or (step and bars is not None and gains[item] < bars[item]):
            return items[:step], rows[:step]
        earlier, root = rows[:step], float(pivots[item]) ** 0.5
        row = np.divide((entries := row_of(item)) - earlier[:, item].dot(earlier), root, out=rows[step])
        if rules is not None:
            rules = rules.after(Pick(step, item, entries, row, gains[item], residual))  # type: ignore[arg-type]
        if report is not None:
            report.show(step + 1)
        residual -= row * row
        row[item], merit[item] = root, -np.inf
    return items, rows
