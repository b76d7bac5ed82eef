"""Record the current format: `python -m tests.storage.pin` writes its schema and a file with every saveable type.

Run it after adding a type or raising the version. It never touches the files of an older version, and it changes a
type that is already recorded only with --unreleased, which is for a version that no user has yet.
"""

import dataclasses
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jdpp
from jdpp import continuous, flat, kernels, nonsymmetric
from jdpp._matrices import Dense
from jdpp._storage import schema

FOLDER = Path(__file__).parent / "versions"
PLACES = np.array([[0.2, 0.3], [0.25, 0.2]])


def current_schema():
    """For each name its fields, with a star on the static ones."""

    def fields(kind):
        if issubclass(kind, tuple):
            return sorted(kind._fields)
        return sorted(
            field.name + "*" * field.metadata.get("static", False)
            for field in dataclasses.fields(kind)
            if field.name in schema.fields_of(kind)
        )

    return {name: fields(kind) for name, kind in sorted(schema.TYPES.items())}


def plain_values():
    return {
        "scalars": (None, True, -(2**70), 0.1, -np.inf, 1 - 2j, "crème", np.float32(0.1)),
        "arrays": [np.arange(6).astype(dtype).reshape(2, 3).T for dtype in sorted(schema.DTYPES - {"bfloat16"})],
        "jax": [jnp.asarray(0.1), jnp.array([0.1, np.nan]), jnp.zeros((0, 2), jnp.float32), jax.random.key(7)],
        (1, "key"): {2: np.array(["a", "bc"])},
    }


def with_remainders(F):
    with jax.enable_x64(False):
        return jdpp.Extended(jdpp.Gram(kernels.Gaussian(*np.ones(2, np.float32)), 1.7e9 + F), 1e-50 * F[:, 0])


def objects():
    rng = np.random.default_rng(0)
    F, x, key = rng.normal(size=(4, 2)), rng.uniform(size=(4, 2)), jax.random.key(0)
    lazy = jdpp.LEnsemble(jdpp.Gram(kernels.Matern(1.5, 0.4), x, weights=[1.0, 2.0, 0.5, 1.0]))
    skew = jdpp.LEnsemble(jdpp.LowRank(F, [[1.0, 1.0], [-1.0, 0.0]]), hermitian=False)
    marginal = jdpp.to_marginal(jdpp.LEnsemble(F @ F.T))
    polygon = continuous.Polygon([[0, 0], [1, 0], [1, 1], [0.5, 0.7], [0, 1]])
    finite_rank = continuous.FiniteRank(continuous.Box([0, 0], [1, 1]), 0.3, x, F)
    return {
        "conditioned": jdpp.condition(lazy, include=[1]),
        "fit": jdpp.learning.Fit(skew, jnp.array([2.0, 1.5]), True),
        "marginal": marginal,
        "fixed": jdpp.FixedSize(jdpp.to_spectral(marginal), 1),
        "reweighted": jdpp.reweight(jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(F)), 2), [90.0, 0.0, 1.0, -2.0]),
        "combined": kernels.Gaussian(0.3) * kernels.Exponential(0.5) + 0.1,
        "projection": jdpp.Projection(F * (1 + 2j)),
        "polyharmonic": flat.polyharmonic(x, 1.0, gamma=1.0),
        "flat limit": jdpp.flat_limit_expand(kernels.Gaussian(), x, size=2),
        "whole ground set": jdpp.flat_limit_expand(kernels.Exponential(), x, power=3),
        "half precision": jdpp.LEnsemble((F @ F.T).astype(np.float16)),
        "bfloat16": jdpp.Marginal(jnp.eye(2, dtype=jnp.bfloat16) / 3, atol=1e-4),
        "ridge": jdpp.Ridge(jdpp.LowRank(F), x[:, 0]),
        "remainders": with_remainders(F),
        "dense": Dense(jnp.eye(2)),
        "gaussian": kernels.Gaussian([0.3, 0.6], 2.0),
        "exponential": kernels.Exponential(0.3),
        "cauchy": kernels.Cauchy(2.0, 0.3),
        "matern": kernels.Matern(2.5, 0.3),
        "baskets": jdpp.Baskets(jdpp.Subset.from_lists([[0, 2], []], 3), ("a", "b", "c")),
        "greedy": jdpp.greedy_order(lazy, 2),
        "interpolant": flat.interpolate(x, F[:, 0]),
        "design": jdpp.estimation.design([0.2, 0.7, 0.6, 0.5], x),
        "polygon": polygon,
        "strata": jdpp.estimation.design([0.2, 0.7, 0.8, 0.5], x, strata=[0, 1, 0, 1]),
        "mapped model": continuous.Inhomogeneous(
            continuous.Gaussian(10.0, 0.1),
            continuous.Polygon(polygon.vertices, [[[0.22, 0.1], [0.4, 0.1], [0.22, 0.25]]]),
            1.0,
            continuous.Raster(F, continuous.Box([0, 0], [1, 1])),
        ),
        "pattern": continuous.Pattern.from_lists([x, x[:1]], 2),
        "gaussian model": continuous.Gaussian(10.0, 0.1),
        "matern model": continuous.Matern(10.0, 0.03, 2.5),
        "cauchy model": continuous.Cauchy(10.0, 0.1, 1.0),
        "spline model": continuous.SplineSpectrum([0.5, 0.0, -1.0, -3.0], 4.0),
        "jacobi ensemble": continuous.JacobiEnsemble(5, 2, a=(0.5, -0.5)),
        "bessel model": continuous.Bessel(10.0, 0.1, 1.0),
        "power exponential model": continuous.PowerExponential(10.0, 0.3, 3.0),
        "ginibre model": continuous.BetaGinibre(10.0, 0.5),
        "inhomogeneous model": continuous.Inhomogeneous(continuous.Gaussian(10.0, 0.1), polygon, [1.0, -0.5]),
        "envelope": continuous.Envelope(jnp.asarray(0.5), jnp.ones(1), *jnp.ones((4, 2, 1))),
        "finite rank": finite_rank,
        "rough finite rank": continuous.FiniteRank(finite_rank.window, 0.3, x, F, kernel=kernels.Exponential()),
        "extended model": continuous.polyharmonic(continuous.Box(0, 1), 3, size=4),
        "estimate": continuous.correlation_estimate(key, finite_rank, 20),
        "coupling": nonsymmetric.independent_coupling(marginal),
        "attractive": nonsymmetric.attractive_coupling(marginal, 0.5),
        "validity": nonsymmetric.check_validity(jdpp.Marginal([[0.1, 1.0], [0.9, 0.1]], hermitian=False)),
    }


