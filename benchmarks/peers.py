"""DPPy 0.3.3, and the plain NumPy loops that stand in where it has nothing to offer."""

import contextlib
import io
from typing import Any

import numpy as np
from dppy.finite_dpps import FiniteDPP


def dppy(kernel_type: str, **arguments: Any) -> FiniteDPP:
    """A DPPy process, without the notes that it prints."""
    with contextlib.redirect_stdout(io.StringIO()):
        return FiniteDPP(kernel_type, **arguments)


def incremental_cholesky(L: np.ndarray, size: int) -> list[int]:
    """Greedy selection, each step one product with the rows so far."""
    rows, gains, items = np.zeros((size, len(L))), np.diag(L).copy(), []
    for step in range(size):
        item = int(np.argmax(gains))
        items.append(item)
        rows[step] = (L[item] - rows[:step, item] @ rows[:step]) / np.sqrt(gains[item])
        gains -= rows[step] ** 2
        gains[item] = -np.inf
    return items


def core_updates(factor: np.ndarray, core: np.ndarray, rng: np.random.Generator) -> list[int]:
    """The sequential sampler of K = factor @ core @ factorᵀ, with a rank-one update of the core for each item."""
    core, items = core.copy(), []
    for item, (row, uniform) in enumerate(zip(factor, rng.uniform(size=len(factor)), strict=True)):
        right, left = core @ row, row @ core
        pivot = row @ right
        if uniform < pivot:
            items.append(item)
        else:
            pivot -= 1
        core -= np.outer(right / pivot, left)
    return items


def chain_rule(orbitals: np.ndarray, rng: np.random.Generator) -> list[int]:
    """One draw from the projection on orthonormal columns, real or complex, by Gram-Schmidt on its kernel's rows."""
    (n, size), items = orbitals.shape, []
    rows, weights = np.zeros((size, n), orbitals.dtype), np.sum(np.abs(orbitals) ** 2, axis=1)
    for step in range(size):
        item = int(np.searchsorted(sums := np.cumsum(weights.clip(0)), rng.random() * sums[-1]))
        items.append(item)
        rows[step] = (orbitals @ orbitals[item].conj() - rows[:step, item].conj() @ rows[:step]) / weights[item] ** 0.5
        weights -= np.abs(rows[step]) ** 2
    return items
