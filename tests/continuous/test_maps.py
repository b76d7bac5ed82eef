"""Windows with holes and pieces, rasters, and the edge correction of a long coast."""

import pickle
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import shapely

import jdpp
from jdpp import continuous
from jdpp.continuous import Box, Gaussian, Polygon, Raster, as_window
from tests.continuous import reference

KEY = jax.random.key(0)


def ring(x, y, width, height):
    return [[x, y], [x + width, y], [x + width, y + height], [x, y + height], [x, y]]


MAP = {"type": "MultiPolygon", "coordinates": [[ring(0, 0, 3, 3), ring(1, 1, 1, 1)], [ring(3.5, 0, 1, 2)[::-1]]]}
BOXES = [([0, 0], [3, 1]), ([0, 2], [3, 3]), ([0, 1], [1, 2]), ([2, 1], [3, 2]), ([3.5, 0], [4.5, 2])]
RULE = [np.concatenate(x) for x in zip(*(reference.box_rule(*box, 14) for box in BOXES), strict=True)]
KERNEL = reference.radial_kernel(lambda r: np.exp(-((r / 0.5) ** 2)))


@pytest.mark.tiny
def test_a_map_keeps_its_holes_and_pieces(tmp_path):
    feature = SimpleNamespace(__geo_interface__={"type": "Feature", "geometry": MAP})
    jdpp.save(tmp_path / "map.jdpp", as_window(MAP))
    for window in (as_window(feature), jdpp.load(tmp_path / "map.jdpp"), pickle.loads(pickle.dumps(as_window(MAP)))):
        assert window.volume == pytest.approx(10) and [len(line) for line in window.rings] == [4, 4, 4]
        assert window.contains([[0.5, 0.5], [1.5, 1.5], [3.2, 1], [4, 1]]).tolist() == [True, False, False, True]


@pytest.mark.parametrize(
    ("build", "error"),
    [
        (lambda: Polygon(ring(0, 0, 1, 1), [ring(2, 2, 0.5, 0.5)]), ValueError),
        (lambda: Polygon(ring(0, 0, 2, 2), [ring(1, 1, 1.5, 0.5)]), ValueError),
        (lambda: as_window({"type": "Polygon", "coordinates": [[[0, 0], [2, 2], [2, 0], [0, 1]]]}), ValueError),
        (lambda: as_window({"type": "Point", "coordinates": [0, 0]}), TypeError),
    ],
)
def test_bad_maps(build, error):
    with pytest.raises(error, match=r"hole|overlap|cross|no polygon"):
        build()


@pytest.mark.slow
def test_likelihood_and_draws_on_a_map():
    points = np.array([[0.5, 0.5], [2.5, 1.5], [2.9, 0.4], [3.6, 0.5], [1.5, 2.2]])
    with jax.enable_x64(False):
        model, window = Gaussian(1.0, 0.5), as_window(MAP)
        assert abs(model.log_prob(points, window) - reference.log_prob(KERNEL, RULE, points)) < 0.005
        draws = continuous.sample(KEY, model, window, shape=3000)
        assert window.contains(np.concatenate(draws.to_list())).all()
    reference.assert_counts_follow(np.asarray(draws.size), KERNEL, RULE)


@pytest.mark.slow
def test_k_on_a_long_coast_is_within_a_hundredth_of_exact():
    angles, distances = np.linspace(0, 2 * np.pi, 60, endpoint=False), np.array([0.1, 0.2, 0.4])
    with jax.enable_x64(False):
        coast = (1 + 0.25 * np.sin(7 * angles))[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)
        window = Polygon(coast, [ring(-0.2, -0.1, 0.4, 0.2)])
        points = np.asarray(window.uniform(KEY, (80,)))
        steps = (points[:, None] - points)[np.triu_indices(80, 1)]
        weights = 2 * float(window.volume) ** 2 / (80 * 79) / np.asarray(window.overlap(steps))
        exact = [weights[np.hypot(*steps.T) <= r].sum() for r in distances]
        np.testing.assert_allclose(continuous.k_function(points, window, distances), exact, rtol=0.01)


@pytest.mark.tiny
def test_k_counts_a_tied_pair_wherever_it_lies(dtype):
    for x, y in (0.71, 0.72), (0.11, 0.12):
        assert continuous.k_function([[x, 0.5], [y, 0.5]], Box([0, 0], [1, 1]), 0.01) == pytest.approx(1 / 0.99, 1e-4)


