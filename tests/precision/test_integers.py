"""No integer is wrapped or rounded in silence: the result is that of the integers less their offset, or a refusal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp
from jdpp import Gram, Subset, estimation, flat
from jdpp.kernels import Gaussian

pytestmark = pytest.mark.tiny
STEPS = np.array([0, 20, 45, 60, 100, 170, 200, 260])
TIMES, NANOSECONDS = 1_700_000_000 + STEPS, 1_700_000_000 * 10**9 + STEPS
SHUFFLE = [3, 0, 6, 1, 7, 2, 5, 4]
# No translation changes their results.
VERBS = {
    "Gram": lambda x: jdpp.as_dense(Gram(Gaussian(30.0), x)),
    "kernel": lambda x: Gaussian(30.0)(x[1], x[2]),
    "select": lambda x: jdpp.select(x, 4, kernel=Gaussian(30.0), scores=np.arange(8.0) % 3),
    "scores": lambda x: jdpp.select(np.eye(8), 4, scores=x[np.array(SHUFFLE)], diversity=0.3),
    "ranks": lambda x: jdpp.select(np.eye(8), 4, scores=x[np.array(SHUFFLE)], diversity=0.0),
    "flat limit": lambda x: jdpp.inclusion_probabilities(jdpp.flat_limit_expand(Gaussian(), x, size=3)),
    "design": lambda x: estimation.design(np.full(8, 0.5), x[np.array(SHUFFLE)]).order,
}


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x not in ("Gram", "scores"))) for x in VERBS]
)
def test_an_offset_changes_nothing(name):
    verb = VERBS[name]
    expected = verb(STEPS.astype(float))
    found = [
        verb(TIMES),
        verb(jnp.asarray(TIMES)),
        jax.jit(verb)(TIMES),
        jax.jit(verb)(TIMES.astype(np.uint32) + 2**31),
    ]
    with jax.enable_x64(True):
        found += [verb(NANOSECONDS), jax.jit(verb)(NANOSECONDS)]
    np.testing.assert_allclose(found, [expected] * len(found), atol=1e-5)


def test_integers_beyond_two_floats_are_refused():
    with pytest.raises(jdpp.PrecisionError, match="Subtract the smallest"):
        Gram(Gaussian(30.0), NANOSECONDS + 123_456_789)


@pytest.mark.parametrize(
    "verb",
    [
        lambda x: jdpp.as_dense(Gram(lambda a, b: jnp.exp(-abs(a - b) / 30), x)),
        pytest.param(lambda x: estimation.variance(estimation.design(np.full(8, 0.5)), x), marks=pytest.mark.slow),
        pytest.param(lambda x: flat.interpolate(x, np.arange(8.0))(x), marks=pytest.mark.slow),
    ],
    ids=["a function", "variance", "interpolate"],
)
def test_traced_integers_that_must_be_rounded_give_nan(verb):
    np.testing.assert_allclose(jax.jit(verb)(STEPS), verb(STEPS.astype(float)), rtol=1e-3, atol=1e-3)
    assert np.isnan(jax.jit(verb)(1_700_000_000 + 2 * STEPS)).all()


@pytest.mark.parametrize(
    "enter",
    [
        lambda x: Subset.from_lists([0], 4).take(x),
        lambda x: Subset.from_lists([0], 4).take(np.arange(4), x[0]),
        lambda x: Gram(jax.tree_util.Partial(lambda p, a, b: p[0] * a * b, x), [1.0]),
    ],
    ids=["take", "fill_value", "parameter"],
)
def test_an_integer_that_would_wrap_is_refused(enter):
    with pytest.raises(ValueError, match=r"holds 3000000000.*jax_enable_x64"):
        enter(np.array([3, 4, 5, 6]) * 10**9)


@pytest.mark.parametrize("index", [2, -3, np.int64(5), np.int64(2**32), jnp.asarray(2), np.array([0, 2]), (0, 3)])
def test_a_batch_index_out_of_range_is_refused(index):
    with pytest.raises(IndexError):
        Subset.from_lists([[[0], [1]], [[1], [2]]], 3)[index]


def test_short_traced_indices_into_many_items():
    dpp = jdpp.LEnsemble(jdpp.LowRank(np.ones((300, 1))))
    assert jax.jit(jdpp.log_prob)(dpp, np.array([200], np.uint8)) == pytest.approx(-np.log(301))


@pytest.mark.parametrize("kind", [">f4", ">f8", ">i4", ">c8", np.longdouble])
def test_any_byte_order_and_length(kind):
    np.testing.assert_array_equal(jdpp.LowRank(np.eye(3, dtype=kind)).factor, np.eye(3))
    np.testing.assert_array_equal(Subset.from_lists([1], 3).take(np.arange(3).astype(kind)), [1])
