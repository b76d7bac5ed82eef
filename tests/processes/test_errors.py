import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp

pytestmark = pytest.mark.tiny
KEY = jax.random.key(0)
INDEFINITE = [[1, 0.9, 0.9], [0.9, 1, 0], [0.9, 0, 1]]

INVALID = {
    "indefinite": (lambda: jdpp.LEnsemble(INDEFINITE), r"negative eigenvalue -0\.2728"),
    "NaN": (lambda: jdpp.LEnsemble(np.diag([1, np.nan, 1])), r"NaN at \[1, 1\]"),
    "infinite": (lambda: jdpp.LEnsemble(np.diag([1, np.inf, 1])), r"inf at \[1, 1\]"),
    "asymmetric": (lambda: jdpp.LEnsemble(np.eye(3) + 0.3 * np.eye(3, k=2)), r"0\.3 at \[0, 2\].*hermitian=False"),
    "K above 1": (lambda: jdpp.Marginal(np.diag([1.25, 0.5, 0])), r"eigenvalue 1\.25, above 1"),
    "K below 0": (lambda: jdpp.Marginal(0.4 * np.array(INDEFINITE)), r"negative eigenvalue -0\.1091"),
    "dependent V": (lambda: jdpp.Projection(np.ones((3, 2))), r"2 columns have numerical rank 1"),
}


@pytest.mark.parametrize("case", INVALID)
@pytest.mark.slow
def test_an_invalid_process_raises_when_known_and_fails_softly_when_traced(case, dtype):
    build, message = INVALID[case]
    calls = jdpp.validate, jdpp.prepare, lambda dpp: jdpp.sample(KEY, dpp), lambda dpp: jdpp.log_prob(dpp, [0, 1])
    for call in calls:
        with pytest.raises(jdpp.InvalidKernelError, match=message):
            call(build())
    subset, log_probability = traced(build())
    assert subset.status == jdpp.Status.INVALID_KERNEL and subset.size == 0 and np.isnan(log_probability)
    with pytest.raises(jdpp.InvalidKernelError):
        subset.to_list()


@jax.jit
def traced(dpp):
    return jdpp.sample(KEY, dpp), jdpp.log_prob(dpp, [0, 1])


MORE_INVALID = {
    "not conditionally positive": (lambda: jdpp.Extended(-np.eye(3), np.ones(3)), "orthogonal to V.*eigenvalue -1"),
    "zero column in V": (lambda: jdpp.Extended(np.eye(3), np.zeros(3)), "rank-deficient"),
    "indefinite core": (lambda: jdpp.LEnsemble(jdpp.LowRank(np.eye(3, 2), [1, -2])), "negative eigenvalue -2"),
    "large factor": (lambda: jdpp.Marginal(jdpp.LowRank(np.ones((3, 1)))), "eigenvalue 3"),
    "NaN point": (lambda: jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(), [0, np.nan])), r"points.*NaN at \[1\]"),
    "skewed vectors": (lambda: jdpp.Spectral(np.ones((3, 2)), [0, 0]), "not orthonormal"),
    "below the sure items": (lambda: jdpp.FixedSize(jdpp.Marginal(np.diag([1, 1, 0.5])), 1), "at least 2 items"),
}


@pytest.mark.parametrize("case", MORE_INVALID)
def test_each_kind_of_process_names_its_fault(case):
    build, message = MORE_INVALID[case]
    for call in (jdpp.validate, jdpp.to_spectral):
        with pytest.raises(jdpp.InvalidKernelError, match=message):
            call(build())


@pytest.mark.slow
def test_a_size_above_the_numerical_rank_gives_the_rank_and_the_remedies(dtype):
    smooth = jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(), np.linspace(0, 1, 100, dtype=dtype)))
    with pytest.raises(jdpp.InvalidKernelError, match=r"numerical rank \d .*Lower size.*flat_limit_expand"):
        jdpp.sample(KEY, jdpp.FixedSize(smooth, 30))
    features = np.random.default_rng(0).normal(size=(100, 3)).astype(dtype)
    for L in (jdpp.LowRank(features), features @ features.T):
        with pytest.raises(jdpp.InvalidKernelError, match="numerical rank 3 "):
            jdpp.sample(KEY, jdpp.FixedSize(jdpp.LEnsemble(L), 10))


