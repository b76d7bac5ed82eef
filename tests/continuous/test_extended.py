"""Continuous extended L-ensembles, against closed forms on the line and finite processes on a fine grid."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import jdpp
from jdpp import kernels
from jdpp.continuous import Box, Extended, Polygon, log_prob, polyharmonic, prepare, sample
from tests.continuous import reference

KEY = jax.random.key(0)
PLACES = np.array([0.1, 0.3, 0.4, 0.7, 0.95])
ELL = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]


def gaps_of(draws):
    return np.diff(np.sort(np.asarray(draws.points, float)[..., 0]), prepend=0, append=1)


def on_a_grid(model, side):
    """The cells of the L-shaped window, their area, and the finite process on them."""
    centres = (np.stack(np.meshgrid(*[np.arange(side)] * 2), axis=-1).reshape(-1, 2) + 0.5) * 2 / side
    centres, area = centres[centres.min(axis=1) < 1], 4 / side**2
    L = np.asarray(jdpp.as_dense(jdpp.Gram(model.kernel, centres)), float) * area
    dpp = jdpp.Extended((L + L.T) / 2, np.asarray(jax.vmap(model.basis)(centres)))
    return centres, area, dpp if model.size is None else jdpp.FixedSize(dpp, model.size)


def test_the_density_on_the_line_is_the_product_of_the_gaps(dtype):
    model = polyharmonic(Box(0, 1), size=5)
    found = log_prob(model, [PLACES, PLACES[:4]])
    assert found.dtype == dtype and found[1] == -np.inf
    np.testing.assert_allclose(found[0], special.gammaln(10) + np.log(np.diff(PLACES)).sum(), atol=1e-4)


@pytest.mark.slow
@pytest.mark.exactness
def test_the_gaps_on_the_line_are_dirichlet(dtype):
    gaps = gaps_of(sample(KEY, polyharmonic(Box(0, 1), size=4), shape=20_000))
    # Stick-breaking makes them independent, so all four coordinates are tested at once.
    shares, left = gaps[:, :-1] / np.cumsum(gaps[:, ::-1], axis=1)[:, :0:-1], [(1, 7), (2, 5), (2, 3), (2, 1)]
    uniforms = np.stack([stats.beta.cdf(share, *shape) for share, shape in zip(shares.T, left, strict=True)], axis=1)
    assert stats.chisquare(np.histogramdd(uniforms, 4, [(0, 1)] * 4)[0].ravel()).pvalue > 1e-3
    assert min(stats.kstest(column, "uniform").pvalue for column in uniforms.T) > 1e-3


@pytest.mark.slow
@pytest.mark.exactness
def test_a_varying_size_on_the_line_has_its_closed_form():
    """The weight of m points is (2γ)^(m - 1) / (2m - 1)!, and these sum to sinh(a) / a with a² = 2γ."""
    model = polyharmonic(Box(0, 1), expected_size=3)
    a, sizes = np.sqrt(2 * float(model.kernel.scale)), np.arange(1, 30)
    law = a ** (2 * sizes - 1) / special.factorial(2 * sizes - 1) / np.sinh(a)
    np.testing.assert_allclose([law @ sizes, model.expected_size()], 3, atol=2e-3)
    assert abs(model.log_normalizer() - np.log(np.sinh(a) / a)) < model.normalizer_error() < 1e-3
    x = PLACES[:, None]
    green = a * np.cosh(a * np.minimum(x, x.T)) * np.cosh(a * (1 - np.maximum(x, x.T))) / np.sinh(a)
    np.testing.assert_allclose(model.correlation_kernel(x, x), green, atol=2e-3)
    draws = sample(KEY, model, shape=20_000)
    counts = np.bincount(np.minimum(draws.size, 7), minlength=8)
    assert not counts[0] and stats.chisquare(counts[1:], 20_000 * np.r_[law[:6], law[6:].sum()]).pvalue > 1e-3
    pairs = draws[np.flatnonzero(draws.size == 2)].points[:, :2, 0]
    assert stats.kstest(np.ptp(pairs, axis=1), stats.beta(2, 2).cdf).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.exactness
@pytest.mark.parametrize("options", [{"beta": 1, "expected_size": 4}, {"beta": 3, "size": 6}], ids=["varying", "fixed"])
def test_in_a_polygon_it_is_the_finite_process_on_a_fine_grid(options):
    with jax.enable_x64(False):
        model = polyharmonic(Polygon(ELL), **options)
        draws = jax.jit(jax.vmap(lambda key, sampler: sample(key, sampler, shape=1500), (0, None)))(
            jax.random.split(KEY), prepare(model)
        ).check()
    centres, area, dpp = on_a_grid(model, 40)
    finite, inclusion = jdpp.sample(KEY, dpp, shape=20_000), np.asarray(jdpp.inclusion_probabilities(dpp))
    patterns = [centres[items] for items in finite[:4].to_list()]
    with jax.enable_x64(False):
        np.testing.assert_allclose(model.intensity(centres), inclusion / area, rtol=0.01)
        found = log_prob(model, patterns)
    np.testing.assert_allclose(found, jdpp.log_prob(dpp, finite[:4]) - finite.size[:4] * np.log(area), atol=0.02)

    def occupancy(patterns):
        """Of the three unit squares, as one number for the whole pattern."""
        return np.array([np.sum(6 ** (2 * (x[:, 0] > 1) + (x[:, 1] > 1))) for x in patterns])

    ours, theirs = [x for row in draws.to_list() for x in row], [centres[items] for items in finite.to_list()]
    codes = [occupancy(ours), occupancy(theirs)]
    table = np.array([np.bincount(code, minlength=max(map(max, codes)) + 1) for code in codes])
    assert stats.chi2_contingency(table[:, table.sum(axis=0) > 60]).pvalue > 1e-3
    spans = [[cdist(x, x).mean() for x in patterns if len(x) > 2] for patterns in (ours, theirs)]
    assert stats.ks_2samp(*spans).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, 5])
def test_derivatives_in_float32_are_those_of_the_values(size):
    def value(v):
        model = Extended(
            kernels.Exponential(v[0], 20.0), lambda x: 1 + x, Box(np.zeros(1, v.dtype), np.ones(1, v.dtype)), size=size
        )
        return log_prob(model, PLACES.astype(v.dtype) * v[1]) + model.intensity(0.3 * v[1])

    at, compiled = np.array([0.4, 1.0]), jax.jit(value)
    expected = [(compiled(at + step) - compiled(at - step)) / 2e-3 for step in 1e-3 * np.eye(2)]
    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.jit(jax.grad(value))(jnp.asarray(at)), expected, rtol=2e-3)


@pytest.mark.slow
def test_without_a_basis_it_is_an_l_ensemble():
    model, rule = Extended(kernels.Gaussian(0.1, 30.0), None, Box(0, 1)), reference.box_rule(0, 1, 100)
    kernel, x = reference.radial_kernel(lambda r: 30 * np.exp(-50 * r**2)), PLACES[:, None]
    void = np.linalg.slogdet(np.eye(100) + (L := reference.operator(kernel, rule)))[1]
    expected = [np.linalg.slogdet(kernel(x, x))[1] - void, -void]
    np.testing.assert_allclose(log_prob(model, [x, x[:0]]), expected, atol=1e-6)
    reference.assert_mean(sample(KEY, model, shape=2000).size, np.trace(np.linalg.solve(np.eye(100) + L, L)))


@pytest.mark.slow
def test_copies_draw_alike_in_any_units_and_on_a_coast(tmp_path):
    angles = np.linspace(0, 2 * np.pi, 150, endpoint=False)
    with jax.enable_x64(False):
        coast = Polygon(1e5 * np.c_[np.cos(angles), np.sin(angles)] * (1 + 0.2 * np.sin(9 * angles))[:, None])
        model = polyharmonic(coast, 3, size=3)
        jdpp.save(tmp_path / "model", model)
        copies = [model, jdpp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))]
        draws = [sample(KEY, copy, coast, shape=5) for copy in copies]
        assert all(np.array_equal(draws[0].points, x.points) for x in draws) and coast.contains(draws[0].points).all()
        # Three points weigh the square of their triangle's area.
        nodes, weights = coast.gauss_rule(1e4)
        V, x = np.c_[np.ones(len(nodes)), nodes], np.c_[np.ones(3), np.asarray(draws[0][0], float)]
        expected = 2 * np.linalg.slogdet(x)[1] - np.linalg.slogdet(V.T @ (weights[:, None] * V))[1]
        assert abs(log_prob(model, draws[0][0]) - expected) < 3e-3


@pytest.mark.slow
def test_bad_input_is_named():
    line = Box(0, 1)
    for error, match, build in [
        (jdpp.InvalidKernelError, "not positive definite", lambda: Extended(lambda x, y: abs(x - y), 0, line)),
        (jdpp.InvalidKernelError, "dependent", lambda: Extended(kernels.Gaussian(), lambda x: jnp.r_[x, 2 * x], line)),
        (jdpp.InvalidKernelError, "numerical rank", lambda: Extended(lambda x, y: x @ y, 0, line, size=4)),
        (jdpp.InvalidKernelError, "the basis has 2 functions", lambda: polyharmonic(line, 3, size=1)),
        (jdpp.InvalidKernelError, "at least 2 points", lambda: polyharmonic(line, 3, expected_size=2)),
        (jdpp.LimitError, "the limit is 375", lambda: polyharmonic(line, size=1000)),
        (ValueError, "only one", lambda: polyharmonic(line, size=3, expected_size=3)),
        (ValueError, "lives on", lambda: sample(KEY, polyharmonic(line, size=3), Box(0, 2))),
        (jdpp.PrecisionError, "headroom", lambda: sample(KEY, polyharmonic(line, size=3), headroom=0.5)),
    ]:
        with pytest.raises(error, match=match):
            build()
    indefinite = jax.jit(lambda s: log_prob(Extended(kernels.Exponential(1.0, s), 0, line, size=5), PLACES))
    assert np.isfinite(indefinite(1.0)) and np.isnan(indefinite(-1.0))
