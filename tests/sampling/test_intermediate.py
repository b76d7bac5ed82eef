"""method="intermediate": its two samplers against enumeration, with sketches so poor that rejection matters."""

import jax
import numpy as np
import pytest
from scipy import stats

import jdpp
from jdpp._sampling.intermediate import leverage_proposal, nystrom_proposal
from jdpp._sampling.intermediate.leverage_proposal import LeverageProposal
from jdpp._sampling.intermediate.nystrom_proposal import NystromProposal
from tests.isolated import run_python
from tests.reference import assert_follows, extended_law, given_size, l_ensemble_law

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
X, Z = RNG.uniform(size=(6, 2)), RNG.normal(size=(6, 6)) + 1j * RNG.normal(size=(6, 6))
DISTANCES, QUALITIES = np.linalg.norm(X[:, None] - X[None], axis=-1), np.linspace(0.6, 1.4, 6)


def small(name, dtype=np.float64):
    """A process on six items, and its law. The prefix "fixed " gives size 3."""
    if name.startswith("fixed "):
        dpp, law = small(name.removeprefix("fixed "), dtype)
        return jdpp.FixedSize(dpp, 3), given_size(law, 3)
    if name == "ridge":
        gram = jdpp.Gram(jdpp.kernels.Gaussian(1.5), X.astype(dtype), weights=QUALITIES.astype(dtype))
        L = np.exp(-(DISTANCES**2) / 4.5) * np.outer(QUALITIES, QUALITIES) + 0.01 * np.eye(6)
        return jdpp.LEnsemble(jdpp.Ridge(gram, 0.01)), l_ensemble_law(L)
    if name == "complex":
        L = (Z * 0.2 ** np.arange(6)) @ Z.conj().T / 4
        return jdpp.LEnsemble(L), l_ensemble_law(L)
    L, V = -0.5 * DISTANCES, np.ones((6, 1))
    return jdpp.Extended(L.astype(dtype), V.astype(dtype)), extended_law(L, V)


def poorly_prepared(kind, dpp, monkeypatch):
    monkeypatch.setattr("jdpp._sketching.pilot.MOST_LANDMARKS", 2 if kind is NystromProposal else 1)
    monkeypatch.setattr(
        "jdpp._sampling.intermediate.planning.CORRECTED_LOG_TRIES", 5 if kind is NystromProposal else -1
    )
    monkeypatch.setattr("jdpp._sampling.intermediate.nystrom_proposal.LARGEST_CORRECTED_TAIL", 0.3)
    sampler = jdpp.prepare(dpp, method="intermediate")
    assert type(sampler) is kind
    return sampler


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.exactness
@pytest.mark.parametrize(
    ("kind", "name", "dtype"),
    [
        (NystromProposal, "fixed extended", np.float32),
        slow(NystromProposal, "complex", np.float64),
        (LeverageProposal, "fixed ridge", np.float32),
        slow(LeverageProposal, "extended", np.float64),
    ],
    indirect=["dtype"],
)
@pytest.mark.slow
def test_the_law_is_exact_with_a_poor_sketch(kind, name, dtype, monkeypatch):
    dpp, law = small(name, dtype)
    models, log_tries = [], nystrom_proposal.log_tries
    monkeypatch.setattr(nystrom_proposal, "log_tries", lambda model: models.append(model) or log_tries(model))
    sampler = poorly_prepared(kind, dpp, monkeypatch)
    draw = jax.jit(lambda sampler: jdpp.sample(KEY, sampler, shape=16_000))
    assert_follows(draw(sampler), law)
    accepted = np.mean(np.asarray(draw(sampler.limited_to(1)).status) == jdpp.Status.OK)
    # The correction's figure may be too low by exp(δ), which is near 1 for any sketch but one this poor.
    most = np.exp(models[-1].spectrum.tail) if kind is NystromProposal else 1.25
    assert accepted < 0.85 and 0.8 < 1 / (accepted * sampler.expected_tries) < most


FAULTS = {
    "ratio": (NystromProposal, NystromProposal, "_ratio", lambda f, *a: (f(*a)[0] ** 0.7, f(*a)[1])),
    "acceptance": (
        LeverageProposal,
        leverage_proposal,
        "_propose",
        lambda f, *a: (lambda s, p, bad: (s, p**0.25, bad))(*f(*a)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_slightly_wrong_sampler_is_caught(fault, monkeypatch):
    kind, owner, name, change = FAULTS[fault]
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: change(original, *arguments))
    dpp, law = small("fixed extended")
    jax.clear_caches()
    with pytest.raises(AssertionError, match="chi-square"):
        assert_follows(jdpp.sample(KEY, poorly_prepared(kind, dpp, monkeypatch), shape=16_000), law)
    jax.clear_caches()


def log_determinants(L, subsets):
    return np.array([np.linalg.slogdet(L[np.ix_(items, items)])[1] for items in subsets.to_list()])


@pytest.mark.slow
def test_log_determinants_follow_those_of_the_eigenvector_sampler():
    points = np.random.default_rng(0).normal(size=(2000, 2))
    gram = jdpp.Gram(jdpp.kernels.Matern(1.5, 2.0), points)
    dpp, L = jdpp.FixedSize(jdpp.LEnsemble(gram), 8), np.asarray(jdpp.as_dense(gram))
    exact = log_determinants(L, jdpp.sample(KEY, dpp, shape=4000, method="rejection"))
    corrected = jdpp.prepare(dpp, method="intermediate")
    # No factor fits within this limit.
    with jdpp.dense_limit(1000):
        subsampled = jdpp.prepare(dpp)
    assert (type(corrected), type(subsampled)) == (NystromProposal, LeverageProposal)
    for sampler in (corrected, subsampled):
        assert stats.ks_2samp(exact, log_determinants(L, jdpp.sample(KEY, sampler, shape=1000))).pvalue > 1e-3


@pytest.mark.slow
def test_a_smooth_kernel_beyond_the_limit_in_float32_under_jit():
    """Float32 cannot resolve it. Three places are shared by nearly all items, so the samples miss the other three."""
    with jax.enable_x64(False):
        owners = np.concatenate([np.arange(6), np.random.default_rng(0).integers(3, size=99_994)])
        sampler = jdpp.prepare(jdpp.FixedSize(jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(30.0), X[owners])), 4))
        keys = jax.random.split(KEY, 5000)
        subsets = jax.jit(jax.vmap(jdpp.sample, (0, None)))(keys, sampler)
    roots = np.sqrt(np.bincount(owners))
    law = given_size(l_ensemble_law(np.exp(-(DISTANCES**2) / 1800) * np.outer(roots, roots)), 4)
    assert sampler.method == "intermediate" and sampler._low_bits is not None
    assert_follows(np.any(owners[np.asarray(subsets)][:, :, None] == np.arange(6), axis=1), law)


