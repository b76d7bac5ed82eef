import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jdpp import LimitError, Status
from jdpp.continuous import Box, Gaussian, Matern, Polygon, prepare, sample
from tests.continuous import reference

pytestmark = pytest.mark.exactness
KEY = jax.random.key(0)
SQUARE = Box([0, 0], [1, 1])


def assert_follows(draws, model, low, high, reach):
    """LikelihoodForm distances, and the law of the count in a corner, in the middle and in the whole box."""
    correlation, low, high = reference.profile(model), np.array(low, float), np.array(high, float)
    reference.assert_pairs_follow(draws.to_list(), correlation, high - low, np.linspace(0, reach, 7))
    reference.assert_mean(draws.size, correlation(0.0) * np.prod(high - low))
    for corner in (low, (low + high - reach) / 2):
        rule = reference.box_rule(corner, corner + reach, round(400 ** (1 / len(low))))
        counts = reference.count_in(draws, corner, corner + reach)
        reference.assert_counts_follow(counts, reference.radial_kernel(correlation), rule)


@pytest.mark.slow
def test_gaussian_of_intensity_100_in_float32():
    model = Gaussian(100, 0.05)
    draws = sample(KEY, model, Box(np.zeros(2, np.float32), np.ones(2, np.float32)), shape=200)
    assert draws.points.dtype == np.float32
    assert_follows(draws, model, [0, 0], [1, 1], 0.12)


@pytest.mark.slow
def test_gaussian_of_intensity_8_5():
    model = Gaussian(8.5, 0.1)
    draws = sample(KEY, model, SQUARE, shape=2000)
    assert_follows(draws, model, [0, 0], [1, 1], 0.3)
    kernel = reference.radial_kernel(reference.profile(model))
    reference.assert_counts_follow(draws.size, kernel, reference.box_rule([0, 0], [1, 1], 28))


@pytest.mark.slow
def test_several_draws_in_a_far_3d_box():
    model, low, high = Gaussian(1.7e-7, 100, dim=3), [5e6, -300, 0], [5e6 + 400, 0, 300]
    assert_follows(sample(KEY, model, Box(low, high), shape=500), model, low, high, 200)


@pytest.mark.slow
def test_the_strongest_repulsion_does_not_wrap_round():
    model = Gaussian(1 / (0.1 * np.sqrt(np.pi)), 0.1, dim=1)
    draws = sample(KEY, model, Box(0, 1), shape=10_000)
    assert_follows(draws, model, [0], [1], 0.2)
    # On a circle the two ends would repel each other.
    ends = reference.count_in(draws, 0, 0.05) * reference.count_in(draws, 0.95, 1)
    reference.assert_mean(ends, (0.05 * float(model.rho)) ** 2)


@pytest.mark.slow
def test_a_rough_kernel_keeps_its_high_frequencies():
    # A fifth of the intensity lies beyond the frequencies that get a coin.
    model = Matern(4, 0.001, 0.5, dim=1)
    draws = sample(KEY, model, Box(0, 1), shape=10_000, periodic=True)
    reference.assert_mean(draws.size, 4)
    reference.assert_pairs_follow(draws.to_list(), reference.profile(model), [1], [0, 2e-4, 5e-4, 1e-3, 0.01])


@pytest.mark.slow
def test_polygon_under_jit_and_vmap():
    model, wedge = Gaussian(8.5, 0.18), Polygon([[0, 0], [1, 0.1], [0.9, 0.9], [0.5, 0.5], [0.1, 1]])
    draws = jax.jit(jax.vmap(lambda key: sample(key, model, wedge)))(jax.random.split(KEY, 1000))
    assert np.all(wedge.contains(draws.points) | ~draws.mask)
    kernel = reference.radial_kernel(reference.profile(model))
    reference.assert_counts_follow(draws.check().size, kernel, wedge.quadrature(0.08))


@pytest.mark.slow
def test_traced_models_report_failures_in_the_status():
    def draw(intensity, scale):
        return sample(KEY, Gaussian(intensity, scale, dim=1), Box(0, 1), shape=(2, 100), max_size=16)

    draws = jax.vmap(draw)(jnp.array([4.0, 40.0, 4.0]), jnp.array([0.05, 0.01, 0.5]))
    assert draws.points.shape == (3, 2, 100, 16, 1)
    assert [np.unique(row).tolist() for row in draws.status] == [[0], [Status.OVERFLOW], [Status.INVALID_KERNEL]]
    reference.assert_mean(draws.size[0].ravel(), 4)
    assert not draws.size[1:].any()
    with pytest.raises(LimitError, match="max_size"):
        draws.check()


@pytest.mark.slow
def test_limits_are_errors():
    with pytest.raises(LimitError, match="max_tries"):
        sample(KEY, Gaussian(5, 0.1, dim=1), Box(0, 1), shape=10_000, max_tries=1)
    with pytest.raises(LimitError, match="per unit volume"):
        prepare(Gaussian(100, 0.05), Box([0, 0], [1000, 1000]))
    with pytest.raises(TypeError, match="Pass them to prepare"):
        sample(KEY, prepare(Gaussian(8.5, 0.1), SQUARE), SQUARE)
