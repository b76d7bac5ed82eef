import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jdpp.continuous import Box, JacobiEnsemble, integrate, log_prob, sample
from jdpp.continuous._samplers.jacobi import Axis, jacobi_sampler
from tests.continuous.reference import assert_counts_follow, assert_mean, box_rule, count_in

KEY = jax.random.key(0)
A, B = (-0.8, 2.0), (0.5, -0.2)
MODEL = (5, 2, A, B)
DEGREES = [(0, 0), (0, 1), (1, 0), (1, 1), (0, 2)]


def polynomials(points):
    def orthonormal(degree, axis):
        nodes, weights = special.roots_jacobi(8, A[axis], B[axis])
        polynomial = special.jacobi(degree, A[axis], B[axis])
        return polynomial(points[..., axis]) / np.sqrt(weights @ polynomial(nodes) ** 2)

    return np.stack([orthonormal(first, 0) * orthonormal(second, 1) for first, second in DEGREES], axis=-1)


def kernel(x, y):
    left, right = (polynomials(z) * np.sqrt(((1 - z) ** A * (1 + z) ** B).prod(1))[:, None] for z in (x, y))
    return left @ right.T


@pytest.mark.tiny
def test_the_kernel_and_the_density_are_scipys():
    model, x = JacobiEnsemble(*MODEL), np.random.default_rng(0).uniform(-1, 1, (5, 2))
    np.testing.assert_allclose(model.correlation_kernel(x, x), kernel(x, x), atol=1e-12)
    np.testing.assert_allclose(log_prob(model, [x, x[:4]]), [np.linalg.slogdet(kernel(x, x))[1], -np.inf], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.exactness
def test_draws_follow_the_law_and_both_estimators_are_unbiased():
    def f(x):
        return jnp.stack([jnp.exp(x[0] - x[1]), x[0] * x[1]])

    with jax.enable_x64(False):
        model = JacobiEnsemble(*MODEL)
        draws = sample(KEY, model, shape=4000)
        weighted, interpolated = (
            np.asarray(integrate(KEY, f, model, shape=4000, method=method))
            for method in ("bardenet_hardy", "ermakov_zolotukhin")
        )
    for corners in [([-0.9, -0.9], [0.9, 0.5]), ([0.5, -0.95], [0.98, 0.0])]:
        assert_counts_follow(count_in(draws, *corners), kernel, box_rule(*corners, 24))
    (x, u), (y, v) = (special.roots_jacobi(12, a, b) for a, b in zip(A, B, strict=True))
    exact = np.array([(u @ np.exp(x)) * (v @ np.exp(-y)), (u @ x) * (v @ y)])
    assert_mean(weighted, exact)
    assert_mean(interpolated[:, 0], exact[0])
    assert np.quantile(abs(interpolated[:, 1] / exact[1] - 1), 0.99) < 1e-4


@pytest.mark.slow
@pytest.mark.tiny
def test_on_a_line_the_integral_has_a_gradient():
    def estimate(scale):
        return integrate(KEY, lambda x: scale * x[0] ** 3, JacobiEnsemble(4, 1, 1.0, -0.5), shape=2000)

    nodes, weights = special.roots_jacobi(4, 1.0, -0.5)
    assert_mean(jax.jit(jax.jacfwd(estimate))(2.0), weights @ nodes**3)


@pytest.mark.slow
@pytest.mark.tiny
def test_the_steps_lie_above_the_density():
    axes = (Axis(18, 0.0, 0.0), Axis(6, -0.97, 40.0), Axis(1, -0.5, 0.5))
    sampler = jacobi_sampler(Box([-1] * 3, [1] * 3), 0, 1, 1, axes)
    for axis, heights in zip(axes, sampler._heights, strict=True):
        units = (np.arange(8 * axis.cells) + 0.5) / (8 * axis.cells)
        density = np.sum(np.asarray(jax.jit(axis.functions)(units)[1]) ** 2, axis=0)
        assert np.all(density.reshape(-1, 8).max(1) <= heights)
        np.testing.assert_allclose(density.mean(), axis.degrees, rtol=1e-3)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda: JacobiEnsemble(3, 2, a=-1), "a must be finite and above -1"),
        (lambda: JacobiEnsemble(3, 2, b=[0, 0, 0]), "b must be one real number or 2"),
        (lambda: sample(KEY, JacobiEnsemble(3, 1), Box(0, 1)), "Leave window out"),
        (lambda: integrate(KEY, jnp.sum, JacobiEnsemble(3, 1), method="gauss"), "method must be"),
    ],
)
def test_bad_input_is_named(function, message):
    with pytest.raises(ValueError, match=message):
        function()
