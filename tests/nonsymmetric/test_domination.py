"""Low-rank nonsymmetric draws by rejection from a dominating Hermitian process."""

import jax
import numpy as np
import pytest
import scipy.linalg

import jdpp
from jdpp._sampling.nonsymmetric.hermitian_proposal import HermitianProposal
from tests.reference import all_masks, assert_follows, given_size, l_ensemble_law

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
FACTOR, SKEW = RNG.normal(size=(8, 4)) / 2, RNG.normal(size=(4, 4))
CORE = np.diag([1.0, 0.5, 0, 0]) + SKEW - SKEW.T
L = FACTOR @ CORE @ FACTOR.T


def process(size=None, factor=FACTOR, core=CORE):
    dpp = jdpp.LEnsemble(jdpp.LowRank(factor, core), hermitian=False)
    return dpp if size is None else jdpp.FixedSize(dpp, size)


def normalizer(matrix, size):
    masks = [mask for mask in all_masks(len(matrix)) if size in (None, mask.sum())]
    return sum(np.linalg.det(matrix[np.ix_(mask, mask)]) for mask in masks)


@pytest.mark.exactness
@pytest.mark.parametrize(
    ("size", "dtype"), [(None, np.float32), pytest.param(3, np.float64, marks=pytest.mark.slow)], indirect=["dtype"]
)
@pytest.mark.slow
def test_the_law_and_the_expected_tries(size, dtype):
    sampler = jdpp.prepare(process(size, FACTOR.astype(dtype), CORE.astype(dtype)), method="rejection")
    law = l_ensemble_law(L)
    assert_follows(jdpp.sample(KEY, sampler, shape=5000), law if size is None else given_size(law, size))
    dominating = (L + L.T) / 2 + scipy.linalg.polar((L - L.T) / 2)[1]
    assert (
        2 < float(sampler.expected_tries) == pytest.approx(normalizer(dominating, size) / normalizer(L, size), rel=1e-4)
    )
    with pytest.raises(jdpp.LimitError, match=r"limit was 1\. Raise max_tries"):
        jdpp.sample(KEY, sampler, shape=5000, max_tries=1)


@pytest.mark.slow
def test_a_slightly_wrong_ratio_is_caught(monkeypatch):
    ratio = HermitianProposal._ratio
    monkeypatch.setattr(
        HermitianProposal, "_ratio", lambda *arguments: (ratio(*arguments)[0] + 0.05, ratio(*arguments)[1])
    )
    jax.clear_caches()
    with pytest.raises(AssertionError, match="chi-square"):
        assert_follows(jdpp.sample(KEY, process(3), shape=5000, method="rejection"), given_size(l_ensemble_law(L), 3))
    jax.clear_caches()


@pytest.mark.tiny
@pytest.mark.slow
def test_auto_follows_the_expected_tries():
    factor = np.random.default_rng(0).normal(size=(2000, 4)) / 2000**0.5
    assert jdpp.prepare(process(None, factor, CORE / 4)).method == "rejection"
    # A skew kernel of rank 4 has at most 4 tries, and only at a fixed size can they be many.
    rare_odd_sizes = process(3, factor, CORE * np.where(np.eye(4), 1e-3, 1))
    assert jdpp.prepare(rare_odd_sizes, method="rejection").expected_tries > 100
    assert jdpp.prepare(rare_odd_sizes).method == "sequential"


@pytest.mark.slow
def test_a_negative_weight_is_an_error_and_auto_does_not_risk_one():
    core = np.diag([1.0, 1, 1, -0.01])
    with pytest.raises(jdpp.InvalidKernelError, match="negative or complex weight"):
        jdpp.sample(KEY, process(None, 4 * FACTOR, core), shape=5000, method="rejection")
    factor = np.random.default_rng(0).uniform(1, 2, size=(2000, 4)) / 2000**0.5
    assert jdpp.prepare(process(None, factor, core)).method == "sequential"
