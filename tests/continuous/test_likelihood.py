"""The default likelihood keeps its stated error at any size, range and shape of window, or refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jdpp import LimitError, kernels
from jdpp.continuous import (
    Bessel,
    Box,
    Cauchy,
    Extended,
    Gaussian,
    Inhomogeneous,
    Matern,
    Polygon,
    log_prob,
    polyharmonic,
)
from jdpp.learning import fit_stationary, standard_errors
from tests.continuous import reference

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def pattern(count, reach, sides, keep=lambda x: x, seed=0):
    random = np.random.default_rng(seed)
    proposals = keep(random.uniform(size=(30 * count, len(sides))) * sides)
    return reference.repelling(random, proposals, reach, count).astype(np.float32).astype(float)


def reach_at(share, intensity, dim=2):
    return (share / intensity) ** (1 / dim) / np.pi**0.5


def assert_within(found, expected, points, each=1e-5):
    np.testing.assert_allclose(np.asarray(found, float), expected, rtol=0, atol=0.005 + each * points)


@pytest.mark.parametrize(
    ("dim", "count", "shares"),
    [(1, 60, (0.999, 0.1)), (2, 50, (0.3, 0.03)), (2, 500, (0.999, 0.5, 0.05)), (3, 60, (0.99, 0.05))],
)
def test_the_gaussian_family_in_a_box(dim, count, shares):
    window, traced = Box([0] * dim, [1] * dim), jax.jit(log_prob)
    for share in shares:
        x = pattern(count, reach := reach_at(share, count, dim), [1] * dim)
        model, expected = (
            Gaussian(float(count), reach, dim=dim),
            reference.gaussian_in_a_box(count, reach, [1] * dim, x),
        )
        assert_within([log_prob(model, x, window), traced(model, x, window)], expected, count)


def test_wide_voids_at_the_existence_bound_get_wide_cells():
    reach, window = reach_at(0.999, 400), Box([0, 0], [1, 1])
    patterns = [np.zeros((0, 2)), pattern(100, reach, [0.5, 0.5])]
    expected = [reference.gaussian_in_a_box(400, reach, [1, 1], x) for x in patterns]
    assert_within(log_prob(Gaussian(400.0, reach), patterns, window), expected, 400)


def test_derivatives_through_the_tiles():
    x, window = pattern(200, reach := reach_at(0.7, 200), [1, 1]), Box([0, 0], [1, 1])

    def value(v):
        return log_prob(Gaussian(200 * v[0], reach * v[1]), jnp.asarray(x).at[0, 0].add(v[2] / 100), window)

    def exact(v):
        return reference.gaussian_in_a_box(200 * v[0], reach * v[1], [1, 1], x + np.eye(200)[:, :1] * [v[2] / 100, 0])

    at = np.array([1.0, 1.0, 0.0])
    slopes = [(exact(at + step) - exact(at - step)) / 2e-3 for step in 1e-3 * np.eye(3)]
    found = jax.jit(jax.vmap(jax.grad(value)))(np.array([at, [1, 2, 0]], np.float32))
    np.testing.assert_allclose(found[0], slopes, atol=0.02)
    assert np.isnan(found[1]).all()


def test_a_turned_polygon_with_a_hole():
    turn, square = np.array([[0.8, 0.6], [-0.6, 0.8]]), np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    window, boxes = (
        Polygon(3 * square @ turn, [(1 + square) @ turn]),
        [([0, 0], [3, 1]), ([0, 2], [3, 3]), ([0, 1], [1, 2]), ([2, 1], [3, 2])],
    )
    model = Gaussian(25.0, reach := reach_at(0.95, 25))
    x = pattern(200, reach, [3, 3], lambda x: x[np.abs(x - 1.5).max(axis=1) > 0.5])
    rule = [
        np.concatenate(part) for part in zip(*(reference.panel_rule(*box, reach / 2.1) for box in boxes), strict=True)
    ]
    expected = reference.log_prob(reference.radial_kernel(reference.profile(model)), rule, x)
    assert_within([log_prob(model, x @ turn, window), jax.jit(log_prob)(model, x @ turn, window)], expected, 200)


def test_a_large_polygon_shares_its_whole_tiles():
    x, model = pattern(1200, reach := reach_at(0.8, 1200), [1, 1]), Gaussian(1200.0, reach_at(0.8, 1200))
    found = log_prob(model, x, Polygon([[0, 0], [1, 0], [1, 1], [0, 1]]))
    assert_within(found, reference.gaussian_in_a_box(1200, reach, [1, 1], x), 1200)


def step(x):
    return 1.0 * (x[0] > 0.5)


@pytest.mark.parametrize(
    ("covariates", "slopes", "log_kept", "each"),
    [
        (None, [1.5, -1.0], lambda axis, t: [1.5 * (t - 1), -t][axis], 1e-5),
        (step, [np.log(10)], lambda axis, t: (axis == 0) * (t < 0.5) * -np.log(10), 1e-4),
    ],
    ids=["linear", "tenfold step"],
)
@pytest.mark.parametrize(("peak", "share"), [(60, 0.2), (500, 0.9)])
def test_a_trend(covariates, slopes, log_kept, each, peak, share):
    x = pattern(peak, reach := reach_at(share, peak), [1, 1])
    x = x[np.random.default_rng(0).random(peak) < np.exp(log_kept(0, x[:, 0]) + log_kept(1, x[:, 1]))]
    model = Inhomogeneous(Gaussian(float(peak), reach), Box([0, 0], [1, 1]), slopes, covariates)
    found = [log_prob(model, x), *([jax.jit(log_prob)(model, x)] if peak > 100 else [])]
    assert_within(found, reference.gaussian_in_a_box(peak, reach, [1, 1], x, log_kept), len(x), each)


def bessel(model):
    order, reach = model.sigma / 2 + 1, float(model.range)

    def profile(r):
        z = np.maximum(2 * order**0.5 * r / reach, 1e-9)
        return float(model.rho) * special.gamma(order + 1) * (2 / z) ** order * special.jv(order, z)

    return profile


@pytest.mark.parametrize(
    ("family", "shape", "count", "nodes"),
    [
        (Bessel, 0.0, 40, 24),
        (Bessel, 1.0, 100, 36),
        (Bessel, 2.5, 100, 36),
        (Cauchy, 1.0, 20, 56),
        (Matern, 1.5, 20, 56),
    ],
)
def test_rough_and_long_tailed_families(family, shape, count, nodes):
    model = family(float(count), (0.95 * family(1e-9, 1.0, shape).max_intensity / count) ** 0.5, shape)
    x, window = pattern(count, 0.5 / count**0.5, [1, 1]), Box([0, 0], [1, 1])
    kernel = reference.radial_kernel((bessel if family is Bessel else reference.profile)(model))
    expected = reference.log_prob(kernel, reference.box_rule([0, 0], [1, 1], nodes), x)
    assert_within(log_prob(model, x, window), expected, count, 1e-4)


def test_the_exponential_kernel_on_a_line_has_a_closed_form():
    # A renewal process: L is a Green's function, so its minors and its normaliser are products.
    intensity, reach, length = 1.0, 0.45, 300.0
    x = np.sort(pattern(300, 0.3, [length]), axis=0)
    a, b = 1 / reach, np.sqrt(1 - 2 * intensity * reach) / reach

    def grown(t):
        return np.log(np.cosh(b * t) + a / b * np.sinh(b * t))

    gaps = np.sum(np.log(2 * a * intensity * np.sinh(b * np.diff(x[:, 0])) / b))
    expected = np.log(intensity) + grown(x[0, 0]) + gaps + grown(length - x[-1, 0]) - a * length
    assert_within(log_prob(Matern(intensity, reach, 0.5, dim=1), x, Box(0, length)), expected, 300, 1e-4)


def test_an_edge_in_a_large_window_is_refused_until_an_error_is_accepted():
    x, window = (np.indices((40, 40)).reshape(2, -1).T + 0.5) / 40, Box([0, 0], [1, 1])
    model = Bessel(1600.0, (0.9 / np.pi / 1600) ** 0.5, 0)
    with pytest.raises(LimitError, match=r"has not settled .* atol="):
        log_prob(model, x, window)
    assert abs(log_prob(model, x, window, atol=30) - log_prob(model, x, window, atol=10)) < 40


def test_a_fit_to_a_large_pattern_maximises_the_true_likelihood():
    x, window = pattern(600, reach_at(0.5, 600), [1, 1]), Box([0, 0], [1, 1])
    fit = fit_stationary(jax.random.key(0), x, window, family="gaussian")
    intensity, reach = float(fit.model.rho), float(fit.model.range)
    below, at, above = (reference.gaussian_in_a_box(intensity, reach * ratio, [1, 1], x) for ratio in (0.99, 1, 1.01))
    assert fit.converged and at > max(below, above) and abs(fit.history[-1] + at) < 0.05
    assert 0.8 < standard_errors(fit, x, window)["range"] / (0.01 * reach / np.sqrt(2 * at - below - above)) < 1.3


@pytest.mark.parametrize(
    ("covariates", "slope", "size"),
    [
        (lambda x: jnp.abs(x[0] - 0.5), -100.0, 10),
        (lambda x: jnp.cos(2 * np.pi * x[0]), 3000.0, 500 * special.i0e(3000)),
    ],
    ids=["a road", "a smooth ridge"],
)
def test_the_integral_of_a_steep_trend(covariates, slope, size):
    model = Inhomogeneous(Gaussian(500.0, 0.02), Box([0, 0], [1, 1]), [slope], covariates)
    np.testing.assert_allclose(model.expected_size(), size, rtol=2e-3)


def test_an_extended_model_does_not_depend_on_the_units_of_its_axes():
    def anisotropic(x, y):
        return 0.1 * jnp.exp(-jnp.sum(((x - y) / jnp.array([200, 0.2])) ** 2) / 2)

    nodes, weights = reference.box_rule([0, 0], [1, 1], 20)
    values = np.linalg.eigvalsh(
        reference.operator(reference.radial_kernel(lambda r: 100 * np.exp(-12.5 * r**2)), (nodes, weights))
    )
    for kernel in (kernels.Gaussian(np.array([200.0, 0.2]), 0.1), anisotropic):
        found = Extended(kernel, None, Box([0, 0], [1000, 1])).expected_size()
        np.testing.assert_allclose(found, np.sum(values / (1 + values)), rtol=1e-4)


def test_an_extended_model_refines_its_rule_or_refuses():
    def peaked(width):
        def kernel(x, y):
            quality = 1 + 30 * jnp.exp(-(((jnp.stack([x[0], y[0]]) - 0.503) / width) ** 2))
            return jnp.prod(quality) * jnp.exp(-jnp.abs(x - y)[0] / 0.1)

        return kernel

    edges = np.concatenate([np.linspace(0, 0.5, 60), np.linspace(0.5, 0.506, 100)[1:], np.linspace(0.506, 1, 60)[1:]])
    nodes, weights = (
        np.concatenate(x) for x in zip(*map(reference.box_rule, edges[:-1], edges[1:], [4] * len(edges)), strict=True)
    )
    quality = np.sqrt(weights) * (1 + 30 * np.exp(-(((nodes[:, 0] - 0.503) / 5e-4) ** 2)))
    values = np.linalg.eigvalsh(np.outer(quality, quality) * np.exp(-np.abs(nodes - nodes.T) / 0.1))
    np.testing.assert_allclose(
        Extended(peaked(5e-4), None, Box(0, 1)).expected_size(), np.sum(values / (1 + values)), rtol=0.01
    )
    narrow = Extended(kernels.Exponential(0.002, 300.0), None, Box([0, 0], [1, 1]))
    with pytest.raises(LimitError, match="normaliser has not settled"):
        narrow.expected_size()
    assert np.isnan(jax.jit(Extended.expected_size)(narrow))


def test_a_long_thin_window_takes_few_nodes():
    x = np.c_[np.linspace(0.1, 0.9, 5), np.full(5, 0.5)]
    on_a_line = log_prob(polyharmonic(Box(0, 1), size=5), x[:, 0])
    assert abs(log_prob(polyharmonic(Box([0, 0], [1e7, 1]), size=5), x * [1e7, 1]) + 5 * np.log(1e7) - on_a_line) < 0.02
    with pytest.raises(LimitError, match="nodes, and the limit is"):
        Box([0, 0], [1e7, 1]).quadrature(1e-3)
