"""Theorem 2.1 (a) of Poinas: the signs of all 2ⁿ determinants, in O(2ⁿ) operations."""

from collections.abc import Iterator

import numpy as np

from jdpp._base import tuning
from jdpp.nonsymmetric._candidate import Candidate, violation


def from_all_subsets(candidate: Candidate) -> Iterator[np.ndarray]:
    """Every subset whose determinant is improper and not plainly zero, the clearest of each part first.

    A subset's matrix takes each row from one of two. Subsets that agree on the first items share the elimination of
    those rows, and pivoting among the columns keeps it stable where a diagonal entry or a minor is zero.
    """
    A, n = candidate.dense().core, candidate.n
    scale = abs(A).max() or 1.0
    rows = np.stack([np.eye(n) if candidate.is_likelihood else (np.eye(n) - A) / max(scale, 1), A / scale], axis=1)
    # After a pivot below this, the noise of the entries could cancel the determinant.
    floor = candidate.noise / scale / n**0.5
    for code in _descend(rows[None], np.zeros(1, np.int64), np.ones(1, A.dtype), np.ones(1), floor, candidate.slack):
        yield (code >> np.arange(n)[::-1]) & 1 == 1


def _descend(
    rows: np.ndarray, codes: np.ndarray, phases: np.ndarray, margins: np.ndarray, floor: float, slack: float
) -> Iterator[int]:
    """`rows[node, item, state]` is what is left of a row, and `margins[node]` the smallest pivot so far."""
    if not rows.shape[1] or not len(rows):
        clarity = np.where(violation(phases) > slack, violation(phases) * margins, 0)
        suspects = np.flatnonzero(clarity > floor)
        yield from codes[suspects[np.argsort(-clarity[suspects])]]
        return
    if rows.size > tuning.ENTRIES_AT_ONCE:
        for half in np.array_split(np.arange(len(rows)), 2):
            yield from _descend(rows[half], codes[half], phases[half], margins[half], floor, slack)
        return
    parents, states = np.nonzero(abs(rows[:, 0]).max(axis=-1) > floor)
    chosen, rest, children = rows[parents, 0, states], rows[parents, 1:], np.arange(len(parents))
    columns = np.argmax(abs(chosen), axis=1)
    pivots = chosen[children, columns]
    rest -= rest[children, :, :, columns][..., None] * (chosen / pivots[:, None])[:, None, None, :]
    # The first column takes the place of the pivot's: a swap, unless they are the same.
    rest[children, :, :, columns] = rest[..., 0]
    phases = phases[parents] * np.where(columns > 0, -1, 1) * pivots / abs(pivots)
    yield from _descend(
        rest[..., 1:], 2 * codes[parents] + states, phases, np.minimum(margins[parents], abs(pivots)), floor, slack
    )
