import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from sklearn.gaussian_process import kernels as sklearn

import jdpp
from jdpp import kernels

pytestmark = pytest.mark.tiny
POINTS = np.random.default_rng(0).normal(size=(7, 2)) * np.logspace(-2, 0.5, 7)[:, None]

PAIRS = {
    "Gaussian": (lambda: kernels.Gaussian([0.5, 2.0]), sklearn.RBF([0.5, 2.0])),
    "Exponential": (lambda: kernels.Exponential(0.7, scale=3), 3 * sklearn.Matern(0.7, nu=0.5)),
    "Cauchy": (lambda: kernels.Cauchy(2.0, 0.8), sklearn.RationalQuadratic(0.4, 2.0)),
    "Radial": (lambda: kernels.Radial(lambda r: jnp.exp(-r), 0.7), sklearn.Matern(0.7, nu=0.5)),
    **{
        f"Matern {nu}": (lambda nu=nu: kernels.Matern(nu, 0.7), sklearn.Matern(0.7, nu=nu))
        for nu in (0.2, 1, 1.5, 3.5, 14.5, np.inf)
    },
}


@pytest.mark.parametrize("name", PAIRS)
def test_gram_matrices_match_scikit_learn(name, dtype):
    build, theirs = PAIRS[name]
    ours = jdpp.as_dense(jdpp.Gram(build(), POINTS.astype(dtype)))
    assert ours.dtype == dtype
    np.testing.assert_allclose(ours, theirs(POINTS), atol=3e-6 if dtype is np.float32 else 1e-12)


def test_gradients_are_finite_at_distance_zero():
    def total(kernel, points):
        return jdpp.as_dense(jdpp.Gram(kernel, points)).sum()

    by_kernel, by_points = jax.grad(total, (0, 1))(kernels.Exponential(2.0), np.array([0.0, 1.0]))
    np.testing.assert_allclose([by_kernel.lengthscale, *by_points], np.exp(-0.5) * np.array([0.5, 1, -1]))


def test_weights_are_qualities():
    weights = np.arange(1.0, 8)
    weighted = jdpp.as_dense(jdpp.Gram(jnp.dot, POINTS, weights=weights))
    np.testing.assert_allclose(weighted, np.outer(weights, weights) * (POINTS @ POINTS.T))


def matern_three_halves(r):
    return (1 + 3**0.5 * r) * jnp.exp(-(3**0.5) * r)


# Each with -f''(0).
SMOOTH = {
    "Gaussian": (kernels.Gaussian, 1),
    "Cauchy": (lambda scales: kernels.Cauchy(2.0, scales), 4),
    "Radial": (lambda scales: kernels.Radial(matern_three_halves, scales), 3),
    **{
        f"Matern {nu}": (lambda scales, nu=nu: kernels.Matern(nu, scales), 1 / (1 - 1 / nu))
        for nu in (1.05, 1.5, 2, 2.5, 14.5, np.inf)
    },
}


@pytest.mark.parametrize("name", SMOOTH)
def test_hessians_at_coincident_points(name, dtype):
    build, curvature = SMOOTH[name]
    x, scales = np.ones(2, dtype), np.array([0.5, 2.0])
    np.testing.assert_allclose(jax.jit(jax.hessian(build(scales)))(x, x), -curvature * np.diag(scales**-2), rtol=1e-5)


@pytest.mark.parametrize("nu", [0.2, 1, 1.2, 2.5])
def test_matern_hessians_near_and_far(nu, dtype):
    distances = np.array([1e-4, 0.3, 2.0])
    z = np.sqrt(2 * nu) * distances
    expected = (
        2 * nu * 2 ** (1 - nu) / special.gamma(nu) * z ** (nu - 1) * (z * special.kv(nu - 2, z) - special.kv(nu - 1, z))
    )
    second = jax.jit(jax.vmap(jax.grad(jax.grad(kernels.Matern(nu))), (0, None)))
    np.testing.assert_allclose(second(distances.astype(dtype), 0.0), expected, rtol=1e-4)


def test_profiles_without_a_second_derivative_keep_their_values_and_gradients():
    cusp = kernels.Radial(lambda r: jnp.exp(-jnp.sqrt(r)))
    assert jax.jacfwd(cusp)(1.0, 1.0) == jax.grad(cusp)(1.0, 1.0) == 0
    callback = kernels.Radial(lambda r: jax.pure_callback(lambda r: np.exp(-np.asarray(r)), r, r))
    np.testing.assert_allclose([callback(0.0, 0.0), callback(0.0, 1.0)], [1, np.exp(-1)])


