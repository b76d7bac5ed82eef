import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jdpp import InvalidKernelError, LimitError
from jdpp.continuous import Box, Cauchy, Gaussian, Matern, Polygon, SplineSpectrum, log_prob
from tests.continuous import reference

LINE = Box(2, 3)
POINTS = np.array([[2.0], [2.2], [2.25], [2.6], [2.95]])
SPLINE = [3.0, 1.0, -2.0, -7.0, -12.0, -17.0]


def hankel(function, reach, dim, at):
    """The Fourier transform of a radial function."""
    radii, weights = reference.box_rule(0, reach, 400)
    z = 2 * np.pi * np.outer(at, radii)
    wave = {1: 2 * np.cos(z), 2: 2 * np.pi * special.j0(z), 3: 4 * np.pi * np.sinc(z / np.pi)}[dim]
    return wave @ (weights * radii[:, 0] ** (dim - 1) * np.asarray(function(radii[:, 0])))


@pytest.mark.parametrize(("family", "shape", "dim"), [(Gaussian, (), 3), (Matern, (1.2,), 2), (Cauchy, (2.5,), 3)])
def test_families_match_their_formulas_and_exist_up_to_density_one(family, shape, dim):
    model, at = family(2, 0.1, *shape, dim=dim), np.array([0, 0.05, 0.3, 1.5])
    correlation = reference.profile(model)
    np.testing.assert_allclose(model.pair_correlation(at), 1 - (correlation(at) / 2) ** 2, atol=1e-8)
    density = hankel(correlation, 6, dim, at)
    np.testing.assert_allclose(model.spectral_density(at), density, rtol=1e-5)
    np.testing.assert_allclose(model.max_intensity, 2 / density[0], rtol=1e-5)
    family(model.max_intensity, 0.1, *shape, dim=dim)
    with pytest.raises(InvalidKernelError, match=f"at most {float(model.max_intensity):.6g}"):
        family(1.001 * model.max_intensity, 0.1, *shape, dim=dim)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_spline_kernel_is_the_transform_of_its_density(dim):
    model, at = SplineSpectrum(SPLINE, 2.0, dim=dim), np.linspace(0, 0.7, 12)
    expected = hankel(model.spectral_density, 48 / dim**1.5, dim, at)
    x = np.outer(at, np.eye(dim)[0])
    np.testing.assert_allclose(model.correlation_kernel(x[0], x), expected, atol=1e-5 * expected[0])


@pytest.mark.parametrize("model", [Matern(4, 0.05, 1.5, dim=1), Cauchy(4, 0.1, 1.5, dim=1)], ids=repr)
def test_log_prob_matches_dense_quadrature(model):
    kernel, rule = reference.radial_kernel(reference.profile(model)), reference.box_rule(2, 3, 400)
    patterns = [POINTS, POINTS[:0], POINTS[1:3]]
    expected = [reference.log_prob(kernel, rule, x) for x in patterns]
    np.testing.assert_allclose(log_prob(model, patterns, LINE, num_frequencies=128), expected, atol=5e-4)


@pytest.mark.slow
def test_log_prob_on_a_far_polygon_and_in_a_flat_box():
    random = np.random.default_rng(0)
    wedge = Polygon(1e3 * np.array([[0, 0], [1, 0.1], [0.9, 0.9], [0.5, 0.5], [0.1, 1]]) + 5e6)
    slab = Box([0, 0, 0], [1e-3, 5e-4, 2e-4])
    for model, window, points, spacing in [
        (Gaussian(1e-5, 170.0), wedge, 5e6 + random.uniform(100, 400, (4, 2)), 60),
        (Gaussian(5e9, 3e-4, dim=3), slab, random.uniform(0, 2e-4, (3, 3)), 1.5e-4),
    ]:
        kernel = reference.radial_kernel(reference.profile(model))
        expected = reference.log_prob(kernel, window.quadrature(spacing), points)
        np.testing.assert_allclose(log_prob(model, points, window), expected, atol=5e-3)


def test_periodic_log_prob_is_the_fourier_series():
    model, waves = Gaussian(4, 0.1, dim=1), np.arange(-40, 41)
    density = 0.4 * np.sqrt(np.pi) * np.exp(-((0.1 * np.pi * waves) ** 2))
    kernel = np.cos(2 * np.pi * (POINTS - POINTS.T)[..., None] * waves) @ (density / (1 - density))
    value = log_prob(model, POINTS, LINE, method="periodic", num_frequencies=64)
    np.testing.assert_allclose(value, np.linalg.slogdet(kernel)[1] + np.log1p(-density).sum(), atol=1e-6)