def test_a_model_with_a_raster_is_saved_whole(tmp_path):
    window = Box([0, 0], [2, 1])
    model = continuous.Inhomogeneous(Gaussian(8, 0.1), window, [np.log(2)], Raster([[0.0, 1], [2, np.nan]], window))
    jdpp.save(tmp_path / "model.jdpp", model)
    found = jdpp.load(tmp_path / "model.jdpp").intensity(np.array([[0.5, 0.2], [0.5, 0.7], [1.5, 0.2], [1.5, 0.7]]))
    np.testing.assert_allclose(found, [2, 4, 8, 4], rtol=1e-6)


@pytest.mark.slow
def test_the_likelihood_of_a_close_pair():
    points, rule = np.random.default_rng(0).uniform(size=(15, 2)), reference.box_rule([0, 0], [1, 1], 40)
    with jax.enable_x64(False):
        for gap, length in [(1e-3, 0.07), (1e-5, 0.07), (1e-5, 0.12)]:
            near = np.vstack([points, points[:1] + np.array([gap, 0])]).astype(np.float32)
            kernel = reference.radial_kernel(lambda r, length=length: 16 * np.exp(-((r / length) ** 2)))
            found = Gaussian(16.0, length).log_prob(near, Box([0, 0], [1, 1]))
            assert abs(found - reference.log_prob(kernel, rule, near.astype(float))) < 0.01


def collection(*geometries):
    features = [{"type": "Feature", "geometry": getattr(x, "__geo_interface__", x)} for x in geometries]
    return {"type": "FeatureCollection", "features": features}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("mesh", ["voronoi", "delaunay"])
def test_districts_in_projected_coordinates_make_one_window(mesh, seed, dtype):
    rng, origin = np.random.default_rng(seed), np.array([4.5e5, 5.4e6])
    sites = shapely.MultiPoint(origin + rng.uniform(0, 8e4, (60, 2)))
    cells = shapely.get_parts(getattr(shapely, f"{mesh}_{'polygons' if mesh == 'voronoi' else 'triangles'}")(sites))
    # Each district has its own vertices along a border, a millimetre off that of its neighbour.
    districts = [
        shapely.transform(cell.intersection(sites.convex_hull).segmentize(rng.uniform(2e3, 9e3)), lambda x: x.round(3))
        for cell in cells
    ]
    window = as_window(collection(*districts))
    np.testing.assert_allclose(window.volume, sites.convex_hull.area, rtol=1e-4)
    probes = origin + rng.uniform(-1e4, 9e4, (500, 2))
    is_clear = shapely.distance(sites.convex_hull.boundary, shapely.points(probes)) > 20
    assert np.array_equal(window.contains(probes)[is_clear], shapely.contains_xy(sites.convex_hull, probes)[is_clear])
    assert len(window.rings) == 1 or dtype is np.float64


def test_overlapping_pieces_need_the_extra(monkeypatch):
    overlapping = {**MAP, "coordinates": [[ring(0, 0, 2, 2)], [ring(1, 1, 2, 2)]]}
    np.testing.assert_allclose(
        as_window(overlapping).volume, shapely.union_all(shapely.geometry.shape(overlapping).geoms).area
    )
    monkeypatch.setitem(sys.modules, "shapely", None)
    assert as_window(MAP).volume > 0
    with pytest.raises(ModuleNotFoundError, match=r"jdpp\[maps\]"):
        as_window(overlapping)


def test_what_the_standard_allows():
    square = {"type": "Polygon", "coordinates": [[[0, 0], [0, 4, 7], [4, 4], [4, 0, 1], [0, 0]]], "bbox": [0, 0, 4, 4]}
    others = None, {"type": "Polygon", "coordinates": []}, {"type": "Point", "coordinates": [9, 9]}
    assert as_window(collection({"type": "GeometryCollection", "geometries": [square]}, *others)).volume == 16


def test_an_image_has_north_at_the_top_and_its_bands_first():
    image, box = np.array([[1, 2, 3], [4, 5, 6]], "f4"), Box([0, 0], [3, 2])
    corners = [[0.5, 1.5], [2.5, 1.5], [0.5, 0.5]]
    assert jax.jit(Raster.from_image)(np.stack([image, -image]), box)(corners).tolist() == [[1, -1], [3, -3], [4, -4]]
    image[0, 0] = -3.4e38
    for raster in (Raster.from_image(image, box, nodata=-3.4e38), Raster.from_image(np.ma.masked_less(image, 0), box)):
        assert raster(corners).tolist() == [2, 3, 4]
