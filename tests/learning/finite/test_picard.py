import numpy as np
import pytest

import jdpp
from jdpp.learning import fit_picard
from tests.reference import all_masks, l_ensemble_law

TRUTH = np.array([[1.0, 0.8, 0.5], [0.8, 1.5, 0.9], [0.5, 0.9, 0.8]])
# Every subset in proportion to its probability, so that the truth is the maximum.
COUNTS = np.rint(20_000 * l_ensemble_law(TRUTH)).astype(int)
MASKS = np.repeat(all_masks(3), COUNTS, axis=0)


def test_one_step_is_the_published_formula():
    L = np.eye(3) + 0.2
    gradient = -np.linalg.inv(L + np.eye(3))
    for mask, count in zip(all_masks(3), COUNTS, strict=True):
        gradient[np.ix_(mask, mask)] += np.linalg.inv(L[np.ix_(mask, mask)]) * count / len(MASKS)
    model, history, converged = fit_picard(MASKS, initial=L, max_steps=1)
    np.testing.assert_allclose(model.L, L + L @ gradient @ L, rtol=1e-12)
    np.testing.assert_allclose(history[0], -COUNTS @ np.log(l_ensemble_law(L)) / len(MASKS), rtol=1e-12)
    assert not converged


def test_recovers_the_law(dtype):
    model, history, converged = fit_picard(MASKS, initial=(np.eye(3) + 0.2).astype(dtype))
    assert converged and model.dtype == history.dtype == dtype
    np.testing.assert_allclose(l_ensemble_law(model.L), l_ensemble_law(TRUTH), atol=1e-3)


@pytest.mark.parametrize("step_size", [None, 1.0, 50.0])
@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_never_falls_and_the_kernel_stays_definite(step_size, seed):
    rng = np.random.default_rng(seed)
    masks = np.repeat(all_masks(3), 1 + rng.geometric(0.05, 8), axis=0)
    model, history, _ = fit_picard(masks, step_size=step_size, max_steps=100)
    assert np.diff(history).max() < 1e-13 and history[-1] < history[0]
    assert np.linalg.eigvalsh(model.L).min() > 0


def test_items_never_seen_and_always_seen():
    model = fit_picard([[0], [0, 1]] * 10, n=3, max_steps=200).model
    L = np.asarray(model.L)
    np.testing.assert_allclose(np.diagonal(L @ np.linalg.inv(L + np.eye(3))), [1, 0.5, 0], atol=5e-3)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"initial": np.ones((3, 3))}, jdpp.InvalidKernelError, "singular"),
        ({"initial": np.eye(2), "n": 3}, ValueError, "3 × 3"),
        ({"step_size": 0}, ValueError, "step_size"),
        ({"dtype": int}, TypeError, "float32 or float64"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        fit_picard(MASKS[:5], **options)


def test_a_tiny_step_is_not_taken_for_convergence():
    assert not fit_picard(MASKS, initial=np.eye(3) + 0.2, step_size=1e-8, max_steps=20).converged