def test_rounding_is_not_an_error():
    features = np.random.default_rng(0).normal(size=(50, 5)).astype(np.float32)
    L = features @ features.T
    assert np.linalg.eigvalsh(L)[0] < 0
    spectral = jdpp.to_spectral(jdpp.validate(jdpp.LEnsemble(L)))
    assert np.isfinite(spectral.log_odds).sum() == 5


def test_a_spectrum_beyond_the_precision_asks_for_float64():
    factor = np.random.default_rng(0).normal(size=(6, 6))
    # Two strong rows that differ by a few roundings. Exact copies would be served.
    factor[:2] = 1e9 * factor[0], 1e9 * factor[0] + 1e3 * factor[1]
    with pytest.raises(jdpp.PrecisionError, match="float64"):
        jax.grad(lambda F: jdpp.expected_size(jdpp.LEnsemble(jdpp.LowRank(F))))(factor.astype(np.float32))


def test_errors_reach_the_user_through_grad():
    with pytest.raises(jdpp.InvalidKernelError, match="negative eigenvalue"):
        jax.grad(lambda L: jdpp.log_prob(jdpp.LEnsemble(L), [0]))(jnp.array(INDEFINITE))


IDENTITY = np.eye(3)
MISUSE = [
    (lambda: jdpp.LEnsemble(np.ones((3, 2))), ValueError, "LowRank"),
    (lambda: jdpp.LEnsemble([[1, 2], [3]]), TypeError, "rectangular"),
    (lambda: jdpp.LowRank(np.ones(3)), ValueError, r"\(n, r\)"),
    (lambda: jdpp.LowRank(np.ones((3, 2)), IDENTITY), ValueError, "2 × 2"),
    (lambda: jdpp.Extended(IDENTITY, np.ones((2, 1))), ValueError, "one row for each"),
    (lambda: jdpp.FixedSize(IDENTITY, 1), TypeError, "takes a process"),
    (lambda: jdpp.FixedSize(jdpp.LEnsemble(IDENTITY), 1.5), TypeError, "integer"),
    (lambda: jdpp.FixedSize(jdpp.LEnsemble(IDENTITY), 4), jdpp.InvalidKernelError, "number of items, 3"),
    (lambda: jax.jit(jdpp.FixedSize)(jdpp.LEnsemble(IDENTITY), 1), TypeError, "static"),
    (lambda: jdpp.sample(KEY, IDENTITY), TypeError, "Wrap a kernel"),
    (lambda: jdpp.sample(0, jdpp.LEnsemble(IDENTITY)), TypeError, "jax.random.key"),
    (lambda: jdpp.sample(jax.random.split(KEY), jdpp.LEnsemble(IDENTITY)), ValueError, "one key"),
    (lambda: jdpp.sample(KEY, jdpp.LEnsemble(IDENTITY), method="best"), ValueError, "'rejection'"),
    (lambda: jdpp.log_normalizer(jdpp.LEnsemble(np.ones((2, 3, 3)))), ValueError, "jax.vmap"),
    (lambda: jdpp.Gram(jdpp.kernels.Gaussian, [0.0]), TypeError, r"Gaussian\(\)"),
    (lambda: jdpp.kernels.Gaussian(-1.0), jdpp.InvalidKernelError, "lengthscale must be positive"),
]


@pytest.mark.parametrize(("call", "error", "message"), MISUSE)
def test_misuse_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_processes_are_frozen_and_print_briefly():
    dpp = jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(np.ones((1000, 4), np.float32))), 2)
    assert repr(dpp) == "FixedSize(dpp=LEnsemble(L=LowRank(factor=float32[1000,4]), hermitian=True), size=2)"
    with pytest.raises(AttributeError):
        dpp.size = 3
    assert jax.tree.map(lambda _: "placeholder", dpp).dpp.L.factor == "placeholder"
