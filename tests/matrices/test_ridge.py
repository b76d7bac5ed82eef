"""A ridge against enumeration. The dense limit shows that one over a LowRank is never built."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp
from tests import zoo
from tests.reference import all_masks, assert_follows, extended_law, given_size, l_ensemble_law, normalized

RNG = np.random.default_rng(0)
F, V = RNG.normal(size=(7, 2)), RNG.normal(size=(7, 1))
D = np.array([0.0, 0.02, 0.3, 0.3, 1.0, 2.0, 6.0])
L, MASKS = F @ F.T + np.diag(D), all_masks(7)
KEY = jax.random.key(0)


def ridged(factor=F, diagonal=D):
    return jdpp.LEnsemble(jdpp.Ridge(jdpp.LowRank(factor), diagonal))


@pytest.fixture
def never_dense():
    with jdpp.dense_limit(7 * 3 * 8):
        yield


@pytest.mark.tiny
@pytest.mark.parametrize("size", [None, pytest.param(4, marks=pytest.mark.slow)])
def test_probabilities_past_the_rank(size, never_dense):
    with jax.enable_x64(False):
        dpp, law = ridged(), l_ensemble_law(L)
        dpp, law = (dpp, law) if size is None else (jdpp.FixedSize(dpp, size), given_size(law, size))
        zoo.assert_law(dpp, law, np.float32)
        np.testing.assert_allclose(jdpp.inclusion_probabilities(dpp), law @ MASKS, rtol=2e-5)


@pytest.mark.tiny
@pytest.mark.slow
def test_the_gradient_at_a_fixed_size_is_right_where_the_diagonal_is_zero_too(never_dense):
    items = [0, 1, 4, 5]
    slopes = jax.jit(jax.grad(lambda *x: jdpp.log_prob(jdpp.FixedSize(ridged(*x), 4), items), (0, 1)))(F, D)

    def inverse(mask):
        return np.linalg.inv(np.where(np.outer(mask, mask), L, np.eye(7))) * np.outer(mask, mask)

    law = given_size(l_ensemble_law(L), 4)
    in_L = inverse(np.isin(range(7), items)) - sum(p * inverse(mask) for p, mask in zip(law, MASKS, strict=True))
    np.testing.assert_allclose(slopes[0], 2 * in_L @ F, atol=1e-9)
    np.testing.assert_allclose(slopes[1], np.diag(in_L), atol=1e-9)


@pytest.mark.tiny
@pytest.mark.slow
def test_conditioning_twice_and_rescaling(never_dense):
    once = jdpp.condition(ridged(), include=[2], exclude=[6])
    law = normalized(l_ensemble_law(L) * MASKS[:, 2] * ~MASKS[:, 6])
    zoo.assert_law(once, law)
    twice = jdpp.condition(jdpp.condition(once, include=[1]), exclude=[3])
    with jdpp.dense_limit(np.inf):
        zoo.assert_law(twice, normalized(law * MASKS[:, 1] * ~MASKS[:, 3]))
    scaled = jdpp.rescale(ridged(), 5.5).L
    assert l_ensemble_law(L * float(scaled.shift[4])) @ MASKS.sum(1) == pytest.approx(5.5)


@pytest.mark.exactness
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["varying", "marginal", "fixed extended"])
def test_draws_follow_the_law(kind, never_dense):
    with jax.enable_x64(False):
        dpp, law = ridged(), l_ensemble_law(L)
        if kind == "fixed extended":
            dpp, law = jdpp.Extended(dpp.L, V), extended_law(L, V)
        dpp = jdpp.to_marginal(dpp) if kind == "marginal" else dpp
        dpp, law = (jdpp.FixedSize(dpp, 4), given_size(law, 4)) if "fixed" in kind else (dpp, law)
        assert_follows(jdpp.sample(KEY, dpp, shape=30_000), law)


@pytest.mark.exactness
@pytest.mark.slow
def test_many_items_with_graded_qualities_at_a_size_past_the_rank():
    rng = np.random.default_rng(1)
    qualities = np.exp(2 * rng.normal(size=30_000))
    with jax.enable_x64(False):
        dpp = jdpp.FixedSize(ridged(qualities[:, None] * rng.normal(size=(30_000, 4)), 1e-4 * qualities**2), 12)
        subsets, expected = jdpp.sample(KEY, dpp, shape=2000), 2000 * np.asarray(jdpp.inclusion_probabilities(dpp))
    order = np.argsort(-expected)
    counts = np.bincount(np.asarray(subsets).ravel(), minlength=30_000)
    counts, expected = (np.add.reduceat(x[order], [*range(30), 100, 1000]) for x in (counts, expected))
    assert expected.sum() == pytest.approx(24_000, rel=1e-4) and np.all(abs(counts - expected) < 4 * expected**0.5)


@pytest.mark.tiny
@pytest.mark.parametrize("form", ["dense", "lazy"])
def test_over_other_matrices(form):
    """Their own eigenvalues may be negative, if the ridge makes up for it."""
    matrix = F @ F.T - np.eye(7) / 2 if form == "dense" else jdpp.Gram(jnp.dot, F)
    dpp = jdpp.LEnsemble(jdpp.Ridge(jdpp.Ridge(matrix, D), 0.5 * (form == "dense")))
    zoo.assert_law(dpp, l_ensemble_law(L))


@pytest.mark.tiny
def test_errors_name_their_cause():
    with pytest.raises(jdpp.InvalidKernelError, match=r"not -0\.02 at item 1"):
        ridged(F, -D)
    with pytest.raises(ValueError, match="one number or 7 of them"):
        ridged(F, D[:3])
    with pytest.raises(jdpp.InvalidKernelError, match="under the ridge of L is not positive semi-definite"):
        jdpp.validate(jdpp.LEnsemble(jdpp.Ridge(jdpp.LowRank(F, [1.0, -1.0]), 50.0)))
    with pytest.raises(ValueError, match="needs a Ridge over a LowRank"):
        jdpp.prepare(jdpp.LEnsemble(L), method="ridge")
    assert np.isnan(jax.jit(lambda diagonal: jdpp.log_normalizer(ridged(F, diagonal)))(-0.1))
