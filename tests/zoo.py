"""One small process of every kind, each with its law by enumeration."""

import functools

import jax
import numpy as np
import pytest

import jdpp
from tests.reference import all_masks, extended_law, given_size, l_ensemble_law, marginal_law

N = 6


def _entries(dtype):
    return _entries_in_mode(dtype, jax.config.jax_enable_x64)


@functools.cache
def _entries_in_mode(dtype, x64):
    """The mode is part of the key, because it decides the type of a Python number such as a length scale."""
    rng = np.random.default_rng(0)
    complex_dtype = np.result_type(dtype, np.complex64)
    F = (rng.normal(size=(N, 4)) * np.linspace(0.4, 1.2, N)[:, None]).astype(dtype)
    V = rng.normal(size=(N, 2)).astype(dtype)
    Z = (rng.normal(size=(N, N)) + 1j * rng.normal(size=(N, N))) / 2
    Q, W = np.linalg.qr(rng.normal(size=(N, N)))[0], np.linalg.qr(Z)[0]
    Z = Z.astype(complex_dtype)
    x = rng.uniform(size=(N, 2)).astype(dtype)
    distances = np.linalg.norm(x[:, None] - x[None], axis=-1)
    mu = np.array([1, 0.9, 0.6, 0.3, 0.1, 0])
    K, KZ = ((Q * mu) @ Q.T).astype(dtype), ((W * mu) @ W.conj().T).astype(complex_dtype)
    root = (Q * np.sqrt(mu))[:, :4].astype(dtype)
    core = np.array([[2, 1, 0, 0], [1, 1, 0, 0], [0, 0, 0.5, 0], [0, 0, 0, 0]], dtype)
    L = F @ F.T + np.eye(N, dtype=dtype) / 4
    gaussian = 2 * np.exp(-(distances**2) / (2 * 0.3**2))
    log_odds = np.array([0.5, np.inf, -1, -np.inf, 2], dtype)
    spectral_K = (Q[:, :5] / (1 + np.exp(-log_odds))) @ Q[:, :5].T
    ones = np.ones((N, 1), dtype)
    return {
        "dense L": (jdpp.LEnsemble(L), l_ensemble_law(L)),
        "low-rank L": (jdpp.LEnsemble(jdpp.LowRank(F)), l_ensemble_law(F @ F.T)),
        "L with a core": (jdpp.LEnsemble(jdpp.LowRank(F, core)), l_ensemble_law(F @ core @ F.T)),
        "lazy L": (jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(0.3, 2.0), x)), l_ensemble_law(gaussian)),
        "complex L": (jdpp.LEnsemble(jdpp.LowRank(Z[:, :4])), l_ensemble_law(Z[:, :4] @ Z[:, :4].conj().T)),
        "dense K": (jdpp.Marginal(K), marginal_law(K)),
        "complex K": (jdpp.Marginal(KZ), marginal_law(KZ)),
        "low-rank K": (jdpp.Marginal(jdpp.LowRank(root)), marginal_law(root @ root.T)),
        "extended": (jdpp.Extended(-3 * distances, ones), extended_law(-3 * distances, ones)),
        "low-rank extended": (
            jdpp.Extended(jdpp.LowRank(F[:, :3]), V),
            extended_law(F[:, :3] @ F[:, :3].T, V),
        ),
        "projection": (jdpp.Projection(F[:, :3]), extended_law(0 * L, F[:, :3])),
        "spectral": (jdpp.Spectral(Q[:, :5].astype(dtype), log_odds), marginal_law(spectral_K)),
    }


VARYING = [
    "dense L",
    "low-rank L",
    "L with a core",
    "lazy L",
    "complex L",
    "dense K",
    "complex K",
    "low-rank K",
    "extended",
    "low-rank extended",
    "projection",
    "spectral",
]
FIXED = ["fixed dense L", "fixed low-rank L", "fixed complex K", "fixed extended", "fixed spectral"]
ALL = VARYING + FIXED


def process(name, dtype=np.float64):
    """The process and its law. The prefix "fixed " gives size 3."""
    with jax.enable_x64(True):
        law = _entries(np.float64)[name.removeprefix("fixed ")][1]
    dpp = _entries(dtype)[name.removeprefix("fixed ")][0]
    return (jdpp.FixedSize(dpp, 3), given_size(law, 3)) if name.startswith("fixed ") else (dpp, law)


def tolerance(dtype):
    """Absolute error allowed in a probability."""
    return 2e-5 if dtype is np.float32 else 1e-12


def cases(names, in_float32=(), quick=None):
    """Parametrise `name` and `dtype`: all of `names` in float64, and those of `in_float32` in float32 too.

    If `quick` lists some names, the others are slow.
    """
    pairs = [(name, np.float64) for name in names] + [(name, np.float32) for name in in_float32]
    ids = [f"{name}-{dtype.__name__}" for name, dtype in pairs]
    pairs = [pytest.param(*pair, marks=() if quick is None or pair[0] in quick else pytest.mark.slow) for pair in pairs]
    return pytest.mark.parametrize(("name", "dtype"), pairs, ids=ids, indirect=["dtype"])


def assert_law(dpp, law, dtype=np.float64):
    """`log_prob` gives this law over all subsets."""
    probabilities = np.exp(jdpp.log_prob(dpp, all_masks(dpp.n)))
    np.testing.assert_allclose(probabilities, law, rtol=0, atol=tolerance(dtype))
