"""Rows are read by position, and labels in another order are refused."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jdpp
from jdpp import estimation

pytestmark = pytest.mark.tiny
NAMED = pd.DataFrame(np.random.default_rng(0).normal(size=(4, 3)), index=list("abcd"), columns=list("uvw"))
SCORES = pd.Series([0.4, 0.9, 0.1, 0.6], index=NAMED.index)
SHUFFLED = pd.Series(SCORES.to_numpy()).sort_values()
DPP = jdpp.Marginal(np.diag([0.2, 0.8, 0.4, 0.6]))

REORDERED = {
    "scores": lambda: jdpp.select(NAMED, 1, scores=SCORES.sort_values()),
    "scores by item number": lambda: jdpp.select(NAMED.to_numpy(), 1, scores=SHUFFLED),
    "groups": lambda: jdpp.select(NAMED, 1, groups=SCORES[::-1], max_per_group=1),
    "allowed": lambda: jdpp.summarize(NAMED, 1, allowed=SCORES[::-1] > 0.2),
    "targets": lambda: jdpp.summarize(NAMED, 1, targets=NAMED[list("wvu")]),
    "the columns of a kernel": lambda: jdpp.LEnsemble((NAMED @ NAMED.T)[list("dcba")]),
    "V": lambda: jdpp.Extended(NAMED @ NAMED.T, NAMED[::-1]),
    "a mask": lambda: jdpp.log_prob(DPP, SHUFFLED > 0.5),
    "qualities": lambda: jdpp.reweight(DPP, SHUFFLED),
    "thinning": lambda: jdpp.thin(DPP, SHUFFLED),
    "points": lambda: estimation.design(SCORES, NAMED[::-1]),
    "strata": lambda: estimation.proportional(SCORES, 1, strata=SCORES[::-1] > 0.5),
    "all values": lambda: estimation.variance(DPP, SHUFFLED),
    "sampled values": lambda: estimation.total(DPP, [0, 3], pd.Series({3: 4.0, 0: 1.0})),
    "interpolated values": lambda: jdpp.flat.interpolate(NAMED, SCORES[::-1]),
}


@pytest.mark.parametrize("name", REORDERED)
def test_another_order_is_refused_with_both_remedies(name):
    with pytest.raises(ValueError, match=r"another order.*To go by.*to_numpy"):
        REORDERED[name]()


def test_labels_that_agree_or_say_nothing_are_read_by_position():
    frame = NAMED.set_axis(SHUFFLED.index)
    for scores in (SHUFFLED, SHUFFLED.to_numpy()):
        assert jdpp.select(frame, 1, scores=scores).tolist() == [3]
    assert jdpp.select(NAMED.set_axis([1, 2, 5, 7]), 1, scores=pd.Series(SCORES.to_numpy())).tolist() == [1]
    np.testing.assert_allclose(estimation.total(DPP, [3, 0], pd.Series({3: 4.0, 0: 1.0})), 4 / 0.6 + 1 / 0.2)


def test_traced_rules_are_the_eager_ones():
    features, labels = NAMED.to_numpy(), np.array([np.nan, np.nan, 1, 1])
    assert jax.jit(lambda bound: jdpp.select(features, 2, max_similarity=bound))(np.nan).tolist() == [4, 4]

    def capped(groups):
        return jdpp.select(features, 2, groups=groups, max_per_group=0)

    assert capped(labels).tolist() == jax.jit(capped)(labels).tolist() == [0, 1]
    assert jdpp.select(sparse.csr_array((5, 0)), 3).tolist() == [0, 1, 2]


@pytest.mark.filterwarnings("error")
def test_a_generator_or_a_view_is_a_subset():
    for items in ((i for i in (1, 3)), {"a": 1, "b": 3}.values(), {1: "a", 3: "b"}.keys()):
        np.testing.assert_allclose(jdpp.log_prob(DPP, items), np.log(0.8 * 0.8 * 0.6 * 0.6))
