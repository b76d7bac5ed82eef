"""The verbs of every process, with hermitian=False, against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp
from tests.nonsymmetric.kernels import (
    DENSE_K,
    DENSE_L,
    MASKS,
    MATRICES,
    REAL,
    SIZES,
    N,
    assert_close,
    law_of,
    position,
    process,
)
from tests.reference import given_size, normalized

EVENT = MASKS[:, 4] & ~MASKS[:, 1]


@pytest.mark.parametrize("name", [*REAL, "complex L"])
def test_probabilities(name):
    dpp, law = process(name)
    assert_close(np.exp(jdpp.log_prob(dpp, MASKS)), law)
    assert_close(jdpp.size_distribution(dpp), np.bincount(SIZES, law))


@pytest.mark.parametrize("name", [*DENSE_L, "low-rank K"])
def test_moments(name):
    dpp, law = process(name)
    dpp = jdpp.to_marginal(dpp)
    singles, x = law @ MASKS, np.array([0, -1, 2.5, np.exp(2j * np.pi / 3)])
    assert_close(jdpp.inclusion_probabilities(dpp), singles)
    assert_close(jdpp.pair_inclusion_probabilities(dpp), MASKS.T * law @ MASKS)
    assert_close(jdpp.size_variance(dpp), law @ SIZES**2 - (law @ SIZES) ** 2)
    assert_close(jdpp.generating_function(dpp, x), x[:, None] ** SIZES @ law)
    assert_close(np.exp(jdpp.log_marginal(dpp, [4], [1])), law @ EVENT)


def test_attraction_has_a_negative_repulsion_index():
    dpp, law = process("skew L")
    index = 1 - MASKS.T * law @ MASKS / np.outer(law @ MASKS, law @ MASKS)
    off_diagonal = ~np.eye(N, dtype=bool)
    assert index[off_diagonal].min() < -0.1
    assert_close(np.asarray(jdpp.repulsion_index(dpp))[off_diagonal], index[off_diagonal])


@pytest.mark.parametrize("name", [*DENSE_K, "low-rank L"])
def test_proposition_1_5(name):
    dpp, law = process(name)
    assert_close(law_of(jdpp.restrict(dpp, [5, 0, 2])), np.bincount(position(MASKS[:, [5, 0, 2]]), law))
    kept = np.linspace(0, 1, N)
    survival = np.where(MASKS[:, None], np.where(MASKS[None], kept, 1 - kept), ~MASKS[None]).prod(-1)
    assert_close(law_of(jdpp.thin(dpp, kept)), law @ survival)
    assert_close(law_of(jdpp.complement(dpp)), law[::-1])
    assert_close(law_of(jdpp.condition(dpp, [4], [1])), normalized(law * EVENT))


def test_an_item_with_a_zero_diagonal_can_be_included():
    dpp, law = process("skew L")
    assert_close(law_of(jdpp.condition(dpp, [4], [1])), normalized(law * EVENT))
    with pytest.raises(jdpp.InvalidKernelError, match="impossible"):
        jdpp.condition(process("bimodal L")[0], [1], [4])


@pytest.mark.parametrize("name", ["dense L", "low-rank L", "dense K", "low-rank K"])
def test_conversions_keep_the_law_and_the_structure(name):
    dpp, law = process(name)
    converted = jdpp.to_marginal(dpp) if name.endswith("L") else jdpp.to_l_ensemble(dpp)
    assert not converted.hermitian
    assert isinstance(converted.matrix, jdpp.LowRank) == name.startswith("low-rank")
    assert_close(law_of(converted), law)


def test_verbs_without_a_meaning_say_so():
    dpp = process("orthogonal K")[0]
    for verb in (jdpp.to_spectral, jdpp.to_extended):
        with pytest.raises(ValueError, match="no meaning"):
            verb(dpp)
    with pytest.raises(jdpp.InvalidKernelError, match="not an L-ensemble"):
        jdpp.to_l_ensemble(dpp)
    with pytest.raises(jdpp.InvalidKernelError, match="hermitian=False"):
        jdpp.validate(jdpp.Marginal(dpp.K))


def test_an_invalid_kernel_gives_no_probabilities():
    for dpp in (jdpp.Marginal(1.5 * np.eye(N), hermitian=False), jdpp.LEnsemble(-0.5 * np.eye(N), hermitian=False)):
        with pytest.raises(jdpp.InvalidKernelError, match="on its diagonal at item 0"):
            jdpp.inclusion_probabilities(dpp)
    with pytest.raises(jdpp.InvalidKernelError, match="negative or complex"):
        jdpp.inclusion_probabilities(jdpp.LEnsemble(np.kron(np.eye(3), [[0, 0.5], [0.5, 0]]), hermitian=False))
    with pytest.raises(jdpp.InvalidKernelError, match="negative or complex"):
        jdpp.size_distribution(jdpp.Marginal(np.kron(np.eye(3), [[0.5, 1], [-1, 0.5]]), hermitian=False))


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL[:-1])
@pytest.mark.parametrize("mean", [1.05, 3.9])
def test_rescale(name, mean):
    dpp, law = process(name)
    rescaled = law_of(jdpp.rescale(dpp, mean))
    assert_close(rescaled @ SIZES, mean)
    for size in np.unique(SIZES[law > 1e-9]):
        assert_close(given_size(rescaled, size), given_size(law, size), 1e-8)


@pytest.mark.parametrize(
    ("name", "mean"),
    [("dense L", 0.0), ("dense L", 6.0), ("low-rank L", 4.5), ("orthogonal K", 0.9), ("orthogonal K", 5.0)],
)
def test_rescale_refuses_a_mean_out_of_reach(name, mean):
    with pytest.raises(jdpp.InvalidKernelError, match="out of reach"):
        jdpp.rescale(process(name)[0], mean)


@pytest.mark.parametrize("name", ["dense L", "resonant L", "bimodal L", "low-rank L", "dense K", "orthogonal K"])
def test_fixed_size_probabilities(name):
    inner, law = process(name)
    dpp, law = jdpp.FixedSize(inner, 3), given_size(law, 3)
    assert_close(np.exp(jdpp.log_prob(dpp, MASKS)), law)
    if name in DENSE_L:
        assert_close(jdpp.pair_inclusion_probabilities(dpp), MASKS.T * law @ MASKS)


@pytest.mark.slow
def test_fixed_size_transforms():
    inner, law = process("low-rank L")
    dpp, law = jdpp.FixedSize(inner, 3), given_size(law, 3)
    assert_close(np.exp(jdpp.log_marginal(dpp, [4], [1])), law @ EVENT)
    assert_close(given_size(law_of(jdpp.complement(dpp).dpp), 3), law[::-1])
    inner, law = process("orthogonal K")
    given = jdpp.condition(jdpp.FixedSize(inner, 3), [4], [1])
    assert_close(given_size(law_of(given.dpp), 3), given_size(law * EVENT, 3))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_fixed_size_ignores_the_scale(scale, dtype):
    dpp = jdpp.FixedSize(jdpp.LEnsemble((scale * MATRICES["dense L"]).astype(dtype), hermitian=False), 3)
    probabilities = jnp.exp(jdpp.log_prob(dpp, MASKS))
    assert probabilities.dtype == dtype
    assert_close(probabilities, given_size(process("dense L")[1], 3), 1e-5 if dtype is np.float32 else 1e-12)


def test_fixed_size_ignores_a_diagonal_similarity():
    scales = 10.0 ** np.arange(-6, 6, 2)
    L = scales[:, None] * MATRICES["dense L"] / scales[None, :]
    dpp = jdpp.FixedSize(jdpp.LEnsemble(L, hermitian=False), 3)
    assert_close(np.exp(jdpp.log_prob(dpp, MASKS)), given_size(process("dense L")[1], 3))


def test_a_size_of_probability_zero_is_refused():
    F = MATRICES["low-rank L"][0][:, :2]
    for L in (MATRICES["skew L"], F @ np.array([[1.0, 1], [-1, 2]]) @ F.T, np.diag([1.0, 2, 0, 0, 0, 0]), 0 * F @ F.T):
        with pytest.raises(jdpp.InvalidKernelError, match="size=3 has probability zero"):
            jdpp.log_prob(jdpp.FixedSize(jdpp.LEnsemble(L, hermitian=False), 3), MASKS)


@pytest.mark.slow
def test_fixed_size_normalizer_under_grad_and_vmap():
    def by_enumeration(L):
        inverses = np.zeros((N, N))
        weights = [np.linalg.det(L[np.ix_(mask, mask)]) for mask in MASKS[SIZES == 3]]
        for mask, weight in zip(MASKS[SIZES == 3], weights, strict=True):
            inverses[np.ix_(mask, mask)] += weight * np.linalg.inv(L[np.ix_(mask, mask)]).T
        return np.log(sum(weights)), inverses / sum(weights)

    def log_normalizer(L):
        return jdpp.log_normalizer(jdpp.FixedSize(jdpp.LEnsemble(L, hermitian=False), 3))

    stack = np.stack([MATRICES["dense L"], MATRICES["resonant L"]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(log_normalizer)))(stack)
    for L, value, gradient in zip(stack, values, gradients, strict=True):
        assert_close(value, by_enumeration(L)[0])
        assert_close(gradient, by_enumeration(L)[1])


@pytest.mark.slow
def test_gradients_match_finite_differences():
    direction = np.random.default_rng(0).normal(size=(N, N))

    @jax.jit
    @jax.value_and_grad
    def summary(step):
        dpp = jdpp.LEnsemble(MATRICES["dense L"] + step * direction, hermitian=False)
        rescaled = jdpp.rescale(dpp, 2 + step)
        return jdpp.size_distribution(rescaled) @ np.sin(np.arange(N + 1))

    assert_close(summary(0.0)[1], (summary(1e-5)[0] - summary(-1e-5)[0]) / 2e-5, 1e-7)
