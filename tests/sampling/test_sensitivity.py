"""Break each sampler slightly on purpose: the goodness-of-fit test must notice."""

import jax
import pytest

import jdpp
from jdpp._sampling.eigenvectors import chain_rule, choice, rejection
from jdpp._sampling.no_eigenvectors import elimination
from jdpp._sampling.no_eigenvectors.complement_factor import LikelihoodFactor
from jdpp.gibbs import _interface
from tests import zoo
from tests.reference import assert_follows

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def _fresh_traces():
    jax.clear_caches()
    yield
    jax.clear_caches()


def distort(monkeypatch, owner, name, change):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: change(original, *arguments))


FAULTS = {
    "chain rule weights": ("spectral", chain_rule, "_categorical", lambda f, weights, u: f(weights**1.05, u)),
    "choice of eigenvectors": (
        "spectral",
        choice,
        "first_at_least",
        lambda f, row, length, target: f(row, length, target + 0.03),
    ),
    "acceptance": ("rejection", rejection, "_accept_from", lambda f, i, rows, u, *rest: f(i, rows, u**1.25, *rest)),
    "thresholds": ("sequential", elimination, "thresholds", lambda f, *arguments: 0.98 * f(*arguments)),
    "low-rank correction": (
        "thinning",
        LikelihoodFactor,
        "block",
        lambda f, *arguments: (f(*arguments)[0], 0.95 * f(*arguments)[1]),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_slightly_wrong_exact_sampler_is_caught(fault, monkeypatch):
    method, *distortion = FAULTS[fault]
    distort(monkeypatch, *distortion)
    # As many as this method's own test of its law takes.
    draws = 200_000 if method in ("spectral", "rejection") else 100_000
    dpp, law = zoo.process("dense L")
    with pytest.raises(AssertionError, match="chi-square"):
        assert_follows(jdpp.sample(KEY, dpp, shape=(draws,), method=method), law)


@pytest.mark.slow
def test_a_slightly_wrong_chain_is_caught(monkeypatch):
    def bolder(f, *arguments):
        items, uniforms = f(*arguments)
        return items, uniforms.at[:, 2].multiply(0.9)

    distort(monkeypatch, _interface, "draw_randomness", bolder)
    dpp, law = zoo.process("dense L")
    with pytest.raises(AssertionError, match="chi-square"):
        assert_follows(jdpp.gibbs.run(KEY, dpp, num_samples=100, thinning=60, num_chains=256), law)
