"""Small computations run as one routine on a CPU. That must change no result, and never stop a compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp
from jdpp._base import native
from tests import zoo

# With XLA's defaults, since the cheap options expand some of the operations that a routine cannot hold.
pytestmark = [pytest.mark.exactness, pytest.mark.skipif(not native.is_available(), reason="this XLA makes no routines")]
KEY = jax.random.key(0)


def routines(function, *arguments):
    return jax.jit(function).lower(*arguments).as_text().count("xla_cpu_small_call")


def sampler(n, rank, size, method, dtype=float):
    rng = np.random.default_rng(n)
    factor = rng.normal(size=(n, rank)) + (1j * rng.normal(size=(n, rank)) if dtype is complex else 0)
    dpp = jdpp.LEnsemble(jdpp.LowRank(factor / n**0.5))
    return jdpp.prepare(dpp if size is None else jdpp.FixedSize(dpp, size), method=method)


def draws(prepared):
    return jdpp.sample(KEY, prepared, shape=300)


@pytest.mark.parametrize(
    "case",
    [
        (40, 8, 4, "spectral"),
        (300, 8, 4, "rejection"),
        *(
            pytest.param(case, marks=pytest.mark.slow, id=name)
            for name, case in {
                "varying size": (300, 60, None, "rejection"),
                "complex": (40, 8, None, "spectral", complex),
                "one item": (1, 1, 1, "spectral"),
                "widest chain rule": (128, 124, 124, "spectral"),
                "longest chain rule": (2047, 8, 7, "spectral"),
                "widest rejection": (300, 110, 102, "rejection"),
            }.items()
        ),
    ],
)
def test_draws_in_turn_equal_draws_side_by_side(case, monkeypatch):
    """The tests of the laws run the first kind, and accelerators the second."""
    prepared = sampler(*case)
    assert routines(draws, prepared) == 1
    in_turn = draws(prepared).to_list()
    monkeypatch.setenv("JDPP_ROUTINES", "0")
    jax.clear_caches()
    assert not routines(draws, prepared)
    assert draws(prepared).to_list() == in_turn
    jax.clear_caches()


@pytest.mark.parametrize(
    ("function", "shape", "count"),
    [
        (lambda x, unused: jnp.sum(x), (4095,), 1),
        (lambda x, unused: 0 * x[0], (3,), 1),
        (lambda x, y: x[0] @ y + x @ y[0], (128, 128), 1),
        (lambda x, y: jnp.sum(x + y), (4096,), 0),
        (lambda x, y: x @ y, (8, 8), 0),
        (lambda x, y: jnp.sort(x + y), (8,), 0),
        (lambda x, y: x.at[y.astype(int)].add(1), (8,), 0),
        (lambda x, y: jnp.sum(x + y), (0,), 0),
    ],
    ids=["unread", "optimised away", "by vectors", "long sum", "product", "sort", "scatter", "empty"],
)
def test_only_what_xla_writes_itself_is_joined(function, shape, count, dtype):
    x = np.arange(np.prod(shape), dtype=dtype).reshape(shape) % 3
    routine, expected = native.routine(function), function(jnp.asarray(x), jnp.asarray(x))
    for caller in (lambda y: routine(y, y), lambda y: routine(x, y), lambda _: routine(x, x)):
        assert routines(caller, x) == count
        np.testing.assert_array_equal(jax.jit(caller)(x), expected)


def test_a_batch_is_judged_at_its_own_size():
    x = np.ones((100, 100))
    assert routines(native.joined(jnp.sum), x[0]) == routines(jax.vmap(native.routine(jnp.sum)), x) == 1
    assert not routines(jax.vmap(native.joined(jnp.sum)), x)


def test_a_sampler_that_is_a_constant_of_the_program():
    prepared = sampler(40, 8, 4, "spectral")
    for shape in ((), 5):
        found = jax.jit(lambda key, shape=shape: jdpp.sample(key, prepared, shape=shape))(KEY)
        assert found.to_list() == jdpp.sample(KEY, prepared, shape=shape).to_list()


def test_an_exported_program_has_no_marks():
    exported = jax.export.export(jax.jit(draws))(sampler(40, 8, 4, "spectral"))
    assert "xla_cpu_small_call" not in exported.mlir_module()


@pytest.mark.slow
def test_routines_inside_the_users_own_control_flow():
    dpp = zoo.process("fixed low-rank L")[0]
    prepared, keys = jdpp.prepare(dpp), jax.random.split(KEY, (3, 4))

    def step(total, keys):
        twice = jax.lax.cond(total >= 0, jax.vmap(lambda key: jdpp.sample(key, prepared).indices), _none, keys)
        return total + 1, (twice, jax.vmap(jdpp.sample, (0, None))(keys, dpp).indices)

    expected = jdpp.sample(KEY, prepared, shape=(3, 4)).indices
    for found in jax.jit(lambda: jax.lax.scan(step, 0, keys)[1])():
        np.testing.assert_array_equal(found, expected)


def _none(keys):
    return jnp.zeros((len(keys), 3), jnp.int32)