def test_two_far_points_keep_their_distance_in_float32():
    with jax.enable_x64(False):
        for start in (1.7e9, 1_700_000_000_000):
            np.testing.assert_allclose(kernels.Gaussian(30.0)(start, start + 30), np.exp(-0.5), rtol=1e-6)


def wide_cloud(kind):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(40, 24))
    if kind == "near pairs":
        points[20:] = points[:20] + np.logspace(-6, -1, 20)[:, None] * points[20:]
    return points + {"distant clusters": 1e4 * (np.arange(40) % 2)[:, None], "far": 1.7e9}.get(kind, 0)


@pytest.mark.parametrize("kind", ["spread", "near pairs", "distant clusters", "far"])
@pytest.mark.parametrize("name", ["Gaussian", "Exponential"])
def test_entries_in_many_dimensions_keep_their_digits(name, kind):
    points, lengths, weights = wide_cloud(kind), np.linspace(4, 8, 24), np.linspace(0.5, 1, 40)
    squared = np.sum(((points[:, None] - points) / lengths) ** 2, axis=-1)
    exact = np.exp(-squared / 2 if name == "Gaussian" else -np.sqrt(squared)) * np.outer(weights, weights)
    with jax.enable_x64(False):
        found = jax.jit(jdpp.as_dense)(jdpp.Gram(getattr(kernels, name)(lengths), points, weights=weights))
    np.testing.assert_allclose(found, exact, rtol=0, atol=2e-6 if kind == "far" else 4 * np.finfo(np.float32).eps)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["spread", "near pairs", "distant clusters"])
def test_derivatives_in_many_dimensions_are_those_of_the_differences(kind):
    def loss(parameters, wrap):
        kernel = kernels.Matern(2.5, parameters[0])
        gram = jdpp.Gram(wrap(kernel), parameters[1] * wide_cloud(kind) + parameters[2] * np.eye(40, 24))
        return jdpp.log_prob(jdpp.LEnsemble(gram), [0, 3, 7])

    parameters = jnp.array([5.0, 1.0, 0.0])
    found, expected = (jax.hessian(loss)(parameters, wrap) for wrap in (lambda k: k, lambda k: lambda x, y: k(x, y)))
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def test_traced_parameters_that_make_a_kernel_indefinite_give_nan():
    def normalizer(nu, scale):
        return jdpp.log_normalizer(jdpp.LEnsemble(jdpp.Gram(kernels.Cauchy(nu, 3.0, scale), POINTS)))

    found = jax.jit(jax.vmap(normalizer))(jnp.array([1.0, -0.1, 1.0]), jnp.array([0.1, 0.1, -0.1]))
    assert np.isnan(found).tolist() == [False, True, True]


def test_kernels_add_and_multiply(tmp_path):
    def combined(lengthscale):
        return np.float64(2) * kernels.Gaussian(lengthscale) * kernels.Cauchy(2.0, 0.8) + kernels.Exponential(0.7) + 0.5

    def expected(lengthscale):
        peer = 2 * sklearn.RBF(lengthscale) * sklearn.RationalQuadratic(0.4, 2.0) + sklearn.Matern(0.7, nu=0.5) + 0.5
        return peer(POINTS)

    jdpp.save(tmp_path / "gram", jdpp.Gram(combined(0.5), POINTS))
    np.testing.assert_allclose(jdpp.as_dense(jdpp.load(tmp_path / "gram")), expected(0.5), rtol=1e-12)
    slope = jax.jit(jax.jacfwd(lambda length: jdpp.as_dense(jdpp.Gram(combined(length), POINTS))))(0.5)
    np.testing.assert_allclose(slope, (expected(0.5 + 1e-6) - expected(0.5 - 1e-6)) / 2e-6, atol=1e-7)
    with pytest.raises(ValueError, match="A number in a kernel"):
        -1 * kernels.Gaussian()


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Network:
    """As in Equinox, the activation is a leaf."""

    weights: jax.Array
    activation: object

    def __call__(self, x, y):
        return self.activation(x @ self.weights) @ self.activation(y @ self.weights)


def test_a_kernel_may_hold_a_network():
    weights = np.random.default_rng(1).normal(size=(2, 4))

    def by_hand(weights):
        features = jnp.tanh(POINTS @ weights)
        return jnp.linalg.slogdet(jnp.eye(4) + features.T @ features)[1]

    def through_gram(weights):
        return jdpp.log_normalizer(jdpp.LEnsemble(jdpp.Gram(Network(weights, jnp.tanh), POINTS)))

    np.testing.assert_allclose(through_gram(weights), by_hand(weights), rtol=1e-10)
    np.testing.assert_allclose(jax.jit(jax.grad(through_gram))(weights), jax.grad(by_hand)(weights), rtol=1e-8)
