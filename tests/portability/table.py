"""Every public numerical function, with arguments for it. A row is (name, function of one pytree, its argument)."""

import jax
import jax.numpy as jnp
import numpy as np

import jdpp
from jdpp import continuous, ensembles, estimation, flat, gibbs, graphs, learning, nonsymmetric
from jdpp._base.tracing import compiled
from jdpp._numerics import linalg
from tests import zoo

NONSYMMETRIC = ["nonsymmetric L", "nonsymmetric K", "nonsymmetric low-rank L", "fixed nonsymmetric L"]
PROCESSES = zoo.ALL + NONSYMMETRIC
HERMITIAN = zoo.ALL
VARYING = [name for name in PROCESSES if not name.startswith("fixed")]
HOLDS_L = ["dense L", "low-rank L", "L with a core", "lazy L", "complex L"]
DENSE_REAL = ["dense L", "nonsymmetric L", "nonsymmetric K"]


def process(name, dtype):
    if name not in NONSYMMETRIC:
        return zoo.process(name, dtype)[0]
    A = np.random.default_rng(0).normal(size=(zoo.N, zoo.N)).astype(dtype)
    L = A @ A.T / 6 + A - A.T
    if name == "nonsymmetric K":
        return jdpp.Marginal(np.linalg.solve(np.eye(zoo.N, dtype=dtype) + L, L), hermitian=False)
    dpp = jdpp.LEnsemble(jdpp.LowRank(A[:, :4], L[:4, :4]) if "low-rank" in name else L, hermitian=False)
    return jdpp.FixedSize(dpp, 3) if name.startswith("fixed") else dpp


def key():
    return jax.random.key(0)


def sampling(method):
    return lambda dpp: jdpp.sample(key(), dpp, shape=(2,), method=method)


def pair_of(dpp):
    return nonsymmetric.independent_coupling(dpp)