def test_likelihood_kernels_in_a_window_and_in_space():
    model = Gaussian(4, 0.1, dim=1)
    kernel = reference.radial_kernel(reference.profile(model))
    for window, rule in [(LINE, reference.box_rule(2, 3, 60)), (None, reference.box_rule(0, 5, 300))]:
        expected = reference.likelihood_kernel(kernel, rule, POINTS)
        np.testing.assert_allclose(model.likelihood_kernel(POINTS, POINTS, window), expected, atol=2e-4)
    assert model.expected_size(Box(0, 2.5)) == 10 and model.intensity(POINTS).tolist() == [4] * 5


def test_log_prob_under_jit_vmap_and_grad_in_float32():
    dtype = np.float32

    def value(scale, points):
        return log_prob(Gaussian(4, scale, dim=1), points, Box(2, 3), num_frequencies=64)

    def exact(scale):
        kernel = reference.radial_kernel(lambda r: 4 * np.exp(-((r / scale) ** 2)))
        return reference.log_prob(kernel, reference.box_rule(2, 3, 60), POINTS)

    scales = jnp.array([0.1, 0.2, 0.1, 0.1], dtype)
    points = np.stack([POINTS, POINTS, POINTS[[0, 1, 2, 3, 3]], POINTS + 0.1]).astype(dtype)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(scales, points)
    assert values.dtype == dtype
    np.testing.assert_allclose(values[0], exact(0.1), atol=1e-3)
    np.testing.assert_allclose(slopes[0], (exact(0.1001) - exact(0.0999)) / 2e-4, rtol=2e-3)
    # A model that does not exist, a duplicate, and a point outside.
    assert np.isnan(values[1:]).all()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="dim="):
        log_prob(Gaussian(4, 0.1), POINTS, LINE)
    with pytest.raises(TypeError, match="Box or a Polygon"):
        log_prob(Gaussian(4, 0.1, dim=1), POINTS)
    with pytest.raises(InvalidKernelError, match="range must be positive"):
        Gaussian(4, -0.1)
    with pytest.raises(LimitError, match="num_frequencies"):
        log_prob(Gaussian(400, 0.001, dim=1), POINTS, LINE, method="periodic", num_frequencies=64)


@pytest.mark.tiny
@pytest.mark.parametrize(
    "model", [Gaussian(2, 0.1), Matern(2, 0.1, 2.2), Cauchy(2, 0.1, 1.5), SplineSpectrum(SPLINE, 2.0)], ids=repr
)
def test_kernel_hessians_at_coincident_points(model):
    x, step = np.array([0.3, 0.4]), np.array([1e-4, 0])
    for kernel in (model.correlation_kernel, model.likelihood_kernel):
        expected = 2 * (kernel(x + step, x) - kernel(x, x)) / 1e-8
        np.testing.assert_allclose(jax.jit(jax.hessian(kernel))(x, x), expected * np.eye(2), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", [Gaussian, functools.partial(Matern, nu=2.5)], ids=["Gaussian", "Matern"])
def test_log_prob_hessian_in_parameters_and_points(family):
    def exact(v):
        kernel = reference.radial_kernel(reference.profile(family(v[0], v[1] / 20, dim=1)))
        return reference.log_prob(kernel, reference.box_rule(2, 3, 150), POINTS + np.eye(5)[:, 1:2] * v[2] / 20)

    def value(v):
        points = POINTS.astype(v.dtype) + np.eye(5, dtype=v.dtype)[:, 1:2] * v[2] / 20
        return log_prob(family(v[0], v[1] / 20, dim=1), points, LINE, num_frequencies=128)

    at, steps = np.array([3.0, 1.0, 0.0]), 1e-3 * np.eye(3)
    expected = [
        [exact(at + u + v) - exact(at + u - v) - exact(at - u + v) + exact(at - u - v) for u in steps] for v in steps
    ]
    found = jax.jit(jax.hessian(value))(at.astype(np.float32))
    np.testing.assert_allclose(found, np.array(expected) / 4e-6, rtol=5e-3, atol=2e-3)
