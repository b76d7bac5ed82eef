import jax
import numpy as np
import pytest

import jdpp
from tests import zoo
from tests.reference import all_masks, normalized

pytestmark = pytest.mark.tiny
MASKS = all_masks(zoo.N)
SIZES = MASKS.sum(1)


def conditional(law, include, exclude):
    return normalized(law * MASKS[:, include].all(1) * ~MASKS[:, exclude].any(1))


@zoo.cases(
    [
        "dense L",
        "complex L",
        "L with a core",
        "lazy L",
        "complex K",
        "projection",
        "fixed extended",
        "fixed low-rank L",
    ],
    ["dense L", "dense K"],
    quick=["dense L", "dense K", "extended"],
)
def test_condition(name, dtype):
    dpp, law = zoo.process(name, dtype)
    zoo.assert_law(jdpp.condition(dpp, [1, 5], [3]), conditional(law, [1, 5], [3]), dtype)


@pytest.mark.parametrize("name", ["low-rank L", "low-rank K"])
def test_condition_on_traced_masks_stays_low_rank(name):
    dpp, law = zoo.process(name)
    given = jax.jit(jdpp.condition)(dpp, np.arange(zoo.N) == 2, np.arange(zoo.N) > 3)
    assert isinstance(given.L if name == "low-rank L" else given.K, jdpp.LowRank)
    zoo.assert_law(given, conditional(law, [2], [4, 5]))


def test_excluding_a_nearly_sure_item_is_exact():
    dpp = jdpp.FixedSize(jdpp.LEnsemble(np.diag([1e20, 1, 2, 1, 0, 0])), 1)
    np.testing.assert_allclose(
        jdpp.inclusion_probabilities(jdpp.condition(dpp, exclude=[0])), [0, 0.25, 0.5, 0.25, 0, 0]
    )


DUPLICATES = np.ones((3, 3)) + np.diag([0, 0, 1])
IMPOSSIBLE = {
    "duplicates": (lambda: jdpp.LEnsemble(DUPLICATES), [0, 1], []),
    "overlap": (lambda: jdpp.LEnsemble(DUPLICATES), [0], [0]),
    "sure item": (lambda: jdpp.Marginal(np.diag([1, 0.5, 0.5])), [], [0]),
    "past the rank": (lambda: jdpp.LEnsemble(jdpp.LowRank(np.ones((3, 1)))), [0, 1], []),
    "past the size": (lambda: jdpp.FixedSize(jdpp.LEnsemble(np.eye(3)), 1), [0, 1], []),
    "too few left": (lambda: jdpp.FixedSize(jdpp.LEnsemble(DUPLICATES), 2), [], [2]),
    "V loses rank": (lambda: jdpp.Extended(np.eye(3), [[1], [0], [0]]), [], [0]),
}


@pytest.mark.parametrize("case", IMPOSSIBLE)
@pytest.mark.slow
def test_an_impossible_condition_is_an_error(case):
    build, include, exclude = IMPOSSIBLE[case]
    with pytest.raises(jdpp.InvalidKernelError, match="condition is impossible"):
        jdpp.condition(build(), include, exclude)


def test_an_impossible_condition_under_jit_gives_nan():
    given = jax.jit(lambda dpp: jdpp.condition(dpp, exclude=[0]))(jdpp.Marginal(np.diag([1, 0.5, 0.5])))
    assert np.isnan(given.K).all()


@zoo.cases(["low-rank L", "complex K", "low-rank K", "extended", "projection", "fixed complex K"], ["dense L"])
def test_complement(name, dtype):
    dpp, law = zoo.process(name, dtype)
    zoo.assert_law(jdpp.complement(dpp), law[::-1], dtype)


@pytest.mark.parametrize("name", ["dense L", "low-rank K"])
def test_restrict_follows_the_order_of_the_items(name):
    dpp, law = zoo.process(name)
    zoo.assert_law(jdpp.restrict(dpp, [4, 0, 2]), np.bincount(MASKS[:, [4, 0, 2]] @ [1, 2, 4], law))


@pytest.mark.parametrize("name", ["dense L", "projection"])
def test_thin(name):
    dpp, law = zoo.process(name)
    kept = np.linspace(0, 1, zoo.N)
    source, result = MASKS[:, None], MASKS[None]
    transition = np.where(source, np.where(result, kept, 1 - kept), ~result).prod(-1)
    zoo.assert_law(jdpp.thin(dpp, kept), law @ transition)
    with pytest.raises(ValueError, match=r"\[0, 1\], not 1.2"):
        jdpp.thin(dpp, 1.2 * kept)


@pytest.mark.slow
@zoo.cases(["low-rank L", "lazy L", "dense K", "extended", "spectral"], ["dense L"])
def test_rescale_tilts_the_law_to_the_expected_size(name, dtype):
    dpp, law = zoo.process(name, dtype)
    low, high = -20.0, 20.0
    for _ in range(80):
        tilted = normalized(law * np.exp((low + high) / 2 * SIZES))
        low, high = ((low + high) / 2, high) if tilted @ SIZES < 2.25 else (low, (low + high) / 2)
    rescaled = jdpp.rescale(dpp, 2.25)
    assert type(rescaled) is type(dpp)
    zoo.assert_law(rescaled, tilted, dtype)


def test_rescale_is_differentiable_and_says_what_is_in_reach():
    assert jax.grad(lambda m: jdpp.rescale(jdpp.LEnsemble(np.eye(4)), m).L[0, 0])(3.0) == pytest.approx(4)
    with pytest.raises(jdpp.InvalidKernelError, match=r"between 0.* and 4, the numerical rank"):
        jdpp.rescale(zoo.process("low-rank L")[0], 4.5)
