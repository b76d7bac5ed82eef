"""On ill-conditioned kernels a chain is right, or says that it cannot be."""

import jax
import numpy as np
import pytest
from jax import lax
from scipy.spatial.distance import cdist

import jdpp
from jdpp import gibbs
from tests.gibbs import hard

KEY = jax.random.key(0)


@jax.jit
def own_loop(dpp):
    def chain(key):
        def steps(state, keys):
            state = lax.scan(lambda state, key: (gibbs.step(key, dpp, state)[0], None), state, keys)[0]
            return state, state.subset

        start_key, key = jax.random.split(key)
        return lax.scan(steps, gibbs.init(start_key, dpp), jax.random.split(key, (210, 25)))[1][10:]

    return jax.vmap(chain)(jax.random.split(KEY, 12))


@pytest.mark.slow
@pytest.mark.exactness
@pytest.mark.parametrize(
    ("form", "size", "dtype"),
    [
        ("lazy", None, np.float32),
        ("low-rank extended", 4, np.float32),
        ("extended", 4, np.float64),
        ("nonsymmetric", 4, np.float32),
    ],
    indirect=["dtype"],
)
def test_right_or_refused(form, size, dtype):
    # Up to this severity the type resolves the law. A factor has twice the digits.
    resolved = (0.15 if dtype is np.float32 else 0.6) * (2 if form.startswith("low") else 1)
    for kind in hard.KINDS:
        for seed, severity in enumerate([0.15, 0.3, 0.6, 1]):
            dpp, law = hard.process(form, kind, severity, size, dtype, seed)
            subsets = own_loop(dpp)
            if np.any(subsets.status):
                assert kind != "graded" and severity > resolved, (kind, severity)
                assert np.max(subsets.status) == jdpp.Status.IMPRECISE
            else:
                assert hard.distance(subsets, law) < 0.06, (kind, severity)


def assert_mean_log_determinant(dpp, L):
    """That of the chain against that of exact draws in float64."""

    def mean(subsets):
        return np.mean([np.linalg.slogdet(L[np.ix_(row, row)])[1] for row in np.reshape(subsets.indices, (-1, 20))])

    chain = mean(gibbs.run(KEY, dpp, num_samples=100, num_chains=4))
    with jax.enable_x64(True):
        assert abs(chain - mean(jdpp.sample(KEY, jdpp.FixedSize(jdpp.LEnsemble(L), 20), shape=400))) < 0.6


@pytest.mark.slow
@pytest.mark.exactness
@pytest.mark.parametrize(("scale", "dtype"), [(0.5, np.float32), (1.5, np.float64)], indirect=["dtype"])
def test_a_long_length_scale(scale, dtype):
    points = np.random.default_rng(0).uniform(size=(200, 2)).astype(dtype)
    dpp = jdpp.FixedSize(jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(scale), points)), 20)
    assert_mean_log_determinant(dpp, np.exp(-cdist(points, points, "sqeuclidean") / 2 / scale**2))


@pytest.mark.exactness
@pytest.mark.slow
def test_embeddings_with_a_common_mean_in_float32():
    F = np.random.default_rng(1).normal(size=(200, 32)) + 10
    F /= np.linalg.norm(F, axis=1, keepdims=True)
    with jax.enable_x64(False):
        assert_mean_log_determinant(jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(F.astype(np.float32))), 20), F @ F.T)


@pytest.mark.slow
def test_a_dense_kernel_whose_rounding_errors_outweigh_one_is_refused():
    with pytest.raises(jdpp.PrecisionError, match="LowRank"):
        gibbs.run(KEY, hard.process("dense", "common mean", 1, None, np.float64, 0)[0], num_samples=10)


@pytest.mark.slow
def test_known_values_are_run_again_in_float64_before_a_refusal():
    with jax.enable_x64(False):
        dpp, law = hard.process("lazy", "common mean", 0.45, None, np.float32, 0)
        subsets, acceptance = gibbs.run(KEY, dpp, num_samples=4000, thinning=30, return_acceptance=True)
        assert acceptance.dtype == np.float32 and hard.distance(subsets, law) < 0.05
