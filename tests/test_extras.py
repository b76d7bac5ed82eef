import contextlib

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import TraceGraph_ELBO
from numpyro.infer.util import log_density

import jdpp
from jdpp import plot
from jdpp.numpyro import DPP
from tests import zoo
from tests.reference import all_masks, assert_follows

pytestmark = pytest.mark.tiny
POINTS = np.random.default_rng(0).uniform(size=(zoo.N, 2))
MASKS = all_masks(zoo.N)


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_distribution_over_masks():
    dpp, law = zoo.process("dense L")
    distribution = jax.jit(lambda distribution: distribution)(DPP(dpp))
    assert_follows(distribution.sample(jax.random.key(0), (20_000,)), law)
    np.testing.assert_allclose(np.exp(distribution.log_prob(MASKS.astype(int))), law, atol=1e-12)
    np.testing.assert_allclose(distribution.mean, law @ MASKS)
    assert distribution.log_prob(2 * MASKS[1]) == -np.inf


def test_observed_site_in_a_plate():
    dpp, law = zoo.process("dense L")

    def model():
        with numpyro.plate("subsets", 3):
            numpyro.sample("x", DPP(dpp), obs=MASKS[[1, 5, 9]])

    assert log_density(model, (), {}, {})[0] == pytest.approx(np.log(law[[1, 5, 9]]).sum())


def coins(log_odds):
    return jdpp.LEnsemble(jnp.diag(jnp.exp(log_odds)))


def test_a_guide_gets_its_score_function_gradient():
    def model():
        numpyro.sample("x", numpyro.distributions.Bernoulli(jnp.full(2, 0.9)).to_event(1))

    def guide():
        numpyro.sample("x", DPP(coins(numpyro.param("t", jnp.zeros(2)))))

    elbo, p = TraceGraph_ELBO(num_particles=4000), 1 / (1 + np.exp(-0.3))
    slope = jax.jit(jax.grad(lambda t: elbo.loss(jax.random.key(0), {"t": t}, model, guide)))(jnp.full(2, 0.3))
    np.testing.assert_allclose(slope, p * (1 - p) * (0.3 - np.log(9)), atol=0.08)


@pytest.mark.slow
def test_a_stack_of_processes_is_a_batch():
    log_odds = np.random.default_rng(0).normal(size=(2, 1, 3))
    distribution, p = DPP(jax.vmap(jax.vmap(coins))(log_odds)), 1 / (1 + np.exp(-log_odds))
    assert (distribution.batch_shape, distribution.event_shape) == ((2, 1), (3,))
    np.testing.assert_allclose(distribution.mean, p)
    draws = distribution.sample(jax.random.key(0), (5000,))
    np.testing.assert_allclose(np.mean(draws, 0), p, atol=0.03)
    assert abs(np.corrcoef(draws[:, 0, 0, 0], draws[:, 1, 0, 0])[0, 1]) < 0.06
    for masks in (all_masks(3), all_masks(3).reshape(2, 2, 2, 3), all_masks(3)[5]):
        np.testing.assert_allclose(distribution.log_prob(masks), np.log(np.where(masks, p, 1 - p)).sum(-1))


def test_a_partial_stack_is_refused():
    with pytest.raises(ValueError, match=r"process\.L\.core has shape \(2, 2\)\. Build the stack with jax\.vmap"):
        DPP(jdpp.LEnsemble(jdpp.LowRank(np.ones((2, 5, 2)), np.eye(2))))


@pytest.mark.parametrize("repeats", [None, 2], ids=["alone", "in a plate"])
def test_sites_in_a_scan(repeats):
    def model(masks):
        def transition(size, mask):
            with numpyro.plate("repeats", repeats) if repeats else contextlib.nullcontext():
                mask = numpyro.sample("x", DPP(coins(jnp.full(3, 1 - size / 2))), obs=mask)
            return jnp.sum(mask, dtype=float), mask

        return scan(transition, 0.0, masks, length=4)[1]

    masks = np.asarray(numpyro.handlers.seed(model, 0)(None))
    assert masks.shape == ((4, repeats, 3) if repeats else (4, 3))
    rows = masks.reshape(4, -1)
    p = 1 / (1 + np.exp(np.append(0, rows.sum(1)[:-1]) / 2 - 1))[:, None]
    assert log_density(model, (masks,), {}, {})[0] == pytest.approx(np.log(np.where(rows, p, 1 - p)).sum())


