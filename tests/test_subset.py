import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp
from jdpp import Subset

pytestmark = pytest.mark.tiny


def test_lists_masks_and_indices_agree():
    lists = [[[3, 0], []], [[1], [0, 2, 3]]]
    subsets = Subset.from_lists(lists, 4)
    assert subsets.shape == (2, 2) and subsets.indices.dtype == np.int32
    assert subsets.indices[0].tolist() == [[0, 3, 4], [4, 4, 4]] and subsets.size.tolist() == [[2, 0], [1, 3]]
    expected = [[[0, 3], []], [[1], [0, 2, 3]]]
    assert Subset.from_mask(subsets.mask).to_list() == jax.jit(Subset.from_mask)(subsets.mask).to_list() == expected
    assert [subset.to_list() for subset in subsets[1]] == expected[1]


def test_take_fills_the_padding():
    subsets = Subset.from_lists([[2], [0, 1]], 3)
    assert subsets.take(np.arange(6).reshape(3, 2), -1).tolist() == [[[4, 5], [-1, -1]], [[0, 1], [2, 3]]]
    with pytest.raises(ValueError, match="one row for each"):
        subsets.take(np.arange(4))


def test_a_mask_that_does_not_fit_is_never_cut():
    mask = np.array([True, True, False])
    with pytest.raises(jdpp.LimitError, match="max_size"):
        Subset.from_mask(mask, 1)
    traced = jax.jit(Subset.from_mask, static_argnums=1)(mask, 1)
    assert traced.status == jdpp.Status.OVERFLOW and traced.size == 0
    with pytest.raises(jdpp.LimitError, match="max_size"):
        traced.check()


@pytest.mark.parametrize(
    "subset",
    [[2, 0], (0, 2), {0, 2}, range(0, 3, 2), np.array([0, 2], np.uint8), jnp.array([2, 0]), [True, False, True, False]],
    ids=repr,
)
def test_every_spelling_of_a_subset(subset):
    assert jdpp.log_prob(jdpp.LEnsemble(np.diag([1, 2, 3, 4])), subset) == pytest.approx(np.log(3 / 120))


@pytest.mark.parametrize(
    ("subset", "error", "message"),
    [
        ([1, 1], ValueError, "Index 1 repeats"),
        ([0, 4], ValueError, "Index 4 is out of range"),
        ([-1], ValueError, "Index -1 is out of range"),
        (np.array([2**32]), ValueError, "out of range"),
        ([1, 0, 1, 0], ValueError, r"0/1 mask.*astype\(bool\)"),
        ([0.0, 1.0], TypeError, "integer indices"),
        ([True, False], ValueError, "process has 4 items"),
        (Subset.from_lists([0], 5), ValueError, "subset of 5 items"),
    ],
)
def test_a_malformed_subset_is_named(subset, error, message):
    with pytest.raises(error, match=message):
        jdpp.log_prob(jdpp.LEnsemble(np.eye(4)), subset)


def test_reprs_are_short():
    assert repr(Subset.from_lists([2, 0], 5)) == "Subset([0, 2], n=5)"
    assert repr(Subset.from_lists(range(50), 99)) == "Subset([0, 1, 2, 3, 4, 5, 6, 7, ...], size=50, n=99)"
    assert repr(Subset.from_lists([[2, 0], []], 5)) == "Subset(shape=(2,), sizes 0 to 2, n=5)"


def test_a_subset_is_a_sequence_of_items_and_a_batch_one_of_subsets():
    batch, features = jdpp.Subset.from_lists([[2, 0], [], [1, 3]], 4), np.arange(8).reshape(4, 2)
    assert len(batch) == 3 and [(len(subset), list(subset)) for subset in batch] == [(2, [0, 2]), (0, []), (2, [1, 3])]
    assert features[batch[0]].tolist() == [[0, 1], [4, 5]] and features[batch[1]].shape == (0, 2)
    assert np.asarray(batch[::2]).tolist() == [[0, 2], [1, 3]]
    assert jdpp.Subset.from_lists(list(batch), 4).to_list() == batch.to_list()
    with pytest.raises(ValueError, match="0 to 2 items"):
        np.asarray(batch)


def test_padded_indices_come_back_and_take_from_a_pytree():
    indices, tree = np.array([[3, 5, 0], [5, 5, 5]]), {"x": np.arange(5.0) + 1, "y": (np.eye(5, dtype=int),)}
    for subsets in (Subset.from_indices(indices, 5), jax.jit(lambda x: Subset.from_indices(x, 5))(indices)):
        assert subsets.to_list() == [[0, 3], []]
        assert subsets.is_used.tolist() == [[True, True, False], [False] * 3]
        taken = jax.jit(lambda subsets: subsets.take(tree))(subsets)
        assert taken["x"].tolist() == [[1, 4, 0], [0, 0, 0]] and taken["y"][0][0, 1].tolist() == [0, 0, 0, 1, 0]
    for bad in ([1, 1], [6, 0], [-1, 0]):
        assert jax.jit(lambda x: Subset.from_indices(x, 5))(np.array(bad)).status != jdpp.Status.OK
        with pytest.raises(ValueError):
            Subset.from_indices(bad, 5)
