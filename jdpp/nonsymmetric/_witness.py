"""Searches for a subset of negative or complex probability. Each yields masks, which the caller verifies."""

from collections.abc import Iterator

import numpy as np

from jdpp.nonsymmetric._candidate import Candidate, violation

# Items that the search for a witness eliminates with one matrix product.
WITNESS_BLOCK = 64
# Trying all pairs as witnesses needs the dense kernel.
WITNESS_PAIR_ITEMS = 4096
# Eigenvalues and random draws that the search follows before it gives up; each costs O(n³).
WITNESS_ROOTS = 3
WITNESS_WALKS = 4

# Turning a weight by one of these gives it a real part of at most zero, so a positive one is a violation.
_TURNS = np.array([-1, 1j, -1j])


def from_items(candidate: Candidate) -> Iterator[np.ndarray]:
    """From the worst probability that one item is in or out."""
    diagonal = candidate.diagonal()
    states = [diagonal] if candidate.is_likelihood else [diagonal, 1 - diagonal]
    absent, item = np.unravel_index(np.argmax(excess := violation(np.stack(states))), excess.shape)
    if excess[absent, item] > candidate.noise / candidate.n:
        yield _completed(candidate, np.array([item]), np.array([absent], bool))


def from_pairs(candidate: Candidate) -> Iterator[np.ndarray]:
    """From the worst probability of each joint state of two items."""
    if not 1 < candidate.n <= WITNESS_PAIR_ITEMS:
        return
    A = candidate.dense().core
    diagonal, products = np.diagonal(A), A * A.T
    for absent in np.array([[0, 0]] if candidate.is_likelihood else [[0, 0], [0, 1], [1, 1]], bool):
        excess = violation((-1) ** absent.sum() * (np.outer(diagonal - absent[0], diagonal - absent[1]) - products))
        np.fill_diagonal(excess, 0)
        if excess.max() > candidate.noise * abs(A).max():
            yield _completed(candidate, np.array(np.unravel_index(np.argmax(excess), excess.shape)), absent)


def from_diagonal(candidate: Candidate) -> Iterator[np.ndarray]:
    """Each item in its less likely state, which is the worst subset if the parity kernel has rank one."""
    if (marginal := candidate.marginal()) is not None:
        yield marginal.diagonal().real < 0.5


def from_eigenvalues(candidate: Candidate) -> Iterator[np.ndarray]:
    """From an eigenvalue that propositions 2.5 and 2.6 forbid.

    Such a one is a zero of G(z) = Σ weight(S) z^|S| with |arg z| < π / r, where r bounds the size. In that sector the
    powers of z lie in one half-plane, around z^(r/2), yet beside its zero G also takes values in the other. So one of
    its terms has no proper weight, and `_walk` follows the sum down to it.
    """
    values = np.linalg.eigvals(candidate.core)
    values = values[abs(values) > candidate.leeway]
    roots, sector = (0 if candidate.is_likelihood else 1) - 1 / values, np.pi / len(candidate.core)
    forbidden = roots[
        (abs(np.angle(roots)) < sector * (1 - candidate.slack)) & (abs(roots * values) > candidate.leeway)
    ]
    circles = np.outer(sector * 0.5 ** np.arange(1, 24, 2), np.exp(2j * np.pi * (np.arange(24) + 0.5) / 24))
    for root in forbidden[np.argsort(abs(np.angle(forbidden)))][:WITNESS_ROOTS]:
        nodes = root * np.exp(circles.ravel())
        nodes = nodes[abs(np.angle(nodes)) < sector]
        factors = 1 + np.outer(nodes if candidate.is_likelihood else nodes - 1, values)
        headings = -np.exp(1j * (np.angle(factors).sum(axis=1) - np.angle(nodes) * len(candidate.core) / 2))
        # The first good node is the furthest from the zero.
        best = np.argmax(np.minimum(headings.real, 0.5))
        if headings[best].real > 0 and (tilted := candidate.tilted(nodes[best])) is not None:
            yield _walk(tilted, np.arange(candidate.n), heading=headings[best])


def from_draws(candidate: Candidate) -> Iterator[np.ndarray]:
    """From sequential draws in random orders, which meet a violation about as often as it matters."""
    rng = np.random.default_rng(0)
    if (marginal := candidate.marginal()) is not None:
        for _ in range(WITNESS_WALKS):
            yield _walk(marginal, rng.permutation(candidate.n), rng=rng)


def _completed(candidate: Candidate, items: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """A whole subset, from states of a few items whose weight (for L) or probability (for K) is improper."""
    if candidate.is_likelihood:
        return np.isin(np.arange(candidate.n), items)
    return _walk(candidate, np.concatenate([items, np.setdiff1d(np.arange(candidate.n), items)]), forced=absent)


def _walk(
    kernel: Candidate,
    order: np.ndarray,
    *,
    forced: np.ndarray | None = None,
    heading: complex | None = None,
    rng: np.random.Generator | None = None,
) -> np.ndarray:
    """Decide the items in `order`, by blocked elimination of a marginal kernel.

    `heading` is the phase of the probability so far, turned so that a positive real part is a violation. That
    probability is the sum of its two branches, so one of them is a violation too. Before there is a heading, the
    branch is drawn with `rng`. `forced` says which of the first items are absent.
    """
    core = kernel.core if kernel.basis is not None else kernel.core[np.ix_(order, order)]
    mask, start = np.zeros(kernel.n, bool), 0
    while start < kernel.n:
        items = order[start : start + (WITNESS_BLOCK if forced is None else len(forced))]
        width = len(items)
        if kernel.basis is None:
            block, left, right, rest = (
                core[:width, :width],
                core[width:, :width],
                core[:width, width:],
                core[width:, width:],
            )
        else:
            rows = kernel.basis[items]
            left, right, rest = core @ rows.conj().T, rows @ core, core
            block = rows @ left
        if forced is None:
            absent, heading = _decide(block, heading, rng, kernel.slack**0.5)
        else:
            absent, forced = forced, None
            heading = _turned((-1) ** absent.sum() * np.linalg.slogdet(block - np.diag(absent))[0])
        mask[items], start = ~absent, start + width
        try:
            core = rest - left @ np.linalg.solve(block - np.diag(absent), right)
        except np.linalg.LinAlgError:
            break
    return mask


def _turned(phase: complex) -> complex:
    return phase * _TURNS[np.argmax((phase * _TURNS).real)]


def _decide(
    block: np.ndarray, heading: complex | None, rng: np.random.Generator | None, leeway: float
) -> tuple[np.ndarray, complex | None]:
    absent = np.zeros(len(block), bool)
    for item in range(len(absent)):
        branches = np.array([block[0, 0], 1 - block[0, 0]])
        if heading is not None:
            choice = int(np.argmax((heading * branches).real))
            heading *= branches[choice] / abs(branches[choice])
        elif violation(branches).max() > leeway or rng is None:
            choice = int(np.argmax(violation(branches)))
            heading = _turned(branches[choice] / abs(branches[choice]))
        else:
            choice = int(rng.uniform() >= branches[0].real)
        absent[item] = choice
        block = block[1:, 1:] - np.outer(block[1:, 0], block[0, 1:] / (block[0, 0] - choice))
    return absent, heading
