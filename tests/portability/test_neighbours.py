"""Notebooks, Flax, `checkify`, and the self-check that users run."""

import itertools

import jax
import numpy as np
import pytest
from jax.experimental import checkify
from scipy import stats

import jdpp
from jdpp import check
from jdpp._sampling.eigenvectors import chain_rule
from jdpp.check import _by_hand, _speed
from tests.isolated import run_python

FEATURES = np.random.default_rng(0).normal(size=(2, 300, 8)).astype("f4")


@jax.tree_util.register_pytree_node_class
class Parameter:
    """Like `flax.nnx.Param`, which hands every other attribute on to its value."""

    def __init__(self, value):
        self.value = value

    def __jax_array__(self):
        return self.value

    def __getattr__(self, name):
        return getattr(self.value, name)

    def tree_flatten(self):
        return [self.value], None

    @classmethod
    def tree_unflatten(cls, _, children):
        return cls(*children)


@pytest.mark.tiny
def test_a_parameter_of_flax_is_an_array():
    def score(factor):
        return jdpp.log_prob(jdpp.LEnsemble(jdpp.LowRank(factor)), [0, 1])

    factor = jax.numpy.asarray(FEATURES[0, :6, :3])
    np.testing.assert_allclose(jax.jit(score)(Parameter(factor)), score(factor), rtol=1e-5)
    assert jdpp.kernels.Gaussian(Parameter(factor[0, 0])).lengthscale == factor[0, 0]


@pytest.mark.slow
@pytest.mark.tiny
def test_checkify_around_mapped_kernels():
    def draw(F):
        subset = jdpp.sample(jax.random.key(0), jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(F)), 3))
        checkify.check(subset.status == jdpp.Status.OK, "no draw")
        return subset.size

    program = jax.jit(checkify.checkify(jax.vmap(draw)))
    (error, sizes), (failure, _) = program(FEATURES), program(FEATURES * np.float32([[[1]], [[0]]]))
    assert error.get() is None and sizes.tolist() == [3, 3] and "no draw" in failure.get()


@pytest.mark.slow
def test_importing_and_reloading_raise_no_warning():
    script = "import importlib, jdpp; print(importlib.reload(jdpp.kernels).Gaussian(2.0)(0.0, 0.0))"
    assert run_python("-W", "error", "-c", script).strip() == "1.0"


@pytest.mark.slow
def test_the_self_check_passes(capsys):
    with jax.enable_x64(False):
        assert check.main() == 0
    report = capsys.readouterr().out
    assert f"jax {jax.__version__}" in report and "(cpu)" in report and report.count("\nok ") == 9


@pytest.mark.slow
def test_the_self_check_catches_a_broken_sampler(monkeypatch, capsys):
    right, first = chain_rule._categorical, next(check._checks())
    monkeypatch.setattr(chain_rule, "_categorical", lambda weights, uniform: right(weights**0.9, uniform))
    monkeypatch.setattr(check, "_checks", lambda: [first])
    jax.clear_caches()
    assert check.main() == 1
    jax.clear_caches()
    assert "FAILED law of the chain rule: p = " in capsys.readouterr().out


@pytest.mark.slow
def test_the_table_of_speed_has_a_row_for_each_job(monkeypatch, capsys):
    monkeypatch.setattr(_speed, "JOBS", {"draws": lambda: _speed.prepared_draws(10, 3, 30, 5)})
    with jax.enable_x64(False):
        assert check.main(["--speed"]) == 0
    name, *figures = capsys.readouterr().out.splitlines()[-1].strip("| ").split(" | ")
    assert name == "draws" and [float(x.split()[0]) >= 0 for x in figures] == [True] * 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "job",
    [lambda: _speed.gradient(4, 3, 30, 5), lambda: _speed.selection(8, 50, 20), lambda: _speed.mapped_fit(2, 50, 8)],
)
def test_the_hand_written_side_computes_the_same(job):
    with jax.enable_x64(False):
        ours, by_hand, arguments = job()
        np.testing.assert_allclose(jax.jit(by_hand)(*arguments), jax.jit(ours)(*arguments), atol=0.03)


@pytest.mark.slow
def test_the_hand_written_draws_have_the_law():
    factor, subsets = np.random.default_rng(0).normal(size=(6, 4)), list(itertools.combinations(range(6), 2))
    law = np.array([np.linalg.det(factor[list(pair)] @ factor[list(pair)].T) for pair in subsets])
    keys = jax.random.split(jax.random.key(0), 50_000)
    draws = np.sort(jax.vmap(_by_hand.draw, (0, None))(keys, _by_hand.prepare(jax.numpy.asarray(factor), 2)))
    counts = [np.all(draws == pair, axis=1).sum() for pair in subsets]
    assert stats.chisquare(counts, len(keys) * law / law.sum()).pvalue > 1e-3
