"""What users do with pytrees, on every kind of process, from seeded inputs of every type."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jdpp
from jdpp import Extended, FixedSize, Gram, LEnsemble, LowRank, Marginal, Ridge, continuous
from jdpp.kernels import Gaussian
from tests.reference import all_masks, extended_law, given_size, l_ensemble_law, marginal_law

pytestmark = pytest.mark.tiny
N, KEY = 5, jax.random.key(0)
MASKS, SKEW = all_masks(N), np.array([[1.0, 0.5, 0], [-0.5, 1, 0], [0, 0, 1]])
TIMES = 1_700_000_000 + np.array([0, 20, 45, 60, 100, 170, 200, 260])


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def gaussian(x, length=1.0):
    return np.exp(-((x[:, None] - x) ** 2).reshape(len(x), len(x), -1).sum(-1) / 2 / length**2)


def marginal(L):
    return L @ np.linalg.inv(np.eye(len(L)) + L)


def basis(F):
    return np.linalg.qr(F)[0]


# name: (the process of F, whose arrays go through `to`; its law)
KINDS = {
    "dense": (lambda F, to: LEnsemble(to(F @ F.T)), lambda F: l_ensemble_law(F @ F.T)),
    "factor": (lambda F, to: LEnsemble(LowRank(to(F))), lambda F: l_ensemble_law(F @ F.T)),
    "nonsymmetric": (
        lambda F, to: LEnsemble(LowRank(to(F), to(SKEW)), hermitian=False),
        lambda F: l_ensemble_law(F @ SKEW @ F.T),
    ),
    "lazy": (
        lambda F, to: LEnsemble(Gram(Gaussian(), to(F), weights=to(F[:, 0]))),
        lambda F: l_ensemble_law(gaussian(F) * np.outer(F[:, 0], F[:, 0])),
    ),
    "ridge": (
        lambda F, to: LEnsemble(Ridge(LowRank(to(F)), to(F[:, 0] ** 2))),
        lambda F: l_ensemble_law(F @ F.T + np.diag(F[:, 0] ** 2)),
    ),
    "marginal": (lambda F, to: Marginal(to(marginal(F @ F.T))), lambda F: marginal_law(marginal(F @ F.T))),
    "with atol": (lambda F, to: LEnsemble(to(F @ F.T), atol=1e-6), lambda F: l_ensemble_law(F @ F.T)),
    "extended": (
        lambda F, to: Extended(to(gaussian(F)), to(F[:, :1])),
        lambda F: extended_law(gaussian(F), F[:, :1]),
    ),
    "projection": (lambda F, to: jdpp.Projection(to(F)), lambda F: marginal_law(basis(F) @ basis(F).T)),
    "spectral": (
        lambda F, to: jdpp.Spectral(to(basis(F)), to(F[0])),
        lambda F: l_ensemble_law(basis(F) * np.exp(F[0]) @ basis(F).T),
    ),
    "fixed size": (
        lambda F, to: FixedSize(LEnsemble(LowRank(to(F))), 2),
        lambda F: given_size(l_ensemble_law(F @ F.T), 2),
    ),
    "to_marginal": (lambda F, to: jdpp.to_marginal(LEnsemble(to(F @ F.T))), lambda F: l_ensemble_law(F @ F.T)),
}


def stack(*trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def replaced(dpp, other):
    fields = [field.name for field in dataclasses.fields(dpp) if field.init]
    values = {name: getattr(other, name) for name in fields}
    inner = {name: replaced(getattr(dpp, name), x) for name, x in values.items() if dataclasses.is_dataclass(x)}
    return dataclasses.replace(dpp, **values | inner)


def swapped_leaf_by_leaf(dpp, other):
    """What `equinox.tree_at` does."""
    for number, new in enumerate(jax.tree.leaves(other)):
        old = jax.tree.leaves(dpp)[number]
        dpp = jax.tree.map(lambda leaf, old=old, new=new: new if leaf is old else leaf, dpp)
    return dpp


def stepped(dpp, other):
    optimizer, gradient = optax.sgd(1.0), jax.tree.map(jnp.subtract, dpp, other)
    return optax.apply_updates(dpp, optimizer.update(gradient, optimizer.init(dpp))[0])


def restored(dpp, other):
    """As Orbax does it: NumPy arrays by their paths, into the structure of a template."""
    stored = pickle.dumps({jax.tree_util.keystr(path): np.asarray(x) for path, x in jax.tree.leaves_with_path(other)})
    return jax.tree.map_with_path(lambda path, _: pickle.loads(stored)[jax.tree_util.keystr(path)], dpp)


# Each takes one process to the values of another.
HABITS = {
    "replace": replaced,
    "stack": lambda dpp, other: jax.tree.map(lambda x: x[1], stack(dpp, other)),
    "scan": lambda dpp, other: jax.lax.scan(lambda _, new: (new, None), dpp, stack(other, other))[0],
    "cond": lambda dpp, other: jax.jit(lambda flag: jax.lax.cond(flag, lambda: other, lambda: dpp))(True),
    "tree_at": swapped_leaf_by_leaf,
    "optimiser": stepped,
    "device_put": lambda _, other: jax.device_put(other, jax.devices()[0]),
    "checkpoint": restored,
}


@pytest.mark.parametrize("kind", [pytest.param(x, marks=[pytest.mark.slow] * (x != "factor")) for x in KINDS])
def test_every_habit_gives_the_law_of_the_new_leaves(kind):
    build, law = KINDS[kind]
    traced = jax.jit(lambda dpp: jdpp.log_prob(dpp, MASKS))
    for seed, (first, second) in enumerate([(np.asarray, jnp.asarray), (jnp.asarray, np.asarray), (np.asarray,) * 2]):
        old, new = np.random.default_rng(seed).normal(size=(2, N, 3))
        dpp, other = build(old, first), build(new, second)
        assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(dpp))
        for name, habit in HABITS.items():
            moved = habit(dpp, other)
            assert jax.tree.structure(moved) == jax.tree.structure(dpp), name
            for found in (jdpp.log_prob(moved, MASKS), traced(moved)):
                np.testing.assert_allclose(np.exp(found), law(new), atol=2e-5, err_msg=name)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "to_marginal"])
def test_the_structure_depends_on_neither_type_nor_values(kind):
    F = np.random.default_rng(0).normal(size=(N, 3))
    types = [np.float32, np.float16, jnp.bfloat16, ">f8", ">f4", *[np.int64] * (kind != "lazy")]
    forms = [jnp.asarray, np.ndarray.tolist, lambda x: 1e-50 * x, *(lambda x, t=t: x.astype(t) for t in types)]
    assert {jax.tree.structure(KINDS[kind][0](F, to)) for to in forms} == {
        jax.tree.structure(KINDS[kind][0](F, np.array))
    }


def test_the_leaves_are_the_users_arrays():
    L = gaussian(np.arange(5.0))
    assert optax.tree.norm(FixedSize(LEnsemble(L), 2)) == pytest.approx(np.linalg.norm(L))


@pytest.mark.slow
@pytest.mark.parametrize("to", [np.asarray, jnp.asarray])
def test_a_result_has_one_structure_whether_or_not_it_needed_float64(to):
    x = np.linspace(0, 1, 30)
    easy, hard = (LEnsemble(to(scale * gaussian(x, length))) for scale, length in [(1, 0.02), (1e4, 0.1)])
    for verb in (
        jdpp.to_spectral,
        jdpp.to_marginal,
        lambda dpp: jdpp.rescale(dpp, 18),
        lambda dpp: jdpp.condition(dpp, [3, 4, 5, 6]),
    ):
        assert jax.tree.structure(verb(easy)) == jax.tree.structure(verb(hard))


def test_a_field_is_replaced_under_either_name():
    ridge, model = Ridge(np.eye(2), 1.0), continuous.Matern(10.0, 0.03, 2.5)
    assert dataclasses.replace(ridge, shift=2.0).shift == dataclasses.replace(ridge, diagonal=2.0).shift == 2
    assert dataclasses.replace(model, rho=5.0).rho == dataclasses.replace(model, intensity=5.0).rho == 5
    limit = jdpp.flat_limit_expand(Gaussian(), np.random.default_rng(0).normal(size=(6, 2)), size=2).dpp
    np.testing.assert_array_equal(dataclasses.replace(limit, V=2 * limit.V).V, 2 * limit.V)


def test_a_stack_of_lazy_processes_is_told_to_use_vmap():
    for kernel in (Gaussian, lambda length: jax.tree_util.Partial(lambda s, x, y: jnp.sum(s * x * y), length)):
        for points in (jnp.arange(4.0), jnp.eye(4)):
            many = jax.vmap(lambda length: LEnsemble(Gram(kernel(length), points)))(jnp.ones(3))  # noqa: B023
            with pytest.raises(ValueError, match=r"Map over it with jax\.vmap"):
                jdpp.expected_size(many)


@pytest.mark.parametrize("times", [TIMES, TIMES + 0.25], ids=["integers", "floats"])
def test_far_points_keep_their_digits(times, tmp_path):
    with jax.enable_x64(True):
        jdpp.save(tmp_path / "gram", wide := Gram(Gaussian(30.0), times))
        pickled = pickle.dumps(wide)
    grams = [
        jax.device_put(Gram(Gaussian(30.0), times)),
        dataclasses.replace(Gram(Gaussian(5.0), times), kernel=Gaussian(30.0)),
        pickle.loads(pickled),
        jdpp.load(tmp_path / "gram", downcast=True),
    ]
    for gram in grams:
        np.testing.assert_allclose(jax.jit(jdpp.as_dense)(gram), gaussian(TIMES, 30), atol=1e-5)


@pytest.mark.parametrize("n", [8, 3])
def test_the_low_bits_of_other_points_are_harmless(n):
    gram, x = Gram(Gaussian(30.0), TIMES), 20.0 * np.arange(n)
    moved = jax.tree.map(lambda leaf: jnp.asarray(x) if leaf is gram.points else leaf, gram)
    np.testing.assert_allclose(jax.jit(jdpp.as_dense)(moved), gaussian(x, 30), atol=1e-5)


def test_a_traced_length_scale_changes_no_structure_and_loses_no_digits():
    x = np.r_[0, 1e6 + np.array([0.01, 0.04, 0.1])]
    assert jax.jit(lambda length: Gram(Gaussian(length), x))(1e5).low_bits is None
    found = jax.jit(lambda length: jdpp.as_dense(Gram(Gaussian(length), x)))(0.05)
    np.testing.assert_allclose(found, gaussian(x, 0.05), atol=1e-5)


def test_a_sampler_from_x64_is_not_rounded_in_silence():
    with jax.enable_x64(True):
        pickled = pickle.dumps(jdpp.prepare(LEnsemble(np.eye(3)), method="sequential"))
    with pytest.raises(jdpp.PrecisionError, match="jax_enable_x64"):
        pickle.loads(pickled)