def test_samples_are_drawn_at_their_points(ax):
    assert plot.subset([4, 1], POINTS, ax=ax) is plot.coupling([0], [2, 3], POINTS, ax=ax) is ax
    for collection, items in zip(np.array(ax.collections)[[1, 3, 4]], ([1, 4], [0], [2, 3]), strict=True):
        np.testing.assert_array_equal(collection.get_offsets(), POINTS[items])
    with pytest.raises(ValueError, match=r"subsets\[0\]"):
        plot.subset([[0], [1]], POINTS, ax=ax)


def test_pictures_of_a_process_show_its_law(ax):
    dpp, law = zoo.process("dense L")
    inclusion = law @ MASKS
    np.testing.assert_allclose(plot.inclusion(dpp, POINTS, ax=ax).collections[0].get_array(), inclusion)
    heights = [bar.get_height() for bar in plot.size_distribution(dpp).patches]
    np.testing.assert_allclose(heights, np.bincount(MASKS.sum(1), law))
    distance, index = plot.repulsion(dpp, POINTS, item=0).collections[0].get_offsets()[1]
    assert distance == pytest.approx(np.linalg.norm(POINTS[0] - POINTS[1]))
    assert index == pytest.approx(1 - law @ MASKS[:, :2].all(1) / inclusion[0] / inclusion[1])


def test_intensity_is_blank_outside_the_window_and_history_is_the_objective(ax):
    triangle = jdpp.continuous.Polygon([[0, 0], [1, 0], [0, 1]])
    values = plot.intensity(jdpp.continuous.Gaussian(10, 0.1), triangle, resolution=8).collections[0].get_array()
    assert values[0, 0] == pytest.approx(10) and values.mask[-1, -1]
    fit = jdpp.learning.Fit(None, np.array([3.0, 2.0]), True)
    assert plot.history(fit, ax=ax).lines[0].get_ydata().tolist() == [3, 2]


@pytest.mark.tiny
def test_numpyro_reads_subsets_and_validates():
    found = DPP(jdpp.LEnsemble(jnp.diag(jnp.array([1.0, 3.0])))).log_prob(jdpp.Subset.from_lists([[0, 1], [1]], 2))
    np.testing.assert_allclose(np.exp(found), [3 / 8, 3 / 8])
    with pytest.raises(jdpp.InvalidKernelError):
        DPP(jdpp.LEnsemble(-jnp.eye(2)), validate_args=True)


@pytest.mark.slow
def test_a_failed_draw_under_predictive_is_an_error():
    def model(lowest):
        scale = numpyro.sample("scale", numpyro.distributions.Uniform(lowest, 1))
        numpyro.sample("items", DPP(jdpp.FixedSize(jdpp.LEnsemble(scale * jnp.eye(3)), 2)))

    predict = numpyro.infer.Predictive(model, num_samples=20, parallel=True)
    assert np.all(predict(jax.random.key(0), 0.5)["items"].sum(-1) == 2)
    with pytest.raises(Exception, match="not valid"):
        np.asarray(predict(jax.random.key(0), -1.0)["items"])
    with contextlib.suppress(Exception):
        jax.effects_barrier()


@pytest.mark.slow
def test_numpyro_draws_and_scores_point_patterns():
    window, process = jdpp.continuous.Box(0, 2), jdpp.continuous.Gaussian(3.0, 0.1, dim=1)

    def model(points=None):
        numpyro.sample("points", DPP(process, window=window), obs=points)

    draws = numpyro.infer.Predictive(model, num_samples=400)(jax.random.key(0))["points"]
    assert draws.shape == (400,) and abs(draws.size.mean() - 6) < 0.4
    np.testing.assert_allclose(log_density(model, (draws[0],), {}, {})[0], process.log_prob(draws[0], window))
