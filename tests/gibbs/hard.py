"""Ill-conditioned processes on a few items, with their laws by enumeration in mpmath."""

import mpmath
import numpy as np

import jdpp
from tests.reference import all_masks

N = 7
FORMS = ["dense", "low rank", "lazy", "extended", "low-rank extended", "nonsymmetric"]
KINDS = ["graded", "common mean", "near-duplicates", "long scale"]


def exact(array):
    return np.vectorize(mpmath.mpf, otypes=[object])(np.asarray(array, float))


def ingredients(kind, severity, rng):
    """Qualities, and points whose Gaussian kernel or whose own coordinates give the similarity."""
    qualities, points = np.ones(N), rng.normal(size=(N, 6)) / 2
    if kind == "graded":
        # Pairs of like quality keep the law from being a single subset.
        qualities = np.exp(30 * severity * rng.uniform(-1, 1, N)[np.arange(N) // 2] + rng.normal(size=N) / 3)
    elif kind == "common mean":
        points = 1 / np.sqrt(6) + 10 ** (-9 * severity) * points
        qualities *= 10 ** (9 * severity)
    elif kind == "near-duplicates":
        points[1::2] = points[:-1:2] + 10 ** (-9 * severity) * points[1::2]
        qualities *= 10 ** (9 * severity * rng.uniform())
    else:
        line = 10 ** (-3 * severity) * rng.uniform(-1, 1, N)
        points = line[:, None] ** np.arange(1, 7) @ np.linalg.qr(rng.normal(size=(6, 6)))[0]
        qualities *= 10 ** (7 * severity)
    return qualities, points


def process(form, kind, severity, size, dtype, seed):
    """A process in `dtype`, and the law that its qualities and points define before any entry of L is rounded."""
    rng = np.random.default_rng(seed)
    qualities, points = (part.astype(dtype) for part in ingredients(kind, severity, rng))
    V = rng.normal(size=(N, 2 if "extended" in form else 0)).astype(dtype)
    with mpmath.workdps(150):
        if form.startswith("low"):
            factor = qualities[:, None] * points
            L, matrix = exact(factor) @ exact(factor).T, jdpp.LowRank(factor)
        else:
            squares = np.sum((exact(points)[:, None] - exact(points)[None]) ** 2, axis=-1)
            L = np.vectorize(mpmath.exp)(-squares / 2)
            if form == "nonsymmetric":
                core = rng.normal(size=(6, 6))
                L = L + exact(points) @ exact(core - core.T) @ exact(points).T / 4
            L = L * np.outer(exact(qualities), exact(qualities))
            lazy = jdpp.Gram(jdpp.kernels.Gaussian(dtype(1)), points, weights=qualities)
            matrix = lazy if form == "lazy" else L.astype(dtype)
        law = _law(L, exact(V) if V.size else V, size)
    dpp = jdpp.Extended(matrix, V) if V.size else jdpp.LEnsemble(matrix, hermitian=form != "nonsymmetric")
    return dpp if size is None else jdpp.FixedSize(dpp, size), law


def _law(L, V, size):
    p = V.shape[1]

    def weight(mask):
        if mask.sum() < p or size not in (None, mask.sum()):
            return 0
        saddle = np.block([[L[np.ix_(mask, mask)], V[mask]], [V[mask].T, np.zeros((p, p))]])
        return abs(mpmath.det(saddle.tolist())) if len(saddle) else 1

    weights = np.array([weight(mask) for mask in all_masks(N)], object)
    return (weights / weights.sum()).astype(float)


def distance(subsets, law):
    """The largest error in the probability of a subset, an item or a size, over the draws that did not fail."""
    masks = np.asarray(subsets.mask)[np.asarray(subsets.status) == 0]
    errors = np.bincount(masks @ (1 << np.arange(N)), minlength=2**N) / len(masks) - law
    return np.abs([*errors, *errors @ all_masks(N), *np.bincount(all_masks(N).sum(1), errors)]).max()
