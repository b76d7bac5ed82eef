"""The pinned numbers are those of spatstat 3.0-3 with correction="translate"."""

import jax
import numpy as np
import pytest

import jdpp.plot
from jdpp.continuous import Box, Gaussian, Polygon, envelope_test, k_function, pair_correlation
from jdpp.continuous._summaries.envelope import as_extreme

pytestmark = pytest.mark.tiny
KEY, STEPS = jax.random.key(0), np.arange(1, 25)
POINTS = np.stack([2 * (STEPS**2 * 0.618034 % 1), STEPS * 0.754878 % 1], axis=1)
BOX, DISTANCES = Box([0, 0], [2, 1]), [0.1, 0.2, 0.3, 0.4]


def test_k_is_spatstats():
    found = k_function([POINTS, POINTS[:1], []], BOX, DISTANCES)
    np.testing.assert_allclose(found[0], [0.04598865809, 0.07023067555, 0.25725539076, 0.47660149512], rtol=1e-8)
    assert not found[1:].any()
    found = k_function(POINTS, BOX, DISTANCES, intensity=lambda x: 6 + 6 * x[..., 0])
    np.testing.assert_allclose(found, [0.06294059331, 0.09832731825, 0.40031375239, 0.68747085277], rtol=1e-8)


def test_pairs_at_exactly_the_distance_count_in_float32():
    with jax.enable_x64(False):
        found = k_function([[1, 1], [2, 1], [2, 3], [4, 3], [5, 7]], Box([0, 0], [8, 8]), np.arange(4))
    np.testing.assert_allclose(found, [0, 7.314285714, 24.380952381, 45.511111111], rtol=1e-6)


def test_k_in_a_polygon_has_spatstats_exact_weights():
    """From edge.Trans(exact=TRUE). Kest itself takes them from pixels, and is 0.4% higher here."""
    window = Polygon([[0, 0], [2, 0], [2, 1], [1.1, 0.6], [0, 1]])
    found = k_function(POINTS[np.asarray(window.contains(POINTS))], window, DISTANCES)
    np.testing.assert_allclose(found, [0.03993322455, 0.05034645788, 0.27463840542, 0.49245879580], rtol=1e-8)


@pytest.mark.parametrize(
    ("bandwidth", "expected"),
    [
        (None, [0.6240049453, 0.8925535393, 1.0387582000, 0.6039072880]),
        (0.05, [0.6084893563, 0.9000846723, 1.1217811697, 1.0194319996]),
    ],
)
def test_the_pair_correlation_is_spatstats(bandwidth, expected):
    # spatstat bins the distances and convolves by an FFT.
    np.testing.assert_allclose(pair_correlation(POINTS, BOX, DISTANCES, bandwidth=bandwidth), expected, rtol=1e-3)


def test_curves_are_ordered_by_extreme_rank_length():
    curves = np.random.default_rng(0).poisson(3, size=(40, 5)).astype(float)
    ranks = [sorted(np.minimum((curves <= row).sum(0), (curves >= row).sum(0))) for row in curves]
    assert jax.jit(as_extreme)(curves).tolist() == [sum(other <= own for other in ranks) for own in ranks]


@pytest.mark.slow
def test_the_envelope_holds_its_level_and_rejects_clusters():
    model, window = Gaussian(12, 0.04, dim=1), Box(0, 1)
    own = jdpp.continuous.sample(jax.random.key(1), model, window, shape=39)
    tests = [envelope_test(jax.random.key(2 + i), model, own[i], window, draws=39, level=0.25) for i in range(39)]
    p_values = np.array([test.p_value for test in tests])
    assert abs(p_values.mean() - 0.5) < 0.15
    leaves = np.array([np.any((test.observed < test.low) | (test.observed > test.high)) for test in tests])
    assert np.array_equal(leaves, p_values <= 0.25)
    clusters = (np.array([[0.1], [0.5], [0.8]]) + 0.004 * np.arange(4)).ravel()
    rejected = envelope_test(KEY, model, clusters, window, draws=39)
    assert rejected.p_value == pytest.approx(1 / 40)
    assert jdpp.plot.envelope(rejected)[0].get_title() == "p = 0.025"


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda: k_function(POINTS, BOX, [-1.0]), "not negative, not -1"),
        (lambda: k_function(2 * POINTS, BOX, 0.1), "outside the window"),
        (lambda: k_function(POINTS, BOX, 0.1, intensity=lambda x: x[..., 0] - 1), "intensity must be positive"),
        (lambda: pair_correlation(POINTS, BOX, 0.1, bandwidth=0), "bandwidth must be positive"),
        (lambda: envelope_test(KEY, Gaussian(10, 0.1), POINTS, BOX, draws=9), "Raise draws"),
        (lambda: envelope_test(KEY, Gaussian(10, 0.1), [POINTS, POINTS], BOX), "one pattern"),
    ],
)
def test_bad_input_is_named(function, message):
    with pytest.raises(ValueError, match=message):
        function()
