"""The fixed-size Gaussian process at every ε, against enumeration in mpmath."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

import jdpp
from jdpp import kernels

RANDOM = np.random.default_rng(0)
ANGLES = np.arange(9) * 0.7
CLOUDS = {
    "plane": (RANDOM.uniform(size=(8, 2)), 5),
    "line": (RANDOM.uniform(size=(9, 1)), 6),
    "grid": (np.indices((3, 3)).reshape(2, -1).T / 2, 7),
    "circle": (np.array([[3, 4], [4, 3], [5, 0], [0, 5], [-3, 4], [-4, -3], [0, -5], [3, -4]]) / 8, 6),
    "thin, with a copy": (RANDOM.uniform(size=(7, 2))[[0, 1, 2, 3, 4, 5, 6, 6]] * [1, 0.01], 4),
    "50 in the plane": (RANDOM.uniform(size=(51, 2)), 50),
    "50 in space": (RANDOM.uniform(size=(51, 3)), 50),
}
EPSILONS = [30, 6, 2, 0.3, 1e-2, 1e-8]


def exact_law(points, size, epsilon):
    subsets = np.array(list(itertools.combinations(range(len(points)), size)))
    with mpmath.workdps(300):
        x, rate = mpmath.matrix(np.asarray(points, float).tolist()), mpmath.mpf(epsilon) ** 2 / 2
        L = [
            [mpmath.exp(-rate * sum(step**2 for step in x[i, :] - x[j, :])) for j in range(x.rows)]
            for i in range(x.rows)
        ]
        if size == len(points) - 1:
            inverse = mpmath.matrix(L) ** -1
            weights = [inverse[i, i] for i in reversed(range(len(points)))]
        else:
            weights = [mpmath.det(mpmath.matrix([[L[i][j] for j in rows] for i in rows])) for rows in subsets]
        return subsets, np.array([float(weight / sum(weights)) for weight in weights])


@pytest.mark.slow
@pytest.mark.parametrize("cloud", CLOUDS)
def test_the_law_at_every_epsilon_in_float32(cloud):
    points, size = CLOUDS[cloud][0].astype(np.float32), CLOUDS[cloud][1]
    subsets, laws = zip(*(exact_law(points, size, epsilon) for epsilon in EPSILONS), strict=True)

    def law(epsilon):
        return jnp.exp(
            jdpp.log_prob(jdpp.flat_limit_expand(kernels.Gaussian(), points, size=size, epsilon=epsilon), subsets[0])
        )

    with jax.enable_x64(False):
        traced, eager = jax.jit(jax.vmap(law))(jnp.array([*EPSILONS, 0])), [law(epsilon) for epsilon in EPSILONS[::2]]
    np.testing.assert_array_less(np.abs(np.asarray(traced) - [*laws, laws[-1]]).sum(axis=1) / 2, 1e-3, strict=False)
    assert np.all(np.abs(np.array(eager) - laws[::2]).sum(axis=1) / 2 < 1e-3) and np.isfinite(traced).all()


@pytest.mark.slow
def test_derivatives_in_epsilon_and_in_the_points():
    points, size = CLOUDS["plane"][0].astype(np.float32), 5
    move = np.random.default_rng(1).normal(size=points.shape).astype(np.float32)

    def score(v):
        return jdpp.log_prob(
            jdpp.flat_limit_expand(kernels.Gaussian(), points + v[1] * move, size=size, epsilon=v[0]), np.arange(5)
        )

    def exact(v):
        return np.log(exact_law(points + v[1] * move.astype(float), size, v[0])[1][0])

    places = np.array([[epsilon, 0] for epsilon in (20, 1.5, 0.1, 1e-4)])
    expected = [[(exact(v + step) - exact(v - step)) / 2e-6 for step in 1e-6 * np.eye(2)] for v in places]
    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(score)))(places), expected, rtol=2e-3, atol=3e-3)


@pytest.mark.slow
@pytest.mark.exactness
def test_draws_follow_the_law():
    points = CLOUDS["plane"][0][:6].astype(np.float32)
    subsets, law = exact_law(points, 4, 0.05)
    with jax.enable_x64(False):
        draws = jdpp.sample(
            jax.random.key(0), jdpp.flat_limit_expand(kernels.Gaussian(), points, size=4, epsilon=0.05), shape=100_000
        )
    counts = [np.all(np.asarray(draws) == subset, axis=1).sum() for subset in subsets]
    assert stats.chisquare(counts, 100_000 * law).pvalue > 1e-3


@pytest.mark.tiny
def test_what_epsilon_cannot_serve_is_named():
    points = CLOUDS["plane"][0]
    for kernel, cloud, options, message in [
        (kernels.Cauchy(1.0), points, {"size": 3, "epsilon": 0.1}, "Cauchy"),
        (kernels.Gaussian(), points, {"power": 2, "epsilon": 0.1}, "needs a size"),
        (kernels.Gaussian(), points, {"size": 3, "epsilon": -1}, "not negative"),
        (kernels.Gaussian(), np.eye(70), {"size": 3, "epsilon": 0.1}, "70 dimensions"),
        (kernels.Gaussian(), points[[0, 0, 1, 1]], {"size": 3, "epsilon": 0.1}, "too few are distinct"),
    ]:
        with pytest.raises(ValueError, match=message):
            jdpp.flat_limit_expand(kernel, cloud, **options)


@pytest.mark.tiny
def test_a_smooth_gram_beyond_its_numerical_rank_is_imprecise_and_points_here():
    def draw(lengthscale):
        return jdpp.sample(
            jax.random.key(0),
            jdpp.FixedSize(jdpp.LEnsemble(jdpp.Gram(kernels.Gaussian(lengthscale), CLOUDS["line"][0])), 8),
        )

    assert jax.jit(draw)(100.0).status == jdpp.Status.IMPRECISE
    with pytest.raises(jdpp.InvalidKernelError, match="epsilon="):
        draw(100.0)


@pytest.mark.slow
def test_a_profile_may_close_over_a_traced_parameter():
    def score(kernel, **options):
        return jdpp.log_prob(jdpp.flat_limit_expand(kernel, CLOUDS["plane"][0], size=5, **options), np.arange(5))

    found = jax.jit(jax.value_and_grad(lambda a: score(kernels.Radial(lambda r: (1 + r**2) ** -a), smoothness=np.inf)))(
        1.5
    )
    np.testing.assert_allclose(found, jax.jit(jax.value_and_grad(lambda a: score(kernels.Cauchy(a))))(1.5), rtol=1e-8)


@pytest.mark.tiny
@pytest.mark.parametrize(
    ("profile", "expected"),
    [
        (lambda r: 1 / jnp.hypot(1, r), [1, 0, -0.5]),
        (lambda r: jnp.log2(2 + r), [1, 0.5 / np.log(2), -0.125 / np.log(2)]),
        (lambda r: jax.scipy.special.ndtr(-r), [0.5, -((2 * np.pi) ** -0.5), 0]),
    ],
    ids=["hypot", "log2", "ndtr"],
)
def test_profiles_that_jax_guards_expand(profile, expected):
    np.testing.assert_allclose(jdpp.flat.taylor_coefficients(kernels.Radial(profile), 2), expected, atol=1e-12)
