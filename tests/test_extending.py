"""The recipes of docs/architecture.md: a matrix, a process and a sampler from their abstract methods alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp
from jdpp._base import checks
from jdpp._matrices.lazy import Lazy
from jdpp._sampling import methods
from jdpp._subset import from_mask
from tests import zoo
from tests.reference import assert_follows, l_ensemble_law

pytestmark = pytest.mark.tiny
ODDS = np.array([0.5, 1.0, 3.0])


class Toeplitz(Lazy):
    first_row: jax.Array

    n = property(lambda self: len(self.first_row))
    dtype = property(lambda self: self.first_row.dtype)

    def diagonal(self):
        return jnp.full(self.n, self.first_row[0])

    def block(self, rows, columns):
        return self.first_row.at[jnp.abs(rows[:, None] - columns[None, :])].get(mode="clip")

    def finite_checks(self, name):
        yield checks.finite(self.first_row, name)


class Independent(jdpp.Process):
    odds: jax.Array

    hermitian = True
    matrix = property(lambda self: jdpp.LEnsemble(jnp.diag(self.odds)).matrix)

    def light_checks(self):
        yield checks.finite(self.odds, "odds")

    def log_weight(self, indices):
        return jnp.sum(jnp.log(self.odds).at[indices].get(mode="fill", fill_value=0))

    def log_normalizer(self):
        return jnp.sum(jnp.log1p(self.odds))

    def marginal_form(self):
        return jdpp.Marginal(jnp.diag(self.odds / (1 + self.odds)))

    def spectral_form(self, size=None):
        return jdpp.LEnsemble(self.matrix).spectral_form(size)

    def likelihood_form(self):
        return jdpp.LEnsemble(self.matrix).likelihood_form()

    def scaled(self, log_factor):
        return Independent(self.odds * jnp.exp(log_factor))


class Bernoulli(jdpp.Sampler):
    probabilities: jax.Array

    method = "bernoulli"
    entries_per_draw = property(lambda self: self.n)

    @classmethod
    def obstacle(cls, dpp):
        return None if isinstance(dpp, Independent) else "its items interact"

    @classmethod
    def prepare(cls, dpp):
        return cls(jnp.int32(0), jnp.int32(dpp.n), dpp.n, dpp.n, dpp.marginal_form().matrix.diagonal())

    def draw(self, key):
        return from_mask(jax.random.bernoulli(key, self.probabilities), self.max_size, self.status)


def test_a_new_matrix():
    dense = np.array([[2, 1, 0.5], [1, 2, 1], [0.5, 1, 2]])
    zoo.assert_law(jdpp.LEnsemble(Toeplitz(jnp.asarray(dense[0]))), l_ensemble_law(dense))


def test_a_new_process_and_its_sampler(monkeypatch):
    monkeypatch.setitem(methods.METHODS, "bernoulli", Bernoulli)
    dpp, law = Independent(jnp.asarray(ODDS)), l_ensemble_law(np.diag(ODDS))
    zoo.assert_law(dpp, law)
    assert_follows(jdpp.sample(jax.random.key(0), dpp, shape=(20_000,), method="bernoulli"), law)


def test_a_forgotten_method_shows_at_once():
    class Partial(Lazy):
        pass

    with pytest.raises(TypeError, match=r"abstract.*block"):
        Partial()