# name: (function of a process, the processes that it supports)
VERBS = {
    "validate": (jdpp.validate, PROCESSES),
    "to_marginal": (jdpp.to_marginal, VARYING),
    "to_l_ensemble": (jdpp.to_l_ensemble, [*HOLDS_L, "fixed dense L", *NONSYMMETRIC]),
    "to_extended": (jdpp.to_extended, HERMITIAN),
    "to_spectral": (lambda dpp: jdpp.log_prob(jdpp.to_spectral(dpp), [0, 2, 5]), HERMITIAN),
    "log_prob": (lambda dpp: jdpp.log_prob(dpp, [0, 2, 5]), PROCESSES),
    "log_weight": (lambda dpp: jdpp.log_weight(dpp, [0, 2, 5]), PROCESSES),
    "reweight": (
        lambda dpp: jdpp.log_prob(jdpp.reweight(dpp, np.arange(6, dtype="f4") / 3), [0, 2, 5]),
        [*HOLDS_L, "fixed dense L", "extended", "nonsymmetric L"],
    ),
    "log_normalizer": (jdpp.log_normalizer, PROCESSES),
    "log_marginal": (lambda dpp: jdpp.log_marginal(dpp, [1], [3]), PROCESSES),
    "inclusion_probabilities": (jdpp.inclusion_probabilities, PROCESSES),
    "pair_inclusion_probabilities": (jdpp.pair_inclusion_probabilities, PROCESSES),
    "repulsion_index": (jdpp.repulsion_index, PROCESSES),
    "size_distribution": (jdpp.size_distribution, PROCESSES),
    "expected_size": (jdpp.expected_size, PROCESSES),
    "size_variance": (jdpp.size_variance, PROCESSES),
    "generating_function": (lambda dpp: jdpp.generating_function(dpp, 0.5), PROCESSES),
    "rescale": (lambda dpp: jdpp.rescale(dpp, 2.5), [name for name in VARYING if name != "projection"]),
    "condition": (lambda dpp: jdpp.condition(dpp, [1], [3]), PROCESSES),
    "complement": (lambda dpp: jdpp.log_prob(jdpp.complement(dpp), [1, 3, 4]), PROCESSES),
    "restrict": (lambda dpp: jdpp.restrict(dpp, [4, 0]), VARYING),
    "thin": (lambda dpp: jdpp.thin(dpp, 0.5), VARYING),
    "dominating_probabilities": (jdpp.dominating_probabilities, zoo.VARYING),
    "dominating_size_bound": (jdpp.dominating_size_bound, HOLDS_L),
    "as_dense": (lambda dpp: jdpp.as_dense(dpp.L), HOLDS_L),
    "low_rank_approximation": (lambda dpp: jdpp.low_rank_approximation(dpp.L, max_rank=3)[0], HOLDS_L),
    "truncated_spectrum": (lambda dpp: jdpp.truncated_spectrum(key(), dpp, 2)[1], [*HOLDS_L, "extended"]),
    "prepare": (lambda dpp: jdpp.sample(key(), jdpp.prepare(dpp)), PROCESSES),
    "sample": (sampling("auto"), PROCESSES),
    "sample by rejection": (sampling("rejection"), HERMITIAN),
    "sample by domination": (sampling("rejection"), ["nonsymmetric low-rank L"]),
    "sample by thinning": (sampling("thinning"), zoo.VARYING),
    "sample sequentially": (sampling("sequential"), VARYING),
    "greedy_map": (lambda dpp: jdpp.greedy_map(dpp, 3, refine=True), PROCESSES),
    "greedy_order": (lambda dpp: jdpp.greedy_order(dpp, 3).gains, PROCESSES),
    "gibbs.init": (lambda dpp: gibbs.init(key(), dpp).subset, PROCESSES),
    "gibbs.step": (lambda dpp: gibbs.step(key(), dpp, gibbs.init(key(), dpp))[0].subset, PROCESSES),
    "gibbs.run": (lambda dpp: gibbs.run(key(), dpp, num_samples=2, num_chains=2), PROCESSES),
    "gibbs.rhat": (lambda dpp: gibbs.rhat(dpp, [[[0, 2, 5], [0, 1, 2]] * 2]), ["dense L", "fixed extended"]),
    "flat.conditional_density": (
        lambda dpp: flat.conditional_density(dpp, [0, 2]),
        ["fixed dense L", "fixed extended"],
    ),
    "learning.next_item_scores": (lambda dpp: learning.next_item_scores(dpp, [0, 2]), [*HOLDS_L, *DENSE_REAL[1:]]),
    "learning.mean_percentile_rank": (lambda dpp: learning.mean_percentile_rank(dpp, [[0, 2], [1, 3]]), DENSE_REAL),
    "learning.auc": (lambda dpp: learning.auc(key(), dpp, [[0, 2], [1, 3]]), DENSE_REAL),
    "nonsymmetric.to_parity": (nonsymmetric.to_parity, VARYING),
    "nonsymmetric.parity_probabilities": (lambda dpp: nonsymmetric.parity_probabilities(dpp, [0, 2]), VARYING),
    "nonsymmetric.expected_product": (lambda dpp: nonsymmetric.expected_product(dpp, jnp.full(6, 0.5)), VARYING),
    "nonsymmetric.factorial_moment": (lambda dpp: nonsymmetric.factorial_moment(dpp, 2), VARYING),
    "nonsymmetric.flip": (lambda dpp: nonsymmetric.flip(dpp, 0.2), VARYING),
    "nonsymmetric.particle_hole": (lambda dpp: nonsymmetric.particle_hole(dpp, [1]), VARYING),
    "nonsymmetric.principal_pivot": (lambda dpp: nonsymmetric.principal_pivot(dpp, [1]), DENSE_REAL),
    "nonsymmetric.shrink": (lambda dpp: nonsymmetric.shrink(dpp, 0.2), VARYING),
    "nonsymmetric.draw_orthogonal": (lambda dpp: nonsymmetric.draw_orthogonal(key(), dpp), DENSE_REAL),
    "nonsymmetric.independent_coupling": (pair_of, VARYING),
    "nonsymmetric.projection_coupling": (nonsymmetric.projection_coupling, ["dense L", "low-rank L"]),
    "nonsymmetric.shared_coupling": (lambda dpp: nonsymmetric.shared_coupling(dpp, 1.0), DENSE_REAL),
    "nonsymmetric.attractive_coupling": (lambda dpp: nonsymmetric.attractive_coupling(dpp, 0.5), ["dense L", "lazy L"]),
    "nonsymmetric.spectral_coupling": (
        lambda dpp: nonsymmetric.spectral_coupling(dpp, *jnp.full((2, 6), 0.01)),
        ["dense L"],
    ),
    "nonsymmetric.cross_covariance": (lambda dpp: nonsymmetric.cross_covariance(pair_of(dpp)), DENSE_REAL),
    "nonsymmetric.sample_pair": (lambda dpp: nonsymmetric.sample_pair(key(), pair_of(dpp)), DENSE_REAL),
    "nonsymmetric.log_prob_pair": (lambda dpp: nonsymmetric.log_prob_pair(pair_of(dpp), [0], [1]), DENSE_REAL),
    "nonsymmetric.given_first": (lambda dpp: nonsymmetric.given_first(pair_of(dpp), [0]), DENSE_REAL),
    "nonsymmetric.conditional_inclusion": (
        lambda dpp: nonsymmetric.conditional_inclusion(pair_of(dpp), [0]),
        DENSE_REAL,
    ),
    "estimation.weights": (lambda dpp: estimation.weights(dpp, [0, 2, 5]), PROCESSES),
    "estimation.total": (lambda dpp: estimation.total(dpp, [0, 2, 5], np.arange(6, dtype="f4")), PROCESSES),
    "estimation.standard_error": (
        lambda dpp: estimation.standard_error(dpp, [0, 2, 5], np.arange(3, dtype="f4")),
        PROCESSES,
    ),
    "estimation.variance": (lambda dpp: estimation.variance(dpp, np.arange(6, dtype="f4")), PROCESSES),
}

