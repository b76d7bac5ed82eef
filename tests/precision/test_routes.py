"""Every kind of process and sampler along every route: Python keeps the float64 digits, and JAX keeps the leaves."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jdpp
from jdpp import continuous, flat
from jdpp.kernels import Exponential, Gaussian
from tests import zoo

pytestmark = pytest.mark.tiny
KEY, RNG = jax.random.key(0), np.random.default_rng(0)
X, F = np.linspace(0, 1, 30), RNG.normal(size=(30, 6))
POWERS = X[:, None] ** np.arange(12)
SKEW = np.triu(np.ones((12, 12)), 1) - np.tril(np.ones((12, 12)), -1)


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def smooth(length=0.3):
    return np.exp(-((X[:, None] - X) ** 2) / 2 / length**2)


def fixed(L, size, **options):
    return jdpp.FixedSize(jdpp.LEnsemble(L, **options), size)


# From NumPy's float64. All but the last few are beyond float32 alone.
HARD = {
    "dense": lambda: fixed(smooth(), 10),
    "dense, huge": lambda: jdpp.LEnsemble(1e9 * smooth()),
    "factor": lambda: fixed(jdpp.LowRank(POWERS), 12),
    "factor with a core": lambda: fixed(jdpp.LowRank(POWERS, np.arange(1.0, 13)), 8),
    "complex": lambda: fixed(smooth() * np.exp(3j * (X[:, None] - X)), 10),
    "lazy": lambda: fixed(jdpp.Gram(Gaussian(0.3), X), 10),
    "lazy, far": lambda: fixed(jdpp.Gram(Gaussian(30.0), 1.7e9 + 100 * X), 9),
    "ridge": lambda: fixed(jdpp.Ridge(smooth(), 1e-10), 11),
    "ridge over a factor": lambda: fixed(jdpp.Ridge(jdpp.LowRank(F), 1e-9), 8),
    "above the range": lambda: fixed(1e60 * smooth(), 9),
    "below the range": lambda: fixed(jdpp.LowRank(1e-60 * F), 3),
    "qualities beyond the range": lambda: fixed(jdpp.Gram(Exponential(0.1), X, weights=np.exp(100 + 9 * X)), 3),
    "marginal": lambda: jdpp.FixedSize(jdpp.Marginal(smooth() / 30), 10),
    "extended": lambda: jdpp.FixedSize(jdpp.Extended(smooth(), np.ones(30)), 10),
    "projection": lambda: jdpp.Projection(POWERS),
    "nonsymmetric": lambda: jdpp.LEnsemble(1e9 * POWERS @ (np.eye(12) + SKEW) @ POWERS.T, hermitian=False),
    "conditioned": lambda: jdpp.condition(fixed(smooth(), 10), [3, 4], [20]),
    "to_spectral": lambda: jdpp.to_spectral(fixed(smooth(), 10)),
    "to_extended": lambda: jdpp.to_extended(fixed(smooth(), 10)),
    "polyharmonic": lambda: flat.polyharmonic(X, 5, size=20),
    "flat limit": lambda: jdpp.flat_limit_expand(Gaussian(), F[:, :2], size=8),
    "spanning tree": lambda: jdpp.graphs.spanning_tree([[0, 1], [1, 2], [2, 0]], 3, np.array([2e-90, 2e-90, 1e-90])),
    "design": lambda: jdpp.estimation.design(X / 3, 1.7e9 + F[:, :2]),
    "half precision": lambda: fixed((F @ F.T).astype(np.float16), 3),
}
PROCESSES = HARD | {name: lambda name=name: zoo.process(name, np.float32)[0] for name in zoo.VARYING}


def large(size):
    return fixed(jdpp.Gram(Gaussian(0.3), np.random.default_rng(0).uniform(size=600)), size)


SAMPLERS = {
    "spectral": lambda: jdpp.prepare(HARD["dense"](), method="spectral"),
    "rejection": lambda: jdpp.prepare(HARD["factor"](), method="rejection"),
    "sequential": lambda: jdpp.prepare(HARD["dense, huge"](), method="sequential"),
    "thinning": lambda: jdpp.prepare(HARD["dense, huge"](), method="thinning"),
    "ridge": lambda: jdpp.prepare(HARD["ridge over a factor"](), method="ridge"),
    "pivotal": lambda: jdpp.prepare(HARD["design"]()),
    "intermediate": lambda: jdpp.prepare(large(7), method="intermediate"),
    "intermediate, rough": lambda: jdpp.prepare(
        fixed(jdpp.Gram(Exponential(1e5), np.random.default_rng(0).uniform(size=(600, 3))), 4), method="intermediate"
    ),
    "nonsymmetric": lambda: jdpp.prepare(HARD["nonsymmetric"]()),
    "nonsymmetric at a size": lambda: jdpp.prepare(jdpp.FixedSize(HARD["nonsymmetric"](), 8)),
    "nonsymmetric by rejection": lambda: jdpp.prepare(
        fixed(jdpp.LowRank(POWERS, np.eye(12) + SKEW / 4), 6, hermitian=False), method="rejection"
    ),
}
COPIES = {"pickle": lambda tree: pickle.loads(pickle.dumps(tree)), "deepcopy": copy.deepcopy, "copy": copy.copy}
REBUILDS = {
    "device_get": jax.device_get,
    "device_put": lambda tree: jax.device_put(jax.device_get(tree), jax.devices()[0]),
    "tree.map": lambda tree: jax.tree.map(lambda x: x * 1 if x.dtype.kind in "fc" else x, tree),
    "jit": jax.jit(lambda tree: tree),
    "stack": lambda tree: jax.tree.map(lambda x: jnp.stack([x, x])[1], tree),
}
ROUTES = COPIES | REBUILDS


def quick(names, *chosen):
    return [pytest.param(name, marks=() if name in chosen else pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", quick(PROCESSES, "dense"))
def test_a_process_answers_the_same_after_any_copy(name, tmp_path):
    def saved(dpp):
        jdpp.save(tmp_path / "dpp", dpp)
        return jdpp.load(tmp_path / "dpp")

    def answers(dpp):
        subsets = jdpp.sample(KEY, dpp, shape=9)
        return subsets.indices, jdpp.log_prob(dpp, subsets)

    dpp = PROCESSES[name]()
    expected = answers(dpp)
    assert np.isfinite(expected[1]).all() and expected[1].dtype == np.float32
    for route, travel in (COPIES | {"save": saved}).items():
        for found, wanted in zip(answers(travel(dpp)), expected, strict=True):
            np.testing.assert_array_equal(found, wanted, route)


@pytest.mark.parametrize("name", quick(HARD, "dense"))
def test_a_rebuilt_process_is_right_for_its_leaves_or_asks_for_x64(name):
    dpp = HARD[name]()
    with jax.enable_x64(True):
        leaves = jax.tree.map(lambda x: x.astype(np.promote_types(x.dtype, float)) if x.dtype.kind in "fc" else x, dpp)
    for route, travel in REBUILDS.items():
        try:
            found = jdpp.inclusion_probabilities(travel(dpp))
        except jdpp.InvalidKernelError as error:
            assert "jax_enable_x64" in str(error), route
            continue
        # As float64 leaves these would be invalid by their rounding, or lose their low bits.
        is_rounded = name in ("nonsymmetric", "half precision", "spanning tree", "lazy, far") or "dense" in name
        with jax.enable_x64(not is_rounded):
            np.testing.assert_allclose(found, jdpp.inclusion_probabilities(dpp if is_rounded else leaves), atol=0.02)


@pytest.mark.parametrize("name", quick(HARD, "lazy"))
def test_closing_over_a_process_gives_the_eager_answer(name):
    dpp = HARD[name]()
    subset = jdpp.sample(KEY, dpp)
    found = jax.jit(lambda key, given: (jdpp.sample(key, dpp), jdpp.log_prob(dpp, given), jdpp.log_prob(dpp, subset)))(
        KEY, subset
    )
    assert found[0].to_list() == subset.to_list()
    np.testing.assert_allclose(found[1:], jdpp.log_prob(dpp, subset), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", quick(SAMPLERS, "sequential"))
def test_a_sampler_draws_the_same_after_any_route(name):
    sampler = SAMPLERS[name]()
    expected = jdpp.sample(KEY, sampler, shape=9).to_list()
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(sampler)} <= {1, 4}
    for route, travel in ROUTES.items():
        assert jdpp.sample(KEY, travel(sampler), shape=9).to_list() == expected, route
    assert jax.vmap(jax.jit(jdpp.sample), (0, None))(jax.random.split(KEY, 9), sampler).to_list() == expected


@pytest.mark.slow
@pytest.mark.parametrize("model", ["Gaussian", "BetaGinibre"])
def test_a_continuous_sampler_draws_the_same_after_any_route(model):
    sampler = continuous.prepare(getattr(continuous, model)(20.0, 0.1), continuous.Box(np.zeros(2), np.ones(2)))
    expected = continuous.sample(KEY, sampler).points
    for route, travel in ROUTES.items():
        np.testing.assert_array_equal(continuous.sample(KEY, travel(sampler)).points, expected, route)


def test_a_process_built_inside_jit_from_known_arrays_is_known():
    L, subset = smooth(), list(range(0, 30, 3))
    assert jax.jit(lambda: jdpp.log_prob(fixed(L, 10), subset))() == jdpp.log_prob(fixed(L, 10), subset)


@pytest.mark.slow
def test_one_improbable_subset_beside_a_closed_over_process():
    dpp, subsets = jdpp.LEnsemble(smooth()), np.array([[0, 9, 19, 29], [0, 1, 2, 3]])
    exact = [
        np.linalg.slogdet(smooth()[np.ix_(A, A)])[1] - np.linalg.slogdet(smooth() + np.eye(30))[1] for A in subsets
    ]

    def score(subset):
        return jdpp.log_prob(dpp, subset)

    for program in (jax.vmap(score), jax.jit(jax.vmap(score)), jax.vmap(jax.jit(score))):
        np.testing.assert_allclose(program(subsets), exact, atol=1e-3)


@pytest.mark.slow
def test_a_closed_over_chain_gives_the_eager_samples():
    def run(key):
        return jdpp.gibbs.run(key, HARD["lazy"](), num_samples=3, burn_in=300)

    assert jax.jit(run)(KEY).to_list() == run(KEY).to_list()


def test_processes_stack_whatever_their_values():
    kernels = np.eye(30), smooth(0.02), 1e9 * smooth()
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(jdpp.to_marginal(jdpp.LEnsemble(L)) for L in kernels))
    values = np.linalg.eigvalsh(kernels).clip(0)
    np.testing.assert_allclose(jax.vmap(jdpp.expected_size)(stack), np.sum(values / (1 + values), axis=1), rtol=1e-4)


def test_a_transform_keeps_the_structure_that_a_scan_needs():
    dpp = jdpp.LEnsemble(jdpp.LowRank(F))
    scaled = jax.lax.scan(lambda dpp, size: (jdpp.rescale(dpp, size), None), dpp, jnp.array([2.0, 3.0]))[0]
    assert jdpp.expected_size(scaled) == pytest.approx(3, rel=1e-4)


@pytest.mark.parametrize("kind", quick(["dense", "factor", "lazy"], "factor"))
def test_an_optimiser_steps_a_process_as_it_does_its_float32_twin(kind):
    def stepped(convert):
        matrix = {"dense": lambda: convert(smooth(0.1)), "factor": lambda: jdpp.LowRank(convert(F))}
        dpp = jdpp.LEnsemble(matrix.get(kind, lambda: jdpp.Gram(Gaussian(0.1), convert(X)))())
        optimizer = optax.sgd(1e-3)
        gradient = jax.grad(lambda dpp: -jdpp.log_prob(dpp, [0, 10, 20]))(dpp)
        gradient = jax.tree.map(lambda g: g * np.eye(30) if g.shape == (30, 30) else g, gradient)
        dpp = optax.apply_updates(dpp, jax.tree.map(jnp.negative, optimizer.update(gradient, optimizer.init(dpp))[0]))
        return float(jdpp.log_prob(dpp, [1, 11, 21]))

    assert stepped(np.asarray) == pytest.approx(stepped(jnp.asarray), abs=1e-4)


@pytest.mark.slow
def test_the_digits_of_an_array_that_was_replaced_do_not_count():
    dpp = HARD["dense"]()
    leaves, structure = jax.tree.flatten(dpp)
    other = jax.tree.unflatten(structure, [jnp.asarray(1e-3 * smooth(0.31)), *leaves[1:]])
    with pytest.raises(jdpp.InvalidKernelError, match="numerical rank"):
        jdpp.sample(KEY, other)


def test_an_invalid_process_that_is_closed_over_fails_without_raising():
    dpp = jdpp.LEnsemble(np.diag([1.0, -1.0]))
    verbs = jdpp.validate, jdpp.to_l_ensemble, jdpp.to_extended
    kernels, subset = jax.jit(lambda: ([verb(dpp).L for verb in verbs], jdpp.sample(KEY, dpp)))()
    assert np.isnan(kernels).all() and subset.status == jdpp.Status.INVALID_KERNEL
