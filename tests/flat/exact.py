"""References in long arithmetic: L-ensembles at a tiny ε, and Gaussian flat limits from raw monomials."""

import decimal
import itertools
import math
from decimal import Decimal

import mpmath
import numpy as np

import jdpp
from tests.reference import all_masks

EPSILON = mpmath.mpf(10) ** -20


class TinyEpsilon:
    """All principal minors of f(ε ‖x - y‖), in mpmath. Points may be mpmath numbers, to lie exactly on a curve."""

    @mpmath.workdps(500)
    def __init__(self, f, points):
        x = np.vectorize(mpmath.mpf, [object])(np.reshape(points, (len(points), -1)))
        L = np.array([[f(EPSILON * mpmath.sqrt(sum((a - b) ** 2))) for a in x] for b in x])
        self.minors, self.sizes = np.array(_minors(L)), all_masks(len(x)).sum(1)

    def of_size(self, size):
        return _normalized(np.where(self.sizes == size, self.minors, 0))

    def of_power(self, power, alpha=1.0):
        factors = np.array([(alpha * EPSILON**-power) ** size for size in range(self.sizes.max() + 1)])
        return _normalized(self.minors * factors[self.sizes])


def _minors(L):
    if not len(L):
        return [mpmath.mpf(1)]
    without, pivot = _minors(L[:-1, :-1]), L[-1, -1]
    if abs(pivot) < mpmath.mpf(10) ** -470:
        return without + [0] * len(without)
    return without + [pivot * minor for minor in _minors(L[:-1, :-1] - np.outer(L[:-1, -1], L[-1, :-1] / pivot))]


def _normalized(weights):
    return (weights / weights.sum()).astype(float)


def law_of(dpp):
    """The law of a returned process, from its matrices in NumPy, which spares a compilation for each."""
    size, inner = (dpp.size, dpp.dpp) if isinstance(dpp, jdpp.FixedSize) else (None, dpp)
    masks, n = all_masks(dpp.n), dpp.n
    if isinstance(inner, jdpp.Marginal):
        weights = np.abs(np.linalg.det(_dense(inner.K) - np.eye(n) * ~masks[:, None]))
    else:
        V = np.asarray(getattr(inner, "V", np.zeros((n, 0))), float)
        L = _dense(inner.L) if hasattr(inner, "L") else np.zeros((n, n))
        rank = inner.traits.rank_bound
        saddle = np.block([[L, V], [V.T, np.zeros((V.shape[1],) * 2)]])
        keep = np.pad(masks, ((0, 0), (0, V.shape[1])), constant_values=True)
        weights = np.linalg.det(np.where(keep[:, None] & keep[:, :, None], saddle, np.eye(len(saddle))))
        weights *= (-1) ** V.shape[1] * (masks.sum(1) <= rank) * (masks.sum(1) >= V.shape[1])
    weights *= size is None or masks.sum(1) == size
    return weights / weights.sum()


def _dense(matrix):
    if isinstance(matrix, jdpp.LowRank):
        return np.asarray(matrix.factor, float) @ np.asarray(matrix.factor, float).T
    return np.asarray(jdpp.as_dense(matrix), float)


def gaussian_log_probabilities(points, size, subsets, digits=150):
    """Theorem 5.1 as printed, for exp(-r² / 2), whose W̄ is diag(1 / α!). The points must be in general position."""
    with decimal.localcontext(decimal.Context(prec=digits)):
        x = np.vectorize(Decimal, [object])(np.reshape(points, (len(points), -1)).astype(float))
        x = x - x[0]
        d = x.shape[1]
        degree = next(k for k in itertools.count() if math.comb(k + d, d) >= size)
        exponents = sorted((a for a in np.ndindex((degree + 1,) * d) if sum(a) <= degree), key=sum)
        powers = np.cumprod([np.full(x.shape, Decimal(1))] + [x] * (2 * degree), axis=0)
        monomials = {
            a: math.prod(powers[k, :, i] for i, k in enumerate(a))
            for a in np.ndindex((2 * degree + 1,) * d)
            if sum(a) <= 2 * degree
        }
        moments = {a: column.sum() for a, column in monomials.items()}
        gram = np.array([[moments[tuple(map(sum, zip(a, b, strict=True)))] for a in exponents] for b in exponents])
        below = math.comb(degree - 1 + d, d)
        weights = np.array([1 / Decimal(math.prod(map(math.factorial, a))) for a in exponents[below:]])
        lower, rest = _eliminate(gram, below, pivoting=False)
        normalizer = lower * _elementary(rest * weights[None, :], size - below)
        V = np.stack([monomials[a] for a in exponents], axis=1)
        results = []
        for subset in subsets:
            lower, rest = _eliminate(V[np.asarray(subset)], below)
            weight = lower**2 * _eliminate((rest * weights[None, :]) @ rest.T, len(rest))[0]
            results.append(float(abs(weight / normalizer).ln()))
        return np.array(results)


def _eliminate(matrix, steps, pivoting=True):
    """The product of the first pivots, and the Schur complement."""
    product = Decimal(1)
    for _ in range(steps):
        matrix = np.roll(matrix, -np.argmax(abs(matrix[:, 0])) if pivoting else 0, axis=0)
        product *= matrix[0, 0]
        matrix = matrix[1:, 1:] - np.outer(matrix[1:, 0] / matrix[0, 0], matrix[0, 1:])
    return product, matrix


def _elementary(matrix, order):
    """The sum of the principal minors of this order, by Newton's identities."""
    traces = [np.trace(power) for power in itertools.accumulate([matrix] * order, np.dot)]
    sums = [Decimal(1)]
    for k in range(1, order + 1):
        sums.append(sum((-1) ** j * traces[j] * sums[k - 1 - j] for j in range(k)) / k)
    return sums[-1]
