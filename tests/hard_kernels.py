"""Kernels on six items that strain the precision, each with its law from mpmath."""

import functools
from typing import NamedTuple

import mpmath
import numpy as np

import jdpp
from tests.reference import all_masks

N = 6
MASKS = all_masks(N)
SIZES = MASKS.sum(1)
GEOMETRIES = ["plain", "common mean", "near duplicates", "long length scale"]
FORMS = ["dense", "low rank", "core", "lazy", "extended", "projection", "nonsymmetric"]


class Case(NamedTuple):
    label: str
    dpp: jdpp.Process
    log_weights: np.ndarray


def log_qualities(rng):
    span = rng.choice([0, 4, 8, 15, 30])
    shape = rng.choice(["even", "one strong", "one weak"])
    levels = {"even": rng.uniform(size=N), "one strong": np.eye(N)[rng.integers(N)], "one weak": -np.eye(N)[2]}[shape]
    return span * (levels - rng.choice([0, 0.5])), f"{shape} e^{span}"


def features(rng, geometry):
    F, closeness = rng.normal(size=(N, N + 1)), 10.0 ** -rng.integers(1, 5)
    if geometry == "common mean":
        F = 1 + closeness * F
    if geometry == "near duplicates":
        F[[1, 4]] = F[[0, 3]] + closeness * F[[1, 4]]
    if geometry == "long length scale":
        F = (F[:, :1] * closeness**0.5) ** np.arange(N + 1)
    return F, closeness


def exact(array):
    return np.vectorize(mpmath.mpf, otypes=[object])(np.asarray(array, float))


def log_weights_of(L, V=None):
    def log_weight(mask):
        p = 0 if V is None else V.shape[1]
        block = L[np.ix_(mask, mask)]
        if p:
            block = np.block([[block, V[mask]], [V[mask].T, np.zeros((p, p), object)]])
        weight = (-1) ** p * mpmath.det(mpmath.matrix(block.tolist())) if len(block) and mask.sum() >= p else int(not p)
        return float(mpmath.log(weight)) if weight > 0 else -np.inf

    return np.array([log_weight(mask) for mask in MASKS])


@functools.cache
def _arrays(form, seed):
    rng = np.random.default_rng([FORMS.index(form), seed])
    geometry = GEOMETRIES[seed % len(GEOMETRIES)]
    (F, closeness), (log_q, grading) = features(rng, geometry), log_qualities(rng)
    q, label = np.exp(log_q), f"{form}, seed {seed}: {geometry} {closeness:g}, {grading}"
    with mpmath.workdps(120):
        if form == "lazy":
            x = F[:, :2] if geometry != "long length scale" else rng.normal(size=(N, 2)) * closeness**0.5
            squared = ((exact(x)[:, None] - exact(x)[None]) ** 2).sum(-1)
            L = np.vectorize(mpmath.exp)(-squared / 2) * np.outer(exact(q), exact(q))
            return label, (x, q), log_weights_of(L)
        F = q[:, None] * F
        if form == "projection":
            weights = log_weights_of(exact(F[:, :3]) @ exact(F[:, :3]).T)
            return label, (F[:, :3],), np.where(SIZES == 3, weights, -np.inf)
        core = np.diag(rng.uniform(0.5, 2, N + 1))
        if form == "nonsymmetric":
            core += np.triu(skew := rng.normal(size=core.shape), 1) - np.triu(skew, 1).T
        if form in ("core", "nonsymmetric"):
            return label, (F, core), log_weights_of(exact(F) @ exact(core) @ exact(F).T)
        V = None if form != "extended" else np.ones((N, 1)) if seed % 3 else np.eye(N)[:, 5:]
        return label, (F, V), log_weights_of(exact(F) @ exact(F).T, None if V is None else exact(V))


def case(form, seed):
    """The process of NumPy's float64 arrays, in JAX's current precision."""
    label, arrays, log_weights = _arrays(form, seed)
    build = {
        "dense": lambda F, _: jdpp.LEnsemble(F @ F.T),
        "low rank": lambda F, _: jdpp.LEnsemble(jdpp.LowRank(F)),
        "core": lambda F, core: jdpp.LEnsemble(jdpp.LowRank(F, core)),
        "lazy": lambda x, q: jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(), x, weights=q)),
        "extended": lambda F, V: jdpp.Extended(F @ F.T, V),
        "projection": jdpp.Projection,
        "nonsymmetric": lambda F, core: jdpp.LEnsemble(F @ core @ F.T, hermitian=False),
    }[form]
    return Case(label, build(*arrays), log_weights)


def law_of(log_weights):
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()
