"""Goodness of fit of the samplers for nonsymmetric kernels, with zero pivots and gaps in the size."""

import jax
import numpy as np
import pytest

import jdpp
from tests.nonsymmetric.kernels import MATRICES, SIZES, N, process
from tests.reference import assert_follows, given_size

pytestmark = pytest.mark.exactness
KEY = jax.random.key(0)
DRAWS = 20_000


@pytest.mark.parametrize("name", ["dense L", "skew L", "bimodal L", "low-rank L", "orthogonal K"])
def test_varying_size(name):
    dpp, law = process(name)
    assert_follows(jdpp.sample(KEY, dpp, shape=DRAWS), law)


@pytest.mark.parametrize("name", ["dense L", "resonant L", "bimodal L", "orthogonal K"])
@pytest.mark.slow
def test_fixed_size(name):
    dpp, law = process(name)
    assert_follows(jdpp.sample(KEY, jdpp.FixedSize(dpp, 3), shape=DRAWS), given_size(law, 3))


@pytest.mark.slow
def test_fixed_size_of_a_huge_low_rank_kernel_in_float32_under_jit_and_vmap():
    factor, core = (part.astype(np.float32) for part in MATRICES["low-rank L"])

    def draw(key, core):
        return jdpp.sample(key, jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(factor, core), hermitian=False), 2))

    with jax.enable_x64(False):
        subsets = jax.jit(jax.vmap(draw, (0, None)))(jax.random.split(KEY, DRAWS), np.float32(1e12) * core)
        assert_follows(subsets, given_size(process("low-rank L")[1], 2))


def test_tries_are_reported_and_bounded():
    dpp, law = process("bimodal L")
    sampler = jdpp.prepare(jdpp.FixedSize(dpp, 3))
    # The best tilt equalises the weights of sizes 0 and 6.
    weights = np.bincount(SIZES, law)
    assert sampler.expected_tries == pytest.approx(1 + 2 * np.sqrt(weights[0] * weights[6]) / weights[3], rel=0.01)
    with pytest.raises(jdpp.LimitError, match=r"limit was 2\. Raise max_tries"):
        jdpp.sample(KEY, sampler, shape=DRAWS, max_tries=2)


def test_a_size_in_a_deep_valley_fails_at_once():
    L = np.vstack([-np.eye(N, k=1)[:-1], [1, 0, 0, 1e-7, 0, 0]])
    with pytest.raises(jdpp.LimitError, match=r"takes 2e\+07 tries"):
        jdpp.sample(KEY, jdpp.FixedSize(jdpp.LEnsemble(L, hermitian=False), 3), shape=DRAWS)


@pytest.mark.slow
def test_an_impossible_size_is_refused():
    with pytest.raises(jdpp.InvalidKernelError, match="size=3 has probability zero"):
        jdpp.prepare(jdpp.FixedSize(process("skew L")[0], 3))
