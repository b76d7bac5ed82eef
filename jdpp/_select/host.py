"""The blocked greedy search on known cosines, in NumPy, which is done long before XLA would have compiled it.

The factor of the picks is features @ basisᵀ, so only the small basis is stored.
"""

from collections.abc import Callable

import numpy as np

from jdpp._base import tuning
from jdpp._greedy.blocked import list_length, takes_whole_kernel
from jdpp._greedy.progress import Report
from jdpp._select.search import residual_floor


def greedy_items_on_host(
    features: np.ndarray,
    scales: np.ndarray,
    merit: np.ndarray,
    diversity: float,
    ridge: float,
    size: int,
    report: Report | None,
    is_flat: bool,
) -> np.ndarray:
    """Up to `size` items. `scales` are the inverse lengths of the rows."""
    n, own = len(features), np.sign(scales)
    floor = residual_floor(np, own, ridge, size)
    residual, merit = own + floor, merit.copy()
    if takes_whole_kernel(n, size, is_flat):
        cosines = features @ features.T
        cosines *= np.outer(scales, scales)
        return _plain(cosines.__getitem__, residual, floor, merit, diversity, size)[0]
    if n <= tuning.PLAIN_SEARCH_ITEMS or (is_flat and size <= tuning.FLAT_PICKS):

        def row_of(item: int) -> np.ndarray:
            return features.dot(features[item] * scales[item]) * scales

        return _plain(row_of, residual, floor, merit, diversity, size)[0]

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
) -> tuple[np.ndarray, np.ndarray]:
    """The picks and their rows of the Cholesky factor. After the first, a pick must reach its bar."""
    items, rows = np.empty(size, np.int32), np.empty((size, len(merit)), merit.dtype)
    for step in range(size):
        pivots = np.fmax(residual, floor)
        gains = np.log(pivots) * diversity + merit
        item = items[step] = int(gains.argmax())
        if gains[item] == -np.inf or (step and bars is not None and gains[item] < bars[item]):
            return items[:step], rows[:step]
        earlier, root = rows[:step], float(pivots[item]) ** 0.5
        row = np.divide(row_of(item) - earlier[:, item].dot(earlier), root, out=rows[step])
        residual -= row * row
        row[item], merit[item] = root, -np.inf
    return items, rows
