import jax
import numpy as np
import pytest
from scipy import stats

from jdpp import PrecisionError
from jdpp.continuous import Box, Pattern, Polygon
from jdpp.continuous._pattern import as_patterns, check_patterns

# A comb whose teeth point right, so that a vertical line meets it twice.
COMB = np.array([[0, 0], [3, 0], [3, 1], [1, 1], [1, 2], [3, 2], [2, 3], [0, 3]], float)


def star(seed):
    random = np.random.default_rng(seed)
    angles = (np.arange(8) + random.random(8)) * np.pi / 4
    return random.uniform(0.2, 1, (8, 1)) * np.stack([np.cos(angles), np.sin(angles)], axis=1)


@pytest.mark.parametrize("vertices", [COMB, COMB[::-1], np.vstack([COMB, COMB[:1]]), *map(star, range(10))])
def test_polygon_quadrature_matches_greens_theorem(vertices):
    (x, y), (u, v) = vertices.T, np.roll(vertices, -1, axis=0).T
    cross = (x * v - u * y) * np.sign(np.sum(x * v - u * y))
    nodes, weights = map(np.asarray, Polygon(vertices).quadrature(0.3))
    assert weights.min() > 0
    np.testing.assert_allclose(weights.sum(), cross.sum() / 2)
    np.testing.assert_allclose(weights @ nodes.prod(axis=1), cross @ (x * v + 2 * x * y + 2 * u * v + u * y) / 24)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_box_quadrature_integrates_an_exponential(dim):
    low, high = np.array([-1.0, 0, 2])[:dim], np.array([1.0, 0.5, 5])[:dim]
    nodes, weights = map(np.asarray, Box(low, high).quadrature(0.5))
    np.testing.assert_allclose(weights @ np.exp(nodes.sum(axis=1)), np.prod(np.exp(high) - np.exp(low)), rtol=1e-9)


def test_polygon_holds_its_boundary_and_draws_uniformly(dtype):
    comb = Polygon(COMB)
    assert comb.contains(COMB).all() and comb.volume == 6.5
    probes = [[2, 1.5], [-1, 1], [2.6, 2.6], [2.5, 2.5], [0.5, 1], [2, 1], [0.5, 2], [4, 2]]
    assert comb.contains(probes).tolist() == [False, False, False, True, True, True, True, False]
    points = jax.jit(lambda window, key: window.uniform(key, 20_000))(comb, jax.random.key(0))
    assert points.dtype == dtype
    counts = np.histogram2d(*np.asarray(points).T, bins=6, range=[[0, 3]] * 2)[0]
    areas = np.ones((6, 6))
    areas[2:, 2:4], areas[4:, 4:] = 0, [[1, 0.5], [0.5, 0]]
    assert counts[areas == 0].sum() == 0
    assert stats.chisquare(counts[areas > 0], 20_000 * areas[areas > 0] / areas.sum()).pvalue > 1e-4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Box([0, 1], [0, 1]), "low < high"),
        (lambda: Box([0, 0], [1, np.inf]), "finite"),
        (lambda: Box([0] * 4, [1] * 4), "1 to 3"),
        (lambda: Polygon([[0, 0], [1, 1], [1, 0], [0, 2]]), "crosses itself"),
        (lambda: Polygon([[0, 0], [1, 1], [3, 3], [3, -1], [1, 1], [0, 2]]), "crosses itself"),
        (lambda: Polygon([[0, 0], [1, 1], [2, 2]]), "no area"),
        (lambda: Polygon([[0, 0], [1, 1], [0, 0]]), "3 distinct"),
        (lambda: Polygon([[0, 0], [1, np.nan], [1, 0]]), "Vertex 1"),
    ],
)
def test_bad_windows_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_far_window_needs_float64():
    assert Box([5e5, 5e6], [5e5 + 10, 5e6 + 10]).volume == 100
    with jax.enable_x64(False), pytest.raises(PrecisionError, match="float64"):
        Box([5e5, 5e6], [5e5 + 10, 5e6 + 10])


@pytest.mark.parametrize(
    ("value", "dim", "sizes"),
    [
        ([[0.1, 0.2], [0.3, 0.4]], 2, 2),
        ([[0.1, 0.2], [0.3, 0.4]], 1, [2, 2]),
        ([[0.1], [0.3]], 1, 2),
        ([0.1, 0.2, 0.3], 1, 3),
        ([], 2, 0),
        ([[], [[0.1, 0.2]], np.zeros((0, 2))], 2, [0, 1, 0]),
        (np.ones((2, 1, 3, 2)), 2, [[3], [3]]),
    ],
)
def test_patterns_come_in_many_forms(value, dim, sizes):
    patterns = as_patterns(value, dim)
    assert patterns.size.tolist() == sizes and patterns.points.shape[-1] == dim


def test_patterns_round_trip():
    lists = [np.array([[0.1, 0.2], [0.3, 0.4]]), np.zeros((0, 2)), np.array([[0.5, 0.6]])]
    batch = Pattern.from_lists(lists)
    assert batch.mask.tolist() == [[True, True], [False, False], [True, False]]
    for given, listed, item in zip(lists, batch.to_list(), batch, strict=True):
        np.testing.assert_array_equal(given, listed)
        np.testing.assert_array_equal(given, item.to_list())


def test_one_pattern_is_its_points_and_a_batch_is_its_patterns():
    points = [[0.1, 0.2], [0.3, 0.4]]
    batch = Pattern.from_lists([points, [], points[:1]])
    assert (batch.shape, len(batch), batch[0].shape, [len(one) for one in batch]) == ((3,), 3, (), [2, 0, 1])
    assert np.asarray(batch[2]).tolist() == points[:1] and [x.tolist() for x in batch[0]] == points
    with pytest.raises(TypeError, match="to_list"):
        np.asarray(batch)
    with pytest.raises(TypeError, match="traced"):
        jax.jit(len)(batch[0])


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0.1, 0.2], [0.5, 0.5], [0.1, 0.2]], "Points 0 and 2 of pattern 1 are duplicates"),
        ([[0.1, 0.2], [0.5, 1.5], [0.3, 0.2]], r"Point 1 of pattern 1, at \[0.5 1.5\], is outside"),
        ([[0.1, 0.2], [0.5, 0.5], [np.nan, 0.2]], "Point 2 of pattern 1 .* not finite"),
        ([[0.1, 0.2, 0.3]], r"Pattern 1 must have shape \(size, 2\)"),
    ],
)
def test_impossible_points_are_named(points, message):
    with pytest.raises(ValueError, match=message):
        check_patterns(as_patterns([[], points], 2), Box([0, 0], [1, 1]))