def _at_places(function):
    return jax.jit(lambda obj: function(obj)(*PLACES))


# Results that were computed when the file was written: they show that the fields still mean the same.
PROBES = {
    "conditioned": lambda dpp: jdpp.as_dense(dpp.L),
    "remainders": lambda dpp: np.concatenate(
        [dpp.L.float64_values("points").ravel() - 1.7e9, 1e50 * dpp.float64_values("V")[:, 0]]
    ),
    "ridge": jdpp.as_dense,
    "bfloat16": jdpp.expected_size,
    "fit": lambda fit: jdpp.log_prob(fit.model, [0, 3]),
    "fixed": lambda dpp: jdpp.log_prob(dpp, [2]),
    "reweighted": lambda dpp: jdpp.log_prob(dpp, [[0, 2], [1, 2]]),
    "design": lambda dpp: jdpp.log_prob(dpp, [1, 2]),
    "strata": lambda dpp: jdpp.log_prob(dpp, [1, 2]),
    "extended model": lambda model: model.log_prob([0.1, 0.3, 0.6, 0.8]),
    "rough finite rank": lambda model: model.intensity(PLACES),
    "mapped model": lambda model: model.intensity(PLACES),
    "jacobi ensemble": _at_places(lambda model: model.correlation_kernel),
    **dict.fromkeys(
        ["bessel model", "power exponential model", "ginibre model", "inhomogeneous model"],
        _at_places(lambda model: model.correlation_kernel),
    ),
    "baskets": lambda baskets: baskets.subsets.mask,
    "interpolant": lambda spline: spline(PLACES),
    "polygon": lambda window: window.contains(np.array([[0.5, 0.6], [0.5, 0.8]])),
    **dict.fromkeys(["gaussian", "exponential", "cauchy", "matern", "combined"], _at_places(lambda kernel: kernel)),
    **dict.fromkeys(
        ["gaussian model", "matern model", "cauchy model", "spline model", "finite rank", "estimate"],
        _at_places(lambda model: getattr(model, "correlation_kernel", model)),
    ),
}


def main():
    jax.config.update("jax_enable_x64", True)
    record, current = FOLDER / f"{schema.VERSION}.json", current_schema()
    recorded = json.loads(record.read_text()) if record.exists() else {}
    changed = [name for name in recorded if recorded[name] != current.get(name)]
    if changed and "--unreleased" not in sys.argv:
        sys.exit(f"{changed} changed. Raise VERSION in jdpp/_storage/schema.py and add a migration.")
    saved = objects()
    results = {name: np.asarray(probe(saved[name])) for name, probe in PROBES.items()}
    FOLDER.mkdir(exist_ok=True)
    jdpp.save(record.with_suffix(".jdpp"), {"plain": plain_values(), "objects": saved, "results": results})
    lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(fields)}" for name, fields in current.items())
    record.write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    main()
