"""The block chain against enumeration, and the diagnostic across chains."""

import jax
import numpy as np
import pytest

import jdpp
from jdpp import gibbs
from jdpp._sketching.subsample import Subsampler
from tests import zoo
from tests.reference import assert_follows

KEY = jax.random.key(0)


def run(name, dtype, monkeypatch):
    """With blocks so short, and scores so poor, that a step keeps much of the subset."""
    monkeypatch.setattr("jdpp._sketching.pilot.MOST_LANDMARKS", 1)
    monkeypatch.setattr("jdpp.gibbs._block.BLOCK_ITEMS_PER_ITEM", 1)
    dpp, law = zoo.process(name, dtype)
    plan = {"num_samples": 250, "num_chains": 8, "burn_in": 20, "thinning": 8}
    return law, *gibbs.run(KEY, dpp, method="block", return_acceptance=True, **plan)


@pytest.mark.exactness
@zoo.cases(["lazy L"], ["fixed extended"], quick=["fixed extended"])
def test_the_law_is_stationary(name, dtype, monkeypatch):
    law, subsets, renewed = run(name, dtype, monkeypatch)
    assert_follows(subsets, law)
    assert renewed.shape == (8,) and renewed.dtype == dtype and np.all((renewed > 0.1) & (renewed < 0.5))


@pytest.mark.slow
def test_a_slightly_wrong_step_is_caught(monkeypatch):
    draw = Subsampler.draw

    def flattened(*arguments):
        subsample, count = draw(*arguments)
        return subsample._replace(weights=subsample.weights**0.5), count

    monkeypatch.setattr(Subsampler, "draw", flattened)
    jax.clear_caches()
    law, subsets, _ = run("fixed extended", np.float64, monkeypatch)
    jax.clear_caches()
    with pytest.raises(AssertionError, match="chi-square"):
        assert_follows(subsets, law)


@pytest.mark.slow
def test_auto_takes_it_for_a_large_kernel_and_it_leaves_a_poor_start():
    points = np.sort(np.random.default_rng(0).uniform(size=30_000))
    dpp = jdpp.FixedSize(jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Exponential(), points)), 16)
    subsets, renewed = gibbs.run(KEY, dpp, num_samples=100, subset=range(16), return_acceptance=True)
    # The gaps of this process are Gamma(2) variables, up to scale; those of independent points are Gamma(1).
    gaps = np.diff(points[np.asarray(subsets)], axis=1)
    assert gaps.var() / gaps.mean() ** 2 == pytest.approx(0.5, abs=0.1) and renewed > 0.7
    with pytest.raises(jdpp.LimitError, match="method='swap'"):
        gibbs.run(KEY, jdpp.FixedSize(dpp.dpp, 5000), num_samples=1, method="block")


@pytest.mark.tiny
def test_rhat_tells_chains_that_mix_from_chains_that_do_not():
    dpp, rng = jdpp.FixedSize(jdpp.LEnsemble(np.eye(40)), 2), np.random.default_rng(0)
    mixed = np.stack([rng.integers(20, size=(4, 100)), rng.integers(20, 40, size=(4, 100))], axis=-1)
    # Every subset has the same weight, so only the items can show that a chain keeps one of them.
    stuck = np.stack([np.broadcast_to(np.arange(4)[:, None], (4, 100)), mixed[..., 1]], axis=-1)
    assert gibbs.rhat(dpp, mixed) < 1.02 and gibbs.rhat(dpp, stuck) > 1.05
    assert gibbs.rhat(dpp, np.broadcast_to([0, 1], (4, 100, 2))) == 1
    with pytest.raises(ValueError, match="num_chains"):
        gibbs.rhat(dpp, mixed[0])


def test_methods_that_cannot_serve():
    with pytest.raises(ValueError, match="Hermitian LEnsemble"):
        gibbs.run(KEY, jdpp.Marginal(np.eye(2) / 2), num_samples=1, method="block")
    with pytest.raises(ValueError, match="Unknown method"):
        gibbs.run(KEY, jdpp.Marginal(np.eye(2) / 2), num_samples=1, method="blocks")
