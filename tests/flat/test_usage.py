"""Flat limits under jit, vmap and grad, in both precisions, sampled, saved, and with bad arguments."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp
from jdpp import flat, flat_limit_expand, kernels
from tests.flat.exact import law_of
from tests.reference import all_masks, assert_follows

pytestmark = pytest.mark.tiny

CLOUDS = np.random.default_rng(0).normal(size=(2, 7, 2))
LINE = np.outer(np.arange(7.0), [1, 2])


def limits(kernel, points):
    return [
        flat_limit_expand(kernel, points, size=4),
        flat_limit_expand(kernels.Matern(1.5), points, power=3, alpha=2.0),
        flat_limit_expand(kernels.Exponential(), points, power=2),
    ]


@pytest.fixture(scope="module")
def laws():
    with jax.enable_x64(True):
        return [[law_of(dpp) for dpp in limits(kernels.Cauchy(0.75), points)] for points in CLOUDS]


def test_jit_and_vmap_over_points(dtype, laws):
    clouds = jnp.asarray(np.concatenate([CLOUDS, LINE[None]]), dtype)
    stacks = jax.jit(jax.vmap(limits, (None, 0)))(kernels.Cauchy(0.75), clouds)
    assert all(leaf.dtype == dtype for leaf in jax.tree.leaves(stacks))
    for lane, expected in enumerate(laws):
        for stack, law in zip(stacks, expected, strict=True):
            found = law_of(jax.tree.map(lambda leaf, lane=lane: leaf[lane], stack))
            np.testing.assert_allclose(found, law, atol=1e-5 if dtype == np.float32 else 1e-12)
    # Collinear points need other shapes, so they must not get the law of these.
    assert np.isnan(stacks[0].dpp.V[2]).all() and np.isnan(stacks[1].V[2]).all()


def test_known_degenerate_points_work_inside_jit():
    kernel = kernels.Gaussian()
    inside = jax.jit(lambda: flat_limit_expand(kernel, LINE, size=3))()
    np.testing.assert_allclose(law_of(inside), law_of(flat.polynomial_ensemble(np.arange(7.0), 2)), atol=1e-13)


@pytest.mark.slow
def test_float32_lowers_for_accelerators_without_float64():
    kernel = kernels.Radial(lambda r: 1 / (1 + r * r), np.float32(1), np.float32(1))
    traced = jax.jit(lambda x: flat_limit_expand(kernel, x, size=4, alpha=np.float32(1))).trace(np.float32(CLOUDS[0]))
    text = traced.lower(lowering_platforms=("tpu",)).as_text()
    assert "callback" not in text and not re.search(r"f64\[\d", str(traced.jaxpr))
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)


@pytest.mark.slow
def test_gradient_in_points_and_kernel():
    @jax.jit
    def log_probability(step):
        kernel = kernels.Cauchy(0.75 + step, jnp.array([1.0, 2.0]) + step)
        return jdpp.log_prob(flat_limit_expand(kernel, CLOUDS[0] + step * CLOUDS[1], power=4), [0, 2, 3, 6])

    both = jax.jit(jax.value_and_grad(log_probability))
    np.testing.assert_allclose(both(0.0)[1], (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6, rtol=1e-6)


@pytest.mark.exactness
@pytest.mark.slow
def test_samples_follow_the_limit(laws):
    dpp = flat_limit_expand(kernels.Cauchy(0.75), CLOUDS[0], size=4)
    assert_follows(jdpp.sample(jax.random.key(0), dpp, shape=20_000), laws[0][0])
    np.testing.assert_allclose(np.exp(jdpp.log_prob(dpp, all_masks(7))), laws[0][0], atol=1e-13)


def test_limits_can_be_saved(tmp_path):
    for dpp in limits(kernels.Radial(lambda r: 1 / (1 + r * r)), CLOUDS[0]):
        jdpp.save(tmp_path / "limit.npz", dpp)
        np.testing.assert_array_equal(law_of(jdpp.load(tmp_path / "limit.npz")), law_of(dpp))


@pytest.mark.parametrize(
    ("changes", "error", "cause"),
    [
        ({"size": None}, ValueError, "exactly one of size"),
        ({"power": 1}, ValueError, "exactly one of size"),
        ({"size": 8}, jdpp.InvalidKernelError, "number of points, 7"),
        ({"size": 2.5}, TypeError, "size must be an integer"),
        ({"size": None, "power": -1}, ValueError, "at least 0"),
        ({"alpha": 0.0}, jdpp.InvalidKernelError, "alpha must be positive"),
        ({"smoothness": 0}, ValueError, "at least 1"),
        ({"points": CLOUDS}, ValueError, "jax.vmap"),
        ({"points": np.where(LINE == 4, np.nan, LINE)}, jdpp.InvalidKernelError, r"NaN at \[2, 1\]"),
        ({"kernel": jnp.dot}, TypeError, "Radial"),
        ({"kernel": kernels.Gaussian(np.ones(3))}, ValueError, "one per coordinate"),
    ],
)
def test_bad_arguments(changes, error, cause):
    with pytest.raises(error, match=cause):
        flat_limit_expand(**{"kernel": kernels.Gaussian(), "points": CLOUDS[0], "size": 3, **changes})
