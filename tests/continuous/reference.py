"""Continuous processes by dense quadrature in NumPy and SciPy, and goodness-of-fit tests against them."""

import itertools

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist, pdist


def matern_shape(nu, z):
    safe = np.maximum(z, 1e-12)
    return 2 ** (1 - nu) / special.gamma(nu) * safe**nu * special.kv(nu, safe)


def profile(model):
    """C(r) of a parametric model, from its textbook formula."""
    rho, alpha = float(model.rho), float(model.range)
    return {
        "Gaussian": lambda r: rho * np.exp(-((r / alpha) ** 2)),
        "Matern": lambda r: rho * matern_shape(model.nu, r / alpha),
        "Cauchy": lambda r: rho * (1 + (r / alpha) ** 2) ** -(model.nu + model.dim / 2),
    }[type(model).__name__]


def radial_kernel(correlation):
    return lambda x, y: correlation(cdist(x, y))


def box_rule(low, high, count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    low, high = np.atleast_1d(low).astype(float), np.atleast_1d(high).astype(float)
    index = np.array(list(itertools.product(range(count), repeat=len(low))))
    return low + (high - low) * (nodes[index] + 1) / 2, weights[index].prod(axis=1) * np.prod((high - low) / 2)


def panel_rule(low, high, spacing):
    """Six Gauss nodes to a panel along the long sides of a box, and fewer across the short ones."""
    axes = []
    for start, end in zip(low, high, strict=True):
        edges = np.linspace(start, end, int(np.ceil((end - start) / spacing / 6)) + 1)
        panels = [box_rule(*panel, min(2 + int(2 * (end - start) / spacing), 6)) for panel in itertools.pairwise(edges)]
        axes.append([np.concatenate(parts).ravel() for parts in zip(*panels, strict=True)])
    nodes, weights = (np.array(list(itertools.product(*parts))) for parts in zip(*axes, strict=True))
    return nodes, weights.prod(axis=1)


def operator(kernel, rule):
    nodes, weights = map(np.asarray, rule)
    return kernel(nodes, nodes) * np.sqrt(np.outer(weights, weights))


def likelihood_kernel(kernel, rule, x):
    """K (I - K)⁻¹ on the rule's window, by Nyström's method."""
    cross = kernel(x, np.asarray(rule[0])) * np.sqrt(np.asarray(rule[1]))
    return kernel(x, x) + cross @ np.linalg.solve(np.eye(len(rule[1])) - operator(kernel, rule), cross.T)


def log_prob(kernel, rule, x):
    void = np.linalg.slogdet(np.eye(len(rule[1])) - operator(kernel, rule))[1]
    return void + np.linalg.slogdet(likelihood_kernel(kernel, rule, x))[1]


def assert_counts_follow(counts, kernel, rule):
    """The number of points in a region is a sum of coins, with the eigenvalues of K there. Pearson's test."""
    law = np.ones(1)
    # Rounding around zero would give the impossible counts a negative probability.
    for value in np.linalg.eigvalsh(operator(kernel, rule)).clip(0, 1):
        law = np.convolve(law, [1 - value, value])
    observed, expected = np.bincount(np.asarray(counts), minlength=len(law)), law * len(counts)
    common = expected >= 5
    statistic = np.sum((observed[common] - expected[common]) ** 2 / expected[common])
    assert stats.chi2.sf(statistic, common.sum() - 1) > 1e-4, (observed[common], expected[common])
    assert stats.poisson.sf(observed[~common].sum() - 1, expected[~common].sum()) > 1e-5


def assert_mean(values, expected):
    """Each column's mean over the draws is within 4 standard errors."""
    values = np.asarray(values, float)
    error = np.sqrt(np.maximum(values.var(axis=0), 1 / len(values)) / len(values))
    assert np.all(np.abs(values.mean(axis=0) - expected) < 4 * error), (values.mean(axis=0), expected, error)


def assert_pairs_follow(patterns, correlation, sides, edges):
    """The pairs at each distance in a box, weighted by Ohser's translation correction, number ∫ ρ² - C²."""
    dim, rows = len(sides), []
    for points in patterns:
        room = np.prod([side - pdist(points[:, [axis]]) for axis, side in enumerate(sides)], axis=0)
        rows.append(np.histogram(pdist(points), edges, weights=2 / room)[0])
    expected = []
    for low, high in itertools.pairwise(edges):
        radii, weights = box_rule(low, high, 40)
        sphere = 2 * np.pi ** (dim / 2) / special.gamma(dim / 2) * radii[:, 0] ** (dim - 1)
        expected.append(weights @ (sphere * (correlation(0.0) ** 2 - correlation(radii[:, 0]) ** 2)))
    assert_mean(rows, expected)


def count_in(draws, low, high):
    points = np.asarray(draws.points)
    inside = np.all((points >= np.atleast_1d(low)) & (points <= np.atleast_1d(high)), axis=-1)
    return np.sum(inside & np.asarray(draws.mask), axis=-1)


def gaussian_in_a_box(intensity, reach, sides, x, log_kept=lambda axis, t: 0 * t):
    """The Gaussian family, kept with a probability that is a product over the axes. So are its eigenfunctions."""
    spectrum, features = np.full(1, float(intensity)), np.ones((len(x), 1))
    for axis, side in enumerate(sides):
        line = radial_kernel(lambda r: np.exp(-((r / reach) ** 2)))
        # The panels meet in the middle, where the probability may have a step.
        halves = [box_rule(low, low + side / 2, int(2 * side / reach) + 40) for low in (0, side / 2)]
        nodes, weights = (np.concatenate(parts) for parts in zip(*halves, strict=True))
        weights = weights * np.exp(log_kept(axis, nodes[:, 0]))
        values, vectors = np.linalg.eigh(operator(line, (nodes, weights)))
        values, vectors = values[values > 1e-7 * values[-1]], vectors[:, values > 1e-7 * values[-1]]
        own = line(x[:, [axis]], nodes) * np.sqrt(weights) @ vectors
        spectrum = np.outer(spectrum, values).ravel()
        features = (features[:, :, None] * own[:, None]).reshape(len(x), len(spectrum))
    L = intensity * np.exp(-((cdist(x, x) / reach) ** 2)) + intensity**2 * (features / (1 - spectrum)) @ features.T
    kept = sum(np.sum(log_kept(axis, x[:, axis])) for axis in range(len(sides)))
    return np.linalg.slogdet(L)[1] + kept + np.log1p(-spectrum).sum()


def repelling(random, proposals, reach, count):
    """Up to `count` of the proposals, thinned so that they repel about as under a Gaussian kernel of this reach."""
    kept = proposals[:1]
    for x in proposals[1:]:
        if len(kept) < count and random.random() > np.exp(-2 * np.min(np.sum((kept - x) ** 2, axis=1)) / reach**2):
            kept = np.vstack([kept, x])
    return kept
