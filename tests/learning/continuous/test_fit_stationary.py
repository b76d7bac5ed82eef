import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jdpp import InvalidKernelError
from jdpp.continuous import Box, Cauchy, Gaussian, Matern, ParametricFamily, Polygon, log_prob, sample
from jdpp.learning import fit_stationary

KEY = jax.random.key(0)
TRIANGLE = Polygon([[100, 0], [110, 0], [100, 10]])


@pytest.mark.slow
def test_spline_recovers_the_gaussian_model_on_a_polygon_in_float32():
    truth, distances = Gaussian(0.2, 1.1), np.linspace(0, 4, 41)
    with jax.enable_x64(False):
        window = Polygon(np.asarray(TRIANGLE.vertices))
        draws = sample(KEY, Gaussian(0.2, 1.1), window, shape=100)
        model, history, converged = fit_stationary(KEY, draws, window)
        assert converged and history.dtype == model.coefficients.dtype == np.float32
        found, intensity = model.pair_correlation(distances), model.intensity()
    np.testing.assert_allclose(intensity, 0.2, rtol=0.05)
    np.testing.assert_allclose(found, truth.pair_correlation(distances), atol=0.1)


def test_a_family_maximises_the_likelihood():
    random = np.random.default_rng(0)
    # Jittered lattices with half of their points removed, so that the maximum is inside the family.
    patterns = [((np.arange(6) + random.random(6)) / 6)[random.random(6) < 0.5] for _ in range(30)] + [[]]
    model, history, converged = fit_stationary(KEY, patterns, Box(0, 1), family="matern", nu=1.5, tolerance=1e-10)

    def score(rho, scale):
        other = Matern(float(model.rho) * rho, float(model.range) * scale, 1.5, dim=1)
        return log_prob(other, patterns, Box(0, 1), num_frequencies=128).mean()

    assert converged and isinstance(model, Matern)
    np.testing.assert_allclose(-history[-1], score(1, 1), atol=1e-3)
    assert all(score(*change) < score(1, 1) for change in [(0.98, 1), (1.02, 1), (1, 0.95), (1, 1.05)])


@pytest.mark.slow
def test_a_lattice_stops_at_the_existence_condition():
    model, _, converged = fit_stationary(KEY, np.arange(8) + 0.5, Box(0, 8), family=Cauchy, method="periodic")
    assert converged and 0.98 < model.rho / model.max_intensity <= 1


class Secant(ParametricFamily):
    """On the line, the hyperbolic secant is its own Fourier transform."""

    unit_volume = np.pi

    def unit_profile(self, z):
        return 2 * jnp.exp(-z) / (1 + jnp.exp(-2 * z))

    def unit_spectrum(self, w):
        return self.unit_profile(np.pi**2 * w)


@pytest.mark.slow
def test_a_new_family_is_one_class():
    draws = sample(KEY, Secant(1.0, 0.25, dim=1), Box(0, 8), shape=200)
    model, _, converged = fit_stationary(KEY, draws, Box(0, 8), family=Secant)
    assert converged and isinstance(model, Secant)
    np.testing.assert_allclose([model.rho, model.range], [1, 0.25], rtol=0.1)


def test_a_new_family_inherits_the_checks():
    class Unfinished(ParametricFamily):
        unit_volume = 1.0

    with pytest.raises(TypeError, match="unit_profile"):
        Unfinished(1.0, 0.1)
    with pytest.raises(InvalidKernelError, match="No Secant process"):
        Secant(1.0, 0.4, dim=1)
    with pytest.raises(TypeError, match="no parameter nu"):
        Secant(1.0, 0.1, nu=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "strauss"}, "family must be"),
        ({"family": "gaussian", "nu": 1}, "nu is the shape"),
        ({"knots": 3}, "knots must be at least 4"),
        ({"family": "gaussian", "method": "fast"}, "method must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit_stationary(KEY, [0.1, 0.5], Box(0, 1), **options)