@pytest.mark.slow
def test_rescaling_beyond_the_limit(monkeypatch):
    monkeypatch.setattr("jdpp._sketching.coreset.CORESET_ITEMS", (1024, 1024))
    places = np.random.default_rng(0).uniform(size=(500, 2))
    points = np.tile(places, (60, 1))
    dpp = jdpp.flat.polyharmonic(points, 1.0, expected_size=30)
    # Copies of a point act as one point of their total weight.
    L = 60 * np.asarray(dpp.L.block(np.arange(500), np.arange(500)))
    values = np.linalg.eigvalsh(L - L.mean(0) - L.mean(1)[:, None] + L.mean())
    assert 1 + np.sum(values / (1 + values)) == pytest.approx(30, rel=0.01)
    with pytest.raises(jdpp.LimitError, match="FixedSize"):
        jdpp.rescale(dpp, 2000)


def beyond(kernel, size, n=30_000):
    dpp = jdpp.LEnsemble(jdpp.Gram(kernel, np.random.default_rng(0).uniform(size=(n, 2))))
    return dpp if size is None else jdpp.FixedSize(dpp, size)


def box(distance):
    return 1.0 * (distance < 0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "size", "error", "message"),
    [
        (jdpp.kernels.Exponential(0.01), 300, jdpp.LimitError, "method='block'"),
        (jdpp.kernels.Exponential(0.01), None, jdpp.LimitError, "method='block'"),
        (jdpp.kernels.Gaussian(100.0), 16, jdpp.PrecisionError, "numerical rank"),
        (jdpp.kernels.Radial(box), 16, jdpp.InvalidKernelError, "not positive semi-definite"),
    ],
)
def test_refusals_name_the_cause_without_the_matrix(kernel, size, error, message, monkeypatch):
    monkeypatch.setattr("jdpp._sketching.pilot.MOST_LANDMARKS", 128)
    with pytest.raises(error, match=message):
        jdpp.prepare(beyond(kernel, size))


@pytest.mark.tiny
@pytest.mark.parametrize("kind", [NystromProposal, slow(LeverageProposal)])
@pytest.mark.slow
def test_a_draw_that_proves_the_kernel_indefinite_fails(kind, monkeypatch):
    """The kernel changes after the set-up, which stands for entries that the set-up never read."""
    L = small("complex")[0].L.real
    sampler = poorly_prepared(kind, jdpp.FixedSize(jdpp.LEnsemble(L), 3), monkeypatch)
    spoiled = jax.tree.map(lambda leaf: leaf.at[4, 5].add(3).at[5, 4].add(3) if leaf.shape == (6, 6) else leaf, sampler)
    with pytest.raises(jdpp.InvalidKernelError, match=r"outside \[0, 1\]"):
        jdpp.sample(KEY, spoiled, shape=40)
    # A draw depends on its key alone, and not on the lane that serves it.
    assert (
        jdpp.sample(KEY, sampler, shape=40)[33].to_list()
        == jdpp.sample(jax.random.split(KEY, 40)[33], sampler).to_list()
    )


@pytest.mark.tiny
def test_what_it_cannot_serve():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda L: jdpp.prepare(jdpp.LEnsemble(L), method="intermediate"))(np.eye(3))
    with pytest.raises(ValueError, match="Hermitian LEnsemble"):
        jdpp.prepare(jdpp.Marginal(np.eye(3) / 2), method="intermediate")
    with pytest.raises(jdpp.InvalidKernelError, match="at least 2 items"):
        jdpp.prepare(jdpp.FixedSize(jdpp.Extended(np.eye(6), X), 1), method="intermediate")


SHARDED_ITEMS = """
import jax, numpy as np, jdpp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
points = np.random.default_rng(0).uniform(size=(64, 2))
meshes = Mesh(jax.devices(), ("items",)), jax.make_mesh((2,), ("items",))
results = []
for x in (points, *(jax.device_put(points, NamedSharding(mesh, PartitionSpec("items"))) for mesh in meshes)):
    dpp = jdpp.FixedSize(jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Exponential(), x)), 3)
    results.append(jdpp.sample(jax.random.key(0), dpp, shape=4, method="intermediate").to_list())
    print(results[-1] == results[0], flush=True)
"""


@pytest.mark.slow
def test_sharded_items_give_the_same_draws():
    assert run_python("-c", SHARDED_ITEMS, devices=2).split() == ["True"] * 3
