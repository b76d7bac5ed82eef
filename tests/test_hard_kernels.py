"""Every verb on graded qualities, common means, near-duplicates and long length scales: right, or refused."""

import os

import jax
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import logsumexp

import jdpp
from tests.hard_kernels import FORMS, MASKS, SIZES, N, case, law_of

pytestmark = pytest.mark.tiny
SEEDS = range(int(os.environ.get("JDPP_SEEDS", 24)))
SUBSETS = jdpp.Subset.from_mask(MASKS)
DRAWS = 2000
# Of a probability: at the edge of what is accepted, rounding is a 32nd of the eigenvalues that matter.
TOLERANCE = 1 / 32
EVENT = MASKS[:, 0] & ~MASKS[:, 2]


def frequencies(subsets):
    shares = subsets.mask.astype(np.float32).mean(0)
    return jax.numpy.where(subsets.status.any(), np.nan, shares)


def given_event(log_weights):
    return law_of(np.where(EVENT, log_weights, -np.inf))


def rescaled(log_weights):
    tilt = brentq(lambda tilt: law_of(log_weights + tilt * SIZES) @ SIZES - 2.5, -200, 200)
    return law_of(log_weights + tilt * SIZES) @ MASKS


# name: (the verb, its right value from the log-weights of all subsets)
VERBS = {
    "log_prob": (lambda dpp: jax.numpy.exp(jdpp.log_prob(dpp, SUBSETS)), law_of),
    "log_normalizer": (lambda dpp: jdpp.log_normalizer(dpp) / 4, lambda weights: logsumexp(weights) / 4),
    "inclusion": (jdpp.inclusion_probabilities, lambda weights: law_of(weights) @ MASKS),
    "pairs": (jdpp.pair_inclusion_probabilities, lambda weights: (MASKS.T * law_of(weights)) @ MASKS),
    "log_marginal": (lambda dpp: jax.numpy.exp(jdpp.log_marginal(dpp, [0], [2])), lambda w: law_of(w) @ EVENT),
    "condition": (
        lambda dpp: jdpp.inclusion_probabilities(jdpp.condition(dpp, [0], [2])),
        lambda weights: given_event(weights) @ MASKS,
    ),
    "sample": (
        lambda dpp: frequencies(jdpp.sample(jax.random.key(0), dpp, shape=(DRAWS,), max_size=N)),
        lambda weights: law_of(weights) @ MASKS,
    ),
    "complement": (lambda dpp: jdpp.inclusion_probabilities(jdpp.complement(dpp)), lambda w: law_of(w) @ ~MASKS),
    "sizes": (jdpp.size_distribution, lambda weights: np.bincount(SIZES, law_of(weights))),
    "rescale": (lambda dpp: jdpp.inclusion_probabilities(jdpp.rescale(dpp, 2.5)), rescaled),
    "sequential": (
        lambda dpp: frequencies(jdpp.sample(jax.random.key(0), dpp, shape=(DRAWS,), max_size=N, method="sequential")),
        lambda weights: law_of(weights) @ MASKS,
    ),
}
AT_FIXED_SIZE = list(VERBS)[:8]


def outcomes(form, verb, size, traced):
    """For each seed its label and the error of the result, which is NaN for a refusal."""
    function, reference = VERBS[verb]
    function = jax.jit(function) if traced else function
    for seed in SEEDS:
        label, dpp, log_weights = case(form, seed)
        if size is not None:
            dpp, log_weights = jdpp.FixedSize(dpp, size), np.where(size == SIZES, log_weights, -np.inf)
        try:
            result = np.asarray(function(dpp))
        except jdpp.InvalidKernelError:
            result = np.nan
        yield label, np.max(np.abs(result - reference(log_weights)))


def cells():
    """Each verb on each form in traced float32, where no float64 steps in, and on some forms in the other modes."""
    for row, verb in enumerate(VERBS):
        for column, form in enumerate(FORMS):
            size = 3 if verb in AT_FIXED_SIZE and (row + column) % 2 and form != "projection" else None
            modes = {0: ["traced float64"], 3: ["eager float32"]}.get((row + column) % len(FORMS), [])
            for mode in ["traced float32", *modes] if (form, verb) != ("projection", "rescale") else []:
                is_quick = verb == "log_prob" and column < 4
                yield pytest.param(form, verb, size, mode, marks=[] if is_quick else [pytest.mark.slow])


@pytest.mark.parametrize(("form", "verb", "size", "mode"), list(cells()))
def test_right_or_refused(form, verb, size, mode):
    with jax.enable_x64("64" in mode):
        labels, errors = zip(*outcomes(form, verb, size, "traced" in mode), strict=True)
    # Four standard deviations of a share of the draws.
    tolerance = TOLERANCE + (2 / DRAWS**0.5 if verb in ("sample", "sequential") else 0)
    assert not [(label, error) for label, error in zip(labels, errors, strict=True) if error > tolerance]
    assert np.mean(np.isnan(errors)) < (2 / 3 if mode == "traced float32" else 1 / 3)
