"""The Bessel, power exponential, β-Ginibre and inhomogeneous models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

from jdpp import LimitError
from jdpp.continuous import (
    Bessel,
    BetaGinibre,
    Box,
    Gaussian,
    Inhomogeneous,
    Polygon,
    PowerExponential,
    log_prob,
    sample,
)
from tests.continuous import reference

KEY = jax.random.key(0)
SQUARE, RULE = Box([0, 0], [1, 1]), reference.box_rule([0, 0], [1, 1], 24)
POINTS = np.array([[0.1, 0.2], [0.5, 0.1], [0.9, 0.3], [0.55, 0.6], [0.7, 0.65], [0.2, 0.9], [0.95, 0.9]])


def bessel(model):
    def profile(r):
        a = (model.sigma + model.dim) / 2
        z = np.maximum(2 * np.sqrt(a) * r / float(model.range), 1e-4)
        return float(model.rho) * special.gamma(a + 1) * (2 / z) ** a * special.jv(a, z)

    return profile


def ginibre(rho, beta):
    def kernel(x, y):
        z, w = (x @ [1, 1j])[:, None], (y @ [1, 1j])[None]
        return rho * np.exp(np.pi * rho / beta * (z * w.conj() - abs(z) ** 2 / 2 - abs(w) ** 2 / 2))

    return kernel


def thinned(retention):
    stationary = reference.radial_kernel(reference.profile(Gaussian(12, 0.16)))
    return lambda x, y: stationary(x, y) * np.sqrt(np.outer(retention(x), retention(y)))


@pytest.mark.tiny
def test_the_parameters_are_spatstats():
    found = Bessel(50, 0.05, 1.5).pair_correlation([0.02, 0.07, 0.2])
    np.testing.assert_allclose(50 * np.sqrt(1 - found), [45.0954620798, 10.2192895863, 0.6699019132], rtol=1e-8)
    found = PowerExponential(50, 0.2, 3).spectral_density([0, 3, 6])
    np.testing.assert_allclose(found, [0.7052042003, 0.5682079192, 0.1252720042], rtol=1e-8)


@pytest.mark.tiny
@pytest.mark.parametrize(("sigma", "dim"), [(0, 2), (3.3, 3), (70, 1)])
def test_the_bessel_kernel_is_scipys(sigma, dim):
    model, r = Bessel(0.1, 1.0, sigma, dim=dim), np.linspace(0.01, 100, 500)
    np.testing.assert_allclose(jax.jit(model.profile)(r), bessel(model)(r), atol=1e-10)
    mass = integrate.trapezoid(np.asarray(model.spectral_density(w := np.linspace(0, 2, 100_001))) * w ** (dim - 1), w)
    np.testing.assert_allclose(mass * 2 * np.pi ** (dim / 2) / special.gamma(dim / 2), 0.1, rtol=1e-3)


@pytest.mark.tiny
@pytest.mark.parametrize(("nu", "dim"), [(0.6, 1), (1, 2), (2, 3), (20, 2)])
def test_the_power_exponential_kernel_is_the_transform_of_its_spectrum(nu, dim):
    model, r = PowerExponential(0.1, 1.0, nu, dim=dim), np.array([0, 1e-7, 0.03, 0.3, 2.2])
    wave = [np.cos, special.j0, lambda u: np.sinc(u / np.pi)][dim - 1]
    w = np.linspace(0, (35 ** (1 / nu)) ** 0.25, 400_001) ** 4
    mass = np.exp(-(w**nu)) * w ** (dim - 1)
    expected = [integrate.simpson(mass * wave(2 * np.pi * w * each), x=w) for each in r]
    np.testing.assert_allclose(jax.jit(model.unit_profile)(r), np.divide(expected, expected[0]), atol=1e-7)


@pytest.mark.slow
def test_the_bessel_likelihood_matches_dense_quadrature():
    model = Bessel(8, 0.19, 2.5)
    expected = reference.log_prob(reference.radial_kernel(bessel(model)), RULE, POINTS)
    np.testing.assert_allclose(log_prob(model, POINTS, SQUARE), expected, atol=0.02)


@pytest.mark.slow
@pytest.mark.tiny
def test_the_ginibre_likelihood_matches_dense_quadrature():
    kernel, (nodes, weights) = ginibre(7, 0.9), RULE
    cross, gap = kernel(POINTS, nodes) * np.sqrt(weights), np.eye(len(nodes)) - reference.operator(kernel, RULE)
    L = kernel(POINTS, POINTS) + cross @ np.linalg.solve(gap, cross.conj().T)
    model, void = BetaGinibre(7, 0.9), np.linalg.slogdet(gap)[1]
    np.testing.assert_allclose(log_prob(model, [POINTS, []], SQUARE), [void + np.linalg.slogdet(L)[1], void], atol=1e-7)
    np.testing.assert_allclose(abs(model.likelihood_kernel(POINTS, POINTS, SQUARE)), abs(L), atol=1e-6)
    np.testing.assert_allclose(model.correlation_kernel(POINTS, POINTS), kernel(POINTS, POINTS), atol=1e-12)


@pytest.mark.slow
@pytest.mark.exactness
def test_ginibre_draws_follow_the_law():
    with jax.enable_x64(False):
        draws = sample(KEY, BetaGinibre(5, 0.7), Box([0, 0], [1, 1]), shape=1500)
    for corners in [([0, 0], [1, 1]), ([0.5, 0.6], [1, 1])]:
        reference.assert_counts_follow(
            reference.count_in(draws, *corners), ginibre(5, 0.7), reference.box_rule(*corners, 14)
        )
    edges = np.linspace(0, 0.6, 5)
    reference.assert_pairs_follow(draws.to_list(), lambda r: 5 * np.exp(-np.pi * 5 / 1.4 * r**2), [1, 1], edges)


@pytest.mark.slow
@pytest.mark.tiny
def test_the_inhomogeneous_likelihood_in_a_polygon_under_jit():
    window = Polygon([[0, 0], [1, 0], [1, 1], [0.5, 0.8], [0, 1]])
    model = Inhomogeneous(Gaussian(12, 0.16), window, [1.5, -0.5], lambda x: jnp.stack([x[0] ** 2, x[1]]))
    kernel, rule = thinned(lambda x: np.exp(1.5 * (x[:, 0] ** 2 - 1) - 0.5 * x[:, 1])), window.gauss_rule(0.05)
    expected = [reference.log_prob(kernel, rule, points) for points in (POINTS, POINTS[:2])]
    np.testing.assert_allclose(log_prob(model, [POINTS, POINTS[:2]]), expected, atol=2e-3)
    np.testing.assert_allclose(jax.jit(log_prob)(model, POINTS), expected[0], atol=2e-3)
    np.testing.assert_allclose(model.correlation_kernel(POINTS, POINTS), kernel(POINTS, POINTS), atol=1e-12)
    found = model.likelihood_kernel(POINTS, POINTS)
    np.testing.assert_allclose(found, reference.likelihood_kernel(kernel, rule, POINTS), atol=0.01)
    np.testing.assert_allclose(model.expected_size(), np.trace(reference.operator(kernel, rule)), rtol=1e-8)
    np.testing.assert_allclose(model.intercept, np.log(12) - 1.5)


@pytest.mark.slow
@pytest.mark.exactness
def test_inhomogeneous_draws_follow_the_law():
    with jax.enable_x64(False):
        draws = sample(KEY, Inhomogeneous(Gaussian(12, 0.16), Box([0, 0], [1, 1]), [1.5, -0.5]), shape=1500)
    kernel = thinned(lambda x: np.exp(x @ [1.5, -0.5] - 1.5))
    for corners in [([0, 0], [1, 1]), ([0.6, 0], [1, 0.5])]:
        reference.assert_counts_follow(reference.count_in(draws, *corners), kernel, reference.box_rule(*corners, 16))


@pytest.mark.tiny
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda: BetaGinibre(10, 1.5), "Lower it to at most 1"),
        (lambda: Bessel(10, 0.1, -1), "sigma must be positive"),
        (lambda: PowerExponential(10, 0.1, 0.01), "nu must lie in"),
        (lambda: Inhomogeneous(Gaussian(10, 0.1), SQUARE, [1.0]), "each of the 2 covariates"),
        (lambda: Inhomogeneous(Gaussian(10, 0.1), SQUARE, 1.0, lambda x: jnp.log(x[0])), "must be finite"),
        (lambda: sample(KEY, Inhomogeneous(Gaussian(10, 0.1), SQUARE, [1, 0]), Box([0, 0], [2, 1])), "inside that"),
    ],
)
def test_bad_input_is_named(function, message):
    with pytest.raises(ValueError, match=message):
        function()


@pytest.mark.tiny
def test_a_likelihood_that_costs_too_much_names_its_option():
    with pytest.raises(LimitError, match="num_functions="):
        log_prob(BetaGinibre(100, 0.01), POINTS, SQUARE)