GAUSSIAN, MATERN = jdpp.kernels.Gaussian, lambda: jdpp.kernels.Matern(1.5)
EDGES = np.array([[0, 1], [1, 2], [2, 3], [3, 0], [0, 2], [1, 3]])


def scored(dpp):
    return jdpp.log_prob(dpp, [0, 2, 3, 5])


def finite_rank(x):
    """Its constructor needs known values, so the traced ones go in as leaves."""
    with jax.core.eval_context():
        landmarks = np.random.default_rng(0).uniform(size=(6, 2)).astype(x.dtype)
        model = continuous.FiniteRank(unit_square(x), 0.4, landmarks, np.cos(9 * landmarks))
    return jax.tree.map(lambda leaf: leaf + 0 * x[0, 0] if leaf.dtype == x.dtype else leaf, model)


def stationary(x):
    return continuous.Gaussian(10 + x[0, 0], 0.1)


def unit_square(x):
    with jax.core.eval_context():
        return continuous.Box(np.zeros(2, x.dtype), np.ones(2, x.dtype))


def in_type_of(x, function):
    """For what takes no array, and so has JAX's default type."""
    with jax.enable_x64(x.dtype == np.float64):
        return function()


@compiled()
def frame(x):
    return linalg.qr(x)[0]


def laplacian(x):
    weights = x[:, :1] * x[:, 0][None, :]
    return jnp.diag(weights.sum(1)) - weights


