import jax
import numpy as np
import pytest

import jdpp
from tests import zoo
from tests.reference import all_masks, given_size, l_ensemble_law

pytestmark = pytest.mark.tiny
MASKS = all_masks(zoo.N)
SIZES = MASKS.sum(1)


@zoo.cases(
    zoo.ALL, ["dense L", "extended", "fixed dense L"], quick=["dense L", "low-rank K", "extended", "fixed dense L"]
)
def test_inclusion_probabilities(name, dtype):
    dpp, law = zoo.process(name, dtype)
    np.testing.assert_allclose(jdpp.inclusion_probabilities(dpp), law @ MASKS, atol=zoo.tolerance(dtype))


@zoo.cases(["complex K", "low-rank L", "fixed complex K"], ["fixed low-rank L"])
def test_pairs_and_repulsion(name, dtype):
    dpp, law = zoo.process(name, dtype)
    pairs = MASKS.T @ (law[:, None] * MASKS)
    np.testing.assert_allclose(jdpp.pair_inclusion_probabilities(dpp), pairs, atol=zoo.tolerance(dtype))
    expected = np.where(np.eye(zoo.N), 1, 1 - pairs / np.outer(law @ MASKS, law @ MASKS))
    np.testing.assert_allclose(jdpp.repulsion_index(dpp), expected, atol=10 * zoo.tolerance(dtype))


@zoo.cases(["complex K", "L with a core", "projection", "fixed spectral"], ["dense K"], quick=["dense K", "projection"])
def test_law_of_the_size(name, dtype):
    dpp, law = zoo.process(name, dtype)
    close = {"atol": 10 * zoo.tolerance(dtype)}
    np.testing.assert_allclose(jdpp.size_distribution(dpp), np.bincount(SIZES, law), **close)
    np.testing.assert_allclose(jdpp.expected_size(dpp), law @ SIZES, **close)
    np.testing.assert_allclose(jdpp.size_variance(dpp), law @ SIZES**2 - (law @ SIZES) ** 2, **close)
    x = np.array([0.5, -1, 1j])
    np.testing.assert_allclose(jdpp.generating_function(dpp, x), x[:, None] ** SIZES @ law, **close)


def test_fixed_size_pairs_with_fewer_fourier_nodes_than_items():
    n, size = 300, 7
    pairs = jdpp.pair_inclusion_probabilities(jdpp.FixedSize(jdpp.LEnsemble(np.eye(n)), size))
    np.testing.assert_allclose(pairs[0, :2], [size / n, size * (size - 1) / (n * (n - 1))], rtol=1e-11)


def test_fixed_size_inclusion_has_the_right_gradient_at_the_identity():
    direction = np.random.default_rng(0).normal(size=(zoo.N, zoo.N))
    direction += direction.T

    def by_enumeration(step):
        return given_size(l_ensemble_law(np.eye(zoo.N) + step * direction), 3) @ MASKS[:, 0]

    def ours(L):
        return jdpp.inclusion_probabilities(jdpp.FixedSize(jdpp.LEnsemble(L), 3))[0]

    slope = np.sum(jax.grad(ours)(np.eye(zoo.N)) * direction)
    np.testing.assert_allclose(slope, (by_enumeration(1e-6) - by_enumeration(-1e-6)) / 2e-6, rtol=1e-7)


def test_each_item_of_a_graded_kernel_keeps_its_own_digits(dtype):
    scales = np.array([1e20, 1, 1e-20, 3, 0, 1e10], dtype)
    dpp = jdpp.LEnsemble(np.diag(scales))
    np.testing.assert_allclose(jdpp.inclusion_probabilities(dpp), scales / (1 + scales), rtol=1e-6)
    np.testing.assert_allclose(jdpp.size_distribution(dpp), [0, 0, 1 / 8, 1 / 2, 3 / 8, 0, 0], atol=1e-6)
