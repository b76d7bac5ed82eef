"""Values and gradients under `jit` in float32, against mpmath: right, or NaN where float32 does not determine them."""

import functools
import os

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jdpp

pytestmark = pytest.mark.tiny
N, RANK, SIZE = 12, 7, 4
SUBSET = np.array([0, 2, 5, 7])
SEEDS = range(int(os.environ.get("JDPP_SEEDS", 8)))
# At the edge of what is accepted, rounding is a 32nd of the eigenvalues that matter.
TOLERANCE = 1 / 32
# A result is determined if errors in the last place of the input move it by less than this.
DETERMINED = 1e-4


def kahan(rng, level):
    triangle = np.eye(RANK) - (1 + 6 * level) * np.eye(RANK, k=1)
    return 10 ** (4 * level) * rng.normal(size=(N, RANK)) @ triangle


def copies(rng, level):
    F = rng.normal(size=(N, RANK))
    F[1] = F[0]
    return F * np.exp(12 * level * np.r_[1, 0.98, rng.uniform(size=2), np.zeros(N - 4)])[:, None]


def near_rank(rng, level):
    left, right = (np.linalg.qr(rng.normal(size=(rows, RANK)))[0] for rows in (N, RANK))
    return left * np.logspace(6 * level, -2 * level, RANK) @ right


# Each gives a factor, the harder the nearer the level is to 1.
FAMILIES = {
    "graded rows": lambda rng, level: rng.normal(size=(N, RANK)) * 10 ** (12 * level * rng.uniform(-1, 1, (N, 1))),
    "few strong rows": lambda rng, level: (
        rng.normal(size=(N, RANK)) * 10 ** (12 * level * (np.arange(N) % 5 == 0))[:, None]
    ),
    "graded columns": lambda rng, level: rng.normal(size=(N, RANK)) * 10 ** (8 * level * rng.uniform(-1, 1, RANK)),
    "Kahan": kahan,
    "offset": lambda rng, level: rng.normal(size=(N, RANK)) + 10 ** (5 * level),
    "copies": copies,
    "near rank": near_rank,
    "huge, of low rank": lambda rng, level: 10 ** (10 * level) * rng.normal(size=(N, 5)) @ rng.normal(size=(5, RANK)),
}


def exact_results(L):
    """For each verb its value, and its slopes in the log-qualities."""
    L, one = mpmath.matrix(L.tolist()), mpmath.eye(N)
    K = np.array((one - (one + L) ** -1).tolist())
    values, vectors = mpmath.eigsy(L)

    def symmetric_polynomial(values, degree):
        return functools.reduce(np.convolve, ([mpmath.mpf(1), value] for value in values))[degree]

    total = symmetric_polynomial(values, SIZE)
    used = [values[j] * symmetric_polynomial([*values][:j] + [*values][j + 1 :], SIZE - 1) / total for j in range(N)]
    minor = mpmath.det(mpmath.matrix([[L[i, j] for j in SUBSET.tolist()] for i in SUBSET.tolist()]))
    log_normalizer = mpmath.log(abs(mpmath.det(one + L)))
    results = {
        "log_normalizer": (log_normalizer, 2 * np.diag(K)),
        "log_prob": (mpmath.log(abs(minor)) - log_normalizer, 2 * np.isin(range(N), SUBSET) - 2 * np.diag(K)),
        "expected_size": (np.trace(K), 2 * np.diag(K - K @ K)),
        "fixed size": (mpmath.log(abs(total)), 2 * np.array(vectors.tolist()) ** 2 @ used),
    }
    return {verb: np.array([value, *slopes], float) for verb, (value, slopes) in results.items()}


@functools.cache
def case(family, form, seed):
    """The input, the results that are right for it, and how far errors in the last place of the input move them."""
    rng, as_exact = np.random.default_rng(seed), np.vectorize(mpmath.mpf, otypes=[object])
    F = FAMILIES[family](rng, (seed % 8 + rng.uniform()) / 8)
    with mpmath.workdps(90):
        rows = as_exact(F)
        truth, moves = exact_results(L := rows @ rows.T), []
        for _ in range(2):
            errors = as_exact(2.0**-23 * rng.normal(size=(N, N)))
            moved, roots = rows * (1 + errors[:, :RANK]), np.diag(L) ** 0.5
            moves.append(
                exact_results(
                    moved @ moved.T if form == "factor" else L + np.outer(roots, roots) * (errors + errors.T) / 2
                )
            )
        # In an array whose eigenvalues jump to the level of its rounding, those beyond the jump count as zero.
        left, values, _ = np.linalg.svd(F, full_matrices=False)
        rows = as_exact(left * np.where(values**2 > 2.0**-21 * values[0] ** 2, values, 0))
        readings = [truth, exact_results(rows @ rows.T)] if form == "dense" else [truth]
    spreads = {verb: np.max([abs(moved[verb] - truth[verb]) for moved in moves]) for verb in truth}
    return (F if form == "factor" else F @ F.T).astype(np.float32), readings, spreads


VERBS = {
    "log_normalizer": jdpp.log_normalizer,
    "log_prob": lambda dpp: jdpp.log_prob(dpp, SUBSET),
    "expected_size": jdpp.expected_size,
    "fixed size": lambda dpp: jdpp.log_normalizer(jdpp.FixedSize(dpp, SIZE)),
}


def outcomes(form, verb):
    """For each case its label, the errors of the value and of the slopes, and how far rounding moves them."""

    def of(array):
        return VERBS[verb](jdpp.LEnsemble(jdpp.LowRank(array) if form == "factor" else array))

    program = jax.jit(jax.value_and_grad(of))
    for family in FAMILIES:
        for seed in SEEDS:
            array, readings, spreads = case(family, form, seed)
            with jax.enable_x64(False):
                value, gradient = program(jnp.asarray(array))
            terms = np.asarray(gradient, float) * array
            slopes = terms.sum(1) if form == "factor" else terms.sum(0) + terms.sum(1)
            errors = [np.abs(np.r_[value, slopes] - results[verb]) for results in readings[: 1 + (spreads[verb] > 0.1)]]
            error = min(errors, key=lambda error: error[0])
            # The chain rule from the entries to the qualities has rounding errors of its own.
            yield (
                f"{family}, seed {seed}",
                error[0],
                np.max(error[1:] - 2.0**-20 * np.abs(terms).sum(1 if form == "factor" else None)),
                spreads[verb],
            )


@pytest.mark.parametrize("form", ["factor", "dense"])
@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.slow
def test_right_or_undetermined(form, verb):
    for label, value_error, slope_error, spread in outcomes(form, verb):
        if np.isfinite(value_error):
            assert value_error < TOLERANCE + spread * (verb == "log_prob"), label
        if np.isfinite(slope_error):
            assert np.isfinite(value_error) and slope_error < TOLERANCE, label
        else:
            assert spread > DETERMINED, label