# name: function of six points in the unit square
OF_POINTS = {
    "volume_sampling": lambda x: scored(jdpp.volume_sampling(x, 4)),
    "flat_limit_expand at an epsilon": lambda x: scored(jdpp.flat_limit_expand(GAUSSIAN(), x, size=4, epsilon=x[0, 0])),
    "flat_limit_expand": lambda x: scored(jdpp.flat_limit_expand(GAUSSIAN(), x, size=4)),
    "flat_limit_expand by power": lambda x: scored(jdpp.flat_limit_expand(MATERN(), x, power=3)),
    "select": lambda x: jdpp.select(x, 4, scores=x[:, 0], include=[1]),
    "select by a kernel, in a window": lambda x: jdpp.select(x, 4, kernel=GAUSSIAN(), window=3),
    "select by rules": lambda x: jdpp.select(
        x, 4, max_similarity=x[0, 0], groups=x[:, 0] > 0.5, max_per_group=2, return_gains=True
    ),
    "summarize": lambda x: jdpp.summarize(x, 3, targets=x[:2] / 2),
    "flat.polyharmonic": lambda x: scored(flat.polyharmonic(x, 3.0, expected_size=4.0)),
    "flat.polynomial_ensemble": lambda x: jdpp.log_prob(flat.polynomial_ensemble(x, 1), [0, 1, 2]),
    "flat.orthonormal_basis": lambda x: flat.orthonormal_basis(x, 1),
    "flat.vandermonde": lambda x: flat.vandermonde(x, 2),
    "flat.pencil_limit": lambda x: scored(flat.pencil_limit(jnp.eye(6, dtype=x.dtype), x, size=4)),
    "flat.interpolate": lambda x: flat.interpolate(x, jnp.sin(x[:, 0]))(x / 2),
    "flat.taylor_coefficients": lambda x: flat.taylor_coefficients(GAUSSIAN(x[0, 0], x[0, 1]), 4),
    "flat.wronskian": lambda x: flat.wronskian(GAUSSIAN(x[0, 0], x[0, 1]), 2, 1),
    "graphs.spanning_tree": lambda x: jdpp.log_prob(graphs.spanning_tree(EDGES, 4, x[:, 0]), [0, 1, 2]),
    "graphs.sample_tree": lambda x: graphs.sample_tree(key(), EDGES, 4, x[:, 0], shape=2),
    "graphs.sample_forest_roots": lambda x: graphs.sample_forest_roots(key(), EDGES, 4, x[0, 0]),
    "graphs.forest_roots": lambda x: scored(graphs.forest_roots(laplacian(x), x[0, 0])),
    "nonsymmetric.cayley": lambda x: nonsymmetric.cayley(x[:2]),
    "nonsymmetric.from_parity": lambda x: nonsymmetric.from_parity(x[:2] / 2),
    "nonsymmetric.companion_l_ensemble": lambda x: nonsymmetric.companion_l_ensemble(x[:, 0]),
    "nonsymmetric.companion_marginal": lambda x: nonsymmetric.companion_marginal(x[:, 0]),
    "nonsymmetric.rank_one": lambda x: nonsymmetric.rank_one(x[:, 0], x[:, 1] / 6),
    "nonsymmetric.perturbed_uniform": lambda x: nonsymmetric.perturbed_uniform(x[:, 0], x[:, 1] / 6),
    "nonsymmetric.sample_perturbed_uniform": lambda x: nonsymmetric.sample_perturbed_uniform(
        key(), x[:, 0], x[:, 1] / 6
    ),
    "nonsymmetric.orthogonal": lambda x: nonsymmetric.orthogonal(frame(x), x[0, :1]),
    "nonsymmetric.sample_two_projections": lambda x: nonsymmetric.sample_two_projections(key(), frame(x), x[0, 0]),
    "nonsymmetric.even_subsets": lambda x: nonsymmetric.even_subsets(4, x.dtype),
    "nonsymmetric.odd_subsets": lambda x: nonsymmetric.odd_subsets(4, x.dtype),
    "estimation.design": lambda x: (
        estimation.total(dpp := estimation.design(x[:, 0], x), jdpp.sample(key(), dpp), x) + estimation.variance(dpp, x)
    ),
    "estimation.proportional": lambda x: estimation.proportional(x[:, 0], 1, strata=x[:, 1] > 0.5),
    "estimation.design in strata": lambda x: estimation.standard_error(
        estimation.design(x[:, 0], strata=x[:, 1] > 0.5), [0, 2, 5], x[:3]
    ),
    "ensembles.hermite": lambda x: ensembles.hermite(key(), 4, x[0, 0], shape=2),
    "ensembles.laguerre": lambda x: ensembles.laguerre(key(), 4, a=x[0, 0]),
    "ensembles.jacobi": lambda x: ensembles.jacobi(key(), 4, x[0, 0], b=x[0, 1]),
    "ensembles.circular": lambda x: ensembles.circular(key(), 4, x[0, 0]),
    "ensembles.ginibre": lambda x: in_type_of(x, lambda: ensembles.ginibre(key(), 40)),
    "continuous.integrate": lambda x: continuous.integrate(
        key(), lambda y: x[0] * y, in_type_of(x, lambda: continuous.JacobiEnsemble(3, 2)), method="ermakov_zolotukhin"
    ),
    "continuous.log_prob": lambda x: continuous.log_prob(finite_rank(x), x[:2]),
    "continuous.log_prob, stationary": lambda x: continuous.log_prob(
        stationary(x), x, unit_square(x), num_frequencies=32
    ),
    "continuous.log_prob, inhomogeneous": lambda x: continuous.log_prob(
        continuous.Inhomogeneous(stationary(x), unit_square(x), x[0]), x, num_frequencies=64
    ),
    "continuous.log_prob, Ginibre": lambda x: continuous.log_prob(
        continuous.BetaGinibre(1 + x[0, 0], x[0, 1]), x, unit_square(x), num_functions=64
    ),
    "continuous.k_function": lambda x: continuous.k_function(x, unit_square(x), x[0]),
    "continuous.pair_correlation": lambda x: continuous.pair_correlation(x, unit_square(x), x[0]),
    "continuous.envelope_test": lambda x: (
        continuous.envelope_test(
            key(), continuous.BetaGinibre(1 + x[0, 0], x[0, 1]), x, unit_square(x), draws=19, num_functions=64
        ).p_value
    ),
    "continuous.prepare": lambda x: continuous.sample(key(), continuous.prepare(finite_rank(x), max_size=4)).size,
    "continuous.sample": lambda x: continuous.sample(key(), stationary(x), unit_square(x), max_size=48).size,
    "continuous.fredholm_estimate": lambda x: continuous.fredholm_estimate(key(), finite_rank(x), 20),
    "continuous.correlation_estimate": lambda x: continuous.correlation_estimate(key(), finite_rank(x), 20)(x, x),
}

