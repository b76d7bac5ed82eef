"""Parametric fits with a trend or a complex kernel, and the standard errors of all parametric fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jdpp.continuous import BetaGinibre, Box, Gaussian, Inhomogeneous, SplineSpectrum, log_prob, sample
from jdpp.learning import fit_inhomogeneous, fit_stationary, standard_errors
from tests.continuous import reference

KEY = jax.random.key(0)
POINTS = np.array([[0.1, 0.2], [0.5, 0.1], [0.9, 0.3], [0.55, 0.6], [0.62, 0.63], [0.2, 0.9], [0.95, 0.9]])
PATTERNS = [POINTS, POINTS[[0, 3, 5]], POINTS[[1, 2, 4, 5]]]


def wave(x):
    return jnp.stack([x[0], jnp.cos(x[0])])


def assert_standard_normal(scores):
    """Coverage, bias and spread, each within about 3.5 of its own standard errors at 30 repeats."""
    scores = np.array(scores)
    assert np.all(np.mean(abs(scores) < 1.96, axis=0) >= 0.8), np.mean(abs(scores) < 1.96, axis=0)
    assert np.all(abs(scores.mean(0)) < 0.64) and np.all(abs(scores.std(0) - 1) < 0.45), (scores.mean(0), scores.std(0))


@pytest.mark.slow
def test_known_coefficients_are_recovered_and_the_intervals_cover():
    with jax.enable_x64(False):
        window = Box(100, 108)
        truth = Inhomogeneous(Gaussian(1.5, 0.3, dim=1), window, [0.1, -0.3], wave)
        draws, scores = sample(KEY, truth, shape=(30, 60)), []
        for patterns in draws:
            model, _, converged = fit = fit_inhomogeneous(KEY, patterns, window, covariates=wave)
            errors = standard_errors(fit, patterns)
            assert converged and np.all(errors["coefficients"] < np.array([0.03, 0.1]))
            misses = [
                model.intercept - truth.intercept,
                model.coefficients - truth.coefficients,
                model.stationary.range - 0.3,
            ]
            scores.append(
                np.hstack(misses) / np.hstack([errors[name] for name in ("intercept", "coefficients", "range")])
            )
    assert_standard_normal(scores)


@pytest.mark.slow
def test_the_intervals_of_a_stationary_fit_cover():
    with jax.enable_x64(False):
        window, scores = Box(0, 8), []
        for patterns in sample(KEY, Gaussian(1.0, 0.4, dim=1), window, shape=(30, 40)):
            model = fit_stationary(KEY, patterns, window, family="gaussian").model
            errors = standard_errors(model, patterns, window)
            scores.append([(model.rho - 1) / errors["intensity"], (model.range - 0.4) / errors["range"]])
    assert_standard_normal(scores)


@pytest.mark.slow
def test_a_warped_lattice_ends_at_the_existence_bound():
    points, window = np.log1p(np.arange(12) + 0.5) / np.log(13), Box(0, 1)
    model, history, converged = fit_inhomogeneous(KEY, points, window, family="power_exponential", nu=2)
    assert converged and model.stationary.rho == pytest.approx(float(model.stationary.max_intensity), rel=1e-6)

    def score(rho, slope):
        def kernel(x, y):
            profile = reference.radial_kernel(reference.profile(Gaussian(rho, 1 / (rho * np.pi**0.5), dim=1)))
            return profile(x, y) * np.exp(slope * (x + y.T - 2) / 2)

        return reference.log_prob(kernel, reference.box_rule(0, 1, 100), points[:, None])

    rho, slope = float(model.stationary.rho), float(model.coefficients[0])
    np.testing.assert_allclose(-history[-1], score(rho, slope), atol=0.01)
    assert all(score(rho * a, slope + b) < score(rho, slope) for a, b in [(0.97, 0), (1.03, 0), (1, 0.1), (1, -0.1)])


@pytest.mark.slow
def test_the_ginibre_fit_is_the_maximum_and_its_errors_are_the_curvature():
    window = Box([0, 0], [1, 1])
    model, _, converged = fit_stationary(KEY, PATTERNS, window, family="beta_ginibre", tolerance=1e-9)
    steps = np.array([(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1)]) * 1e-3
    scores = np.reshape(
        [log_prob(BetaGinibre(model.rho + a, model.beta + b), PATTERNS, window).sum() for a, b in steps], (3, 3)
    )
    assert converged and np.argmax(scores) == 4
    mixed = (scores[0, 0] + scores[2, 2] - scores[0, 2] - scores[2, 0]) / 4
    hessian = np.array([[np.diff(scores[:, 1], 2)[0], mixed], [mixed, np.diff(scores[1], 2)[0]]]) / 1e-6
    errors = standard_errors(model, PATTERNS, window)
    np.testing.assert_allclose(
        [errors["intensity"], errors["beta"]], np.diag(np.linalg.inv(-hessian)) ** 0.5, rtol=0.01
    )


@pytest.mark.slow
def test_a_lattice_has_no_trend_and_ends_in_a_corner_of_the_bound():
    # At the bound the range is set by the largest intensity, so the likelihood has a kink at zero slopes.
    model, _, converged = fit_inhomogeneous(KEY, (np.indices((5, 5)).reshape(2, -1).T + 0.5) / 5, Box([0, 0], [1, 1]))
    assert converged and model.stationary.rho == pytest.approx(float(model.stationary.max_intensity), rel=1e-6)
    np.testing.assert_allclose(model.coefficients, 0, atol=0.01)


@pytest.mark.tiny
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": lambda x: jnp.stack([x[0], 2 * x[0] + 1])}, "Covariate 1 is constant on the window, or a"),
        ({"covariates": lambda x: jnp.log(x)}, "must be finite"),
        ({"family": "beta_ginibre"}, "real kernel"),
        ({"sigma": 1}, "sigma is the shape"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit_inhomogeneous(KEY, [0.1, 0.5], Box(0, 1), **options)


def test_a_spline_has_no_standard_errors():
    with pytest.raises(TypeError, match="Fit with family="):
        standard_errors(SplineSpectrum([1.0, 0, -1, -2], 1.0, dim=1), [0.1, 0.5], Box(0, 1))
