"""Random processes and chains of transforms against enumeration. JDPP_SEEDS sets how many."""

import os

import numpy as np
import pytest

import jdpp
from tests.reference import all_masks, normalized

pytestmark = pytest.mark.tiny
N = 5
# This seed leaves an L of pure rounding noise, which `to_extended` must still accept.
CONDITIONED_TO_ITS_RANK = 45
SEEDS = sorted({*range(int(os.environ.get("JDPP_SEEDS", 10))), CONDITIONED_TO_ITS_RANK})
MASKS = all_masks(N)
SIZES = MASKS.sum(1)


def mixture_law(U, off, on):
    """The law from the mixture of projections: sums of positive terms, so it is accurate at any scale."""
    law = np.zeros(2**N)
    for used in MASKS:
        for code in np.flatnonzero(used.sum() == SIZES):
            law[code] += np.prod(np.where(used, on, off)) * np.linalg.det(U[np.ix_(MASKS[code], used)]) ** 2
    return normalized(law)


def random_process(rng):
    """Deficient ranks, repeated eigenvalues, eigenvalues at 0 and 1, and scales from 1e-20 to 1e20."""
    U = np.linalg.qr(rng.normal(size=(N, N)))[0]
    form = rng.choice(["dense L", "low-rank L", "extended", "K"])
    if form == "K":
        on = rng.choice([0, 0.25, 0.25, 0.6, 1], N)
        return jdpp.Marginal((U * on) @ U.T), mixture_law(U, 1 - on, on)
    on, off = rng.choice([0, 0.5, 1, 1, 3], N) * 10.0 ** rng.choice([-20, -6, 0, 0, 0, 6, 20]), np.ones(N)
    if form == "extended":
        dpp = jdpp.Extended((U * on) @ U.T, 3 * U[:, :1])
        on[0], off[0] = 1, 0
    else:
        dpp = jdpp.LEnsemble((U * on) @ U.T if form == "dense L" else jdpp.LowRank(U * np.sqrt(on)))
    return dpp, mixture_law(U, off, on)


def random_step(rng, dpp, law):
    """One transform, of the process and of its law. Conditions are on events that are not themselves rounding."""
    is_fixed = isinstance(dpp, jdpp.FixedSize)
    step = rng.choice(
        ["condition", "complement", "to_spectral", "to_extended", *([] if is_fixed else ["thin", "size"])]
    )
    if step == "condition":
        inside, outside = rng.permutation(N)[:2]
        event = MASKS[:, inside] & ~MASKS[:, outside]
        return (jdpp.condition(dpp, [inside], [outside]), normalized(law * event)) if law @ event > 1e-3 else (dpp, law)
    if step == "size":
        size = int(rng.choice(SIZES, p=law))
        return jdpp.FixedSize(dpp, size), normalized(law * (size == SIZES))
    if step == "thin":
        transition = np.where(MASKS[:, None], np.where(MASKS[None], 0.7, 0.3), ~MASKS[None]).prod(-1)
        return jdpp.thin(dpp, 0.7), law @ transition
    return getattr(jdpp, step)(dpp), law[::-1] if step == "complement" else law


def assert_law(dpp, law):
    # A dense matrix of scale 1e6 defines its null space only to 1e6 ε.
    np.testing.assert_allclose(np.exp(jdpp.log_prob(dpp, MASKS)), law, rtol=0, atol=1e-8)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SEEDS[1:])])
def test_chains_of_transforms(seed):
    rng = np.random.default_rng(seed)
    dpp, law = random_process(rng)
    assert_law(dpp, law)
    # A fixed size must not care how improbable that size is.
    size = int(rng.choice(np.unique(SIZES[law > 0])))
    assert_law(jdpp.FixedSize(dpp, size), normalized(law * (size == SIZES)))
    for _ in range(3):
        dpp, law = random_step(rng, dpp, law)
        assert_law(dpp, law)
