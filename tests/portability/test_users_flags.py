"""Every verb on every kind of process, under `jit` in float32 with XLA's own settings, against enumeration.

The optimiser fuses and reorders arithmetic, which most tests switch off to compile sooner.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp
from jdpp import Extended, LEnsemble, LowRank, Marginal, Ridge
from tests.reference import all_masks, extended_law, given_size, l_ensemble_law, marginal_law

pytestmark = [pytest.mark.slow, pytest.mark.users_flags]
# An odd number of items leaves a remainder after the vector instructions, which is compiled apart.
N, KEY = 7, jax.random.key(0)
MASKS, RNG = all_masks(N), np.random.default_rng(0)
SIZES, EVENT = MASKS.sum(1), MASKS[:, 1] & ~MASKS[:, 3]
F, V, X = RNG.normal(size=(N, 4)), RNG.normal(size=(N, 3)), RNG.uniform(size=N)
L, GAUSSIAN, Q = F @ F.T, np.exp(-((X[:, None] - X) ** 2) / 0.02), np.linalg.qr(F)[0]
SKEW, Z = np.eye(4) + np.eye(4, k=1) - np.eye(4, k=-1), F + 1j * F[::-1]
KINDS = {
    "dense": (lambda: LEnsemble(L), l_ensemble_law(L)),
    "factor": (lambda: LEnsemble(LowRank(Z)), l_ensemble_law(Z @ Z.conj().T)),
    "lazy": (lambda: LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(0.1), X)), l_ensemble_law(GAUSSIAN)),
    "ridge": (lambda: LEnsemble(Ridge(LowRank(F), 0.3)), l_ensemble_law(L + 0.3 * np.eye(N))),
    "nonsymmetric": (lambda: LEnsemble(LowRank(F, SKEW), hermitian=False), l_ensemble_law(F @ SKEW @ F.T)),
    "marginal": (lambda: Marginal(GAUSSIAN / 5), marginal_law(GAUSSIAN / 5)),
    "extended": (lambda: Extended(L, V[:, :1]), extended_law(L, V[:, :1])),
    "extended ridge": (lambda: Extended(Ridge(LowRank(np.zeros((N, 1))), 1.0), V), extended_law(np.eye(N), V)),
    "projection": (lambda: jdpp.Projection(F), marginal_law(Q @ Q.T)),
    "spectral": (lambda: jdpp.Spectral(Q, X[:4]), l_ensemble_law(Q * np.exp(X[:4]) @ Q.T)),
}


def diagonal(dpp):
    return jnp.real(jnp.diagonal(jdpp.as_dense(dpp.K)))


def is_sound(dpp):
    return ~jnp.any(jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(dpp)]))


def shares(dpp):
    subsets = jdpp.sample(KEY, dpp, shape=4000)
    return subsets.mask.mean(0) + subsets.status.max()


def pairs(law):
    return (MASKS.T * law) @ MASKS


# name: (the verb, its value from the law). The other verbs are these with arithmetic after them.
VERBS = {
    "log_prob": (lambda dpp: jnp.exp(jdpp.log_prob(dpp, MASKS)), lambda law: law),
    "log_marginal": (lambda dpp: jnp.exp(jdpp.log_marginal(dpp, [1], [3])), lambda law: law @ EVENT),
    "inclusion_probabilities": (jdpp.inclusion_probabilities, lambda law: law @ MASKS),
    "sample": (shares, lambda law: law @ MASKS),
    "greedy_map": (lambda dpp: jdpp.greedy_map(dpp, 4).status, lambda _: 0),
}
OF_VARYING = {
    "pair_inclusion_probabilities": (jdpp.pair_inclusion_probabilities, pairs),
    "size_distribution": (jdpp.size_distribution, lambda law: np.bincount(SIZES, law)),
    "size_variance": (jdpp.size_variance, lambda law: law @ SIZES**2 - (law @ SIZES) ** 2),
    "generating_function": (lambda dpp: jdpp.generating_function(dpp, 0.5), lambda law: law @ 0.5**SIZES),
    "restrict": (lambda dpp: diagonal(jdpp.restrict(dpp, [4, 0])), lambda law: law @ MASKS[:, [4, 0]]),
    "thin": (lambda dpp: diagonal(jdpp.thin(dpp, 0.5)), lambda law: law @ MASKS / 2),
    "condition": (lambda dpp: is_sound(jdpp.condition(dpp, [1], [3])), lambda _: True),
    "complement": (lambda dpp: is_sound(jdpp.complement(dpp)), lambda _: True),
    "rescale": (
        lambda dpp: is_sound(jdpp.rescale(dpp, 4 if isinstance(dpp, jdpp.Projection) else 3.5)),
        lambda _: True,
    ),
}


@pytest.mark.parametrize("size", [None, 4])
@pytest.mark.parametrize("kind", KINDS)
def test_every_verb(kind, size):
    build, law = KINDS[kind]
    verbs = VERBS | (OF_VARYING if size is None else {})
    with jax.enable_x64(False):
        dpp, law = (build(), law) if size is None else (jdpp.FixedSize(build(), size), given_size(law, size))
        found = jax.jit(lambda dpp: {name: verb(dpp) for name, (verb, _) in verbs.items()})(dpp)
    for name, (_, expected) in verbs.items():
        np.testing.assert_allclose(found[name], expected(law), atol=0.035 if name == "sample" else 1e-4, err_msg=name)