# Their results are discrete, or decided by discrete choices. docs/jit.md lists them.
WITHOUT_GRADIENT = {
    "gibbs.rhat",
    "truncated_spectrum",
    "greedy_order",
    "learning.mean_percentile_rank",
    "learning.auc",
    "nonsymmetric.draw_orthogonal",
}

# They run on the host, on concrete values. docs/jit.md lists them.
NOT_TRACEABLE = {
    "graphs.edge_list",
    "dense_limit",
    "load",
    "save",
    "read_baskets",
    "read_points",
    "flat.magic_sizes",
    "flat.smoothness_order",
    "nonsymmetric.check_validity",
    "continuous.as_window",
    "continuous.polyharmonic",
    "continuous.points_needed",
}

# tests/learning runs them under `jit` and `vmap`.
FITS = {"learning.standard_errors", *(f"learning.{name}" for name in learning.__all__ if name.startswith("fit"))}


def row(name, kind, dtype):
    """The function of one cell of the table, and its argument."""
    if kind == "points":
        return OF_POINTS[name], jnp.asarray(np.random.default_rng(0).uniform(0.1, 0.9, size=(6, 2)), dtype)
    return VERBS[name][0], process(kind, dtype)


def rows():
    return {name: kinds for name, (_, kinds) in VERBS.items()} | {name: ["points"] for name in OF_POINTS}


def one_cell_a_row():
    return [(name, kinds[5 * number % len(kinds)]) for number, (name, kinds) in enumerate(rows().items())]


def inexact_leaves(tree):
    return [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.inexact)]


def with_gradient(function):
    def total(argument):
        result = function(argument)
        return sum((jnp.sum(jnp.real(leaf)) for leaf in inexact_leaves(result)), jnp.zeros((), jnp.float32)), result

    return lambda argument: jax.grad(total, has_aux=True)(argument)[::-1]
