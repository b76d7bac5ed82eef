"""Theorems 5.1 and 5.2 against the L-ensemble itself at ε = 1e-20, over all subsets."""

import itertools
import math

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jdpp
from jdpp import flat, flat_limit_expand, kernels
from tests.flat.exact import TinyEpsilon, law_of
from tests.reference import all_masks

pytestmark = pytest.mark.tiny


def mixture(r):
    return jnp.exp(-r * r) + 0.5 / (1 + 3 * r * r)


def matern(degree):
    def f(r):
        z = mpmath.sqrt(2 * degree + 1) * r
        return (1 + z + (degree - 1) * z * z / 3) * mpmath.exp(-z)

    return f


# A kernel, the same in mpmath, and its smoothness order.
KERNELS = {
    "exponential": (kernels.Exponential(2.0, 3.0), lambda r: 3 * mpmath.exp(-r / 2), 1),
    "matern3": (kernels.Matern(1.5), matern(1), 2),
    "matern5": (kernels.Matern(2.5), matern(2), 3),
    "gaussian": (kernels.Gaussian(0.5, 2.0), lambda r: 2 * mpmath.exp(-2 * r * r), math.inf),
    "cauchy": (kernels.Cauchy(0.75), lambda r: (1 + r * r) ** -0.75, math.inf),
    "radial": (kernels.Radial(mixture), lambda r: mpmath.exp(-r * r) + 0.5 / (1 + 3 * r * r), math.inf),
}
ITEMS = {1: 5, 2: 12, 3: 12}


def cloud(d):
    return np.random.default_rng(d).normal(size=(ITEMS[d], d))


def assert_limits(name, points, sizes, powers):
    kernel, f, _ = KERNELS[name]
    truth, floats = TinyEpsilon(f, points), np.array(points, float)
    for size in sizes:
        law = law_of(flat_limit_expand(kernel, floats, size=size))
        assert np.abs(law - truth.of_size(size)).sum() < 1e-8, f"size {size}"
    for power in powers:
        law = law_of(flat_limit_expand(kernel, floats, power=power, alpha=0.7))
        assert np.abs(law - truth.of_power(power, 0.7)).sum() < 1e-8, f"power {power}"


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("d", [pytest.param(1, marks=pytest.mark.slow), 2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_every_case_of_both_theorems(d, name):
    # The last power gives the whole ground set for any kernel; so does 2r for smoothness order r.
    sizes = range(6) if d == 1 else [0, 1, 2, 3, 4, 5, 6, 8, 10, 12]
    finite = KERNELS[name][2] < math.inf
    powers = [*range(6), 9] if d == 1 else [*range(7 if finite else 6), 23]
    assert_limits(name, cloud(d), [*sizes, *([11] if d == 3 and finite else [])], powers)


def test_more_monomials_than_points():
    assert_limits("cauchy", cloud(3), [11], [7, 8])


def test_the_wronskian_matters_between_magic_sizes_only():
    def distance(size):
        laws = [law_of(flat_limit_expand(KERNELS[name][0], cloud(2), size=size)) for name in ("gaussian", "cauchy")]
        return np.abs(laws[0] - laws[1]).sum()

    assert distance(4) > 0.02
    assert distance(6) < 1e-12


def degenerate(shape):
    """Twelve points that lie exactly on the shape; their float64 versions do so up to rounding."""
    with mpmath.workdps(500):
        t = [mpmath.mpf(value) for value in np.linspace(-3, 2.5, 12) + np.sin(np.arange(12)) / 8]
        return {
            "line": [(a / 3 + 1, 2 - a / 7) for a in t],
            "circle": [(1000 + mpmath.cos(a), mpmath.sin(a)) for a in t],
            "parabola": [(a, a * a / 3) for a in t],
            "grid": list(itertools.product([0, 1, 2], [0, 1, 2, 3])),
            "duplicates": cloud(2)[[0, 1, 2, 0, 3, 4, 5, 1, 6, 0, 7, 7]],
            "one point": np.ones((12, 2)),
        }[shape]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "name", "sizes", "powers"),
    [
        ("line", "cauchy", [3], [5]),
        ("line", "matern5", [4], [5]),
        ("circle", "gaussian", [8, 9], []),
        ("circle", "cauchy", [8], [8]),
        ("parabola", "radial", [8], [8]),
        ("grid", "cauchy", [10, 11], []),
        ("duplicates", "cauchy", [5, 7, 8], [4, 7, 30]),
        ("duplicates", "matern3", [8], [3, 4]),
        ("one point", "gaussian", [1], [0, 2]),
    ],
)
def test_degenerate_ground_sets(shape, name, sizes, powers):
    assert_limits(name, degenerate(shape), sizes, powers)


def test_one_length_scale_a_coordinate():
    lengthscale = np.array([0.5, 4.0])
    for name, kernel, power in [
        ("cauchy", kernels.Cauchy(0.75, lengthscale), 4),
        ("matern3", kernels.Matern(1.5, lengthscale), 3),
    ]:
        truth = TinyEpsilon(KERNELS[name][1], cloud(2) / lengthscale[None, :])
        assert np.abs(law_of(flat_limit_expand(kernel, cloud(2), size=5)) - truth.of_size(5)).sum() < 1e-8
        assert np.abs(law_of(flat_limit_expand(kernel, cloud(2), power=power)) - truth.of_power(power)).sum() < 1e-8


@pytest.mark.slow
def test_thin_cloud():
    points, (kernel, f, _) = cloud(2) * [1e-5, 1.0], KERNELS["cauchy"]
    truth = TinyEpsilon(f, points)
    for options, law in [({"size": 9}, truth.of_size(9)), ({"power": 4, "alpha": 1e16}, truth.of_power(4, 1e16))]:
        dpp = flat_limit_expand(kernel, points, **options)
        assert np.abs(np.exp(jdpp.log_prob(dpp, all_masks(12))) - law).sum() < 1e-8


def test_closed_forms_on_a_line():
    x = cloud(1)[:, 0]
    subsets = [np.sort(x[mask]) for mask in all_masks(5)]
    vandermonde = np.array(
        [(len(s) == 3) * np.prod([(a - b) ** 2 for a, b in itertools.combinations(s, 2)]) for s in subsets]
    )
    smooth = flat_limit_expand(kernels.Gaussian(), x, size=3)
    np.testing.assert_allclose(np.exp(jdpp.log_prob(smooth, all_masks(5))), vandermonde / vandermonde.sum(), atol=1e-13)
    # Equation 22 gives the weights themselves: 2^(m - 1) times the m - 1 gaps.
    gaps = np.array([bool(len(s)) * np.prod(2 * np.diff(s)) for s in subsets])
    rough = flat_limit_expand(kernels.Exponential(), x, power=1)
    np.testing.assert_allclose(
        np.exp(jdpp.log_prob(rough, all_masks(5)) + jdpp.log_normalizer(rough)), gaps, atol=1e-12
    )
    np.testing.assert_allclose(law_of(flat.polyharmonic(x, 1)), gaps / gaps.sum(), atol=1e-13)


def test_six_points_on_a_parabola():
    points = cloud(2)
    points[:6, 1] = points[:6, 0] ** 2
    probability = {name: law_of(flat_limit_expand(KERNELS[name][0], points, size=6))[0b111111] for name in KERNELS}
    assert min(probability["exponential"], probability["matern3"]) > 1e-7
    assert max(abs(probability["matern5"]), abs(probability["gaussian"])) < 1e-20


def test_smoothness_overrides_the_kernel():
    def law(kernel, **options):
        return law_of(flat_limit_expand(kernel, cloud(2), **options))

    cusp = kernels.Radial(lambda r: jnp.exp(-(r**1.5)))
    np.testing.assert_allclose(law(cusp, size=5, smoothness=2), law(kernels.Matern(1.5), size=5), atol=1e-12)
    np.testing.assert_allclose(law(cusp, size=6, smoothness=math.inf), law(kernels.Gaussian(), size=6), atol=1e-12)
    with pytest.raises(jdpp.InvalidKernelError, match="term in r\\^3"):
        law(kernels.Gaussian(), power=3, smoothness=2)


def test_results_keep_their_structure():
    def limit(name, **options):
        return flat_limit_expand(KERNELS[name][0], cloud(2), **options)

    assert isinstance(limit("gaussian", size=6), jdpp.Projection)
    assert limit("gaussian", size=5).dpp.L.factor.shape == (12, 3)
    assert isinstance(limit("matern3", size=5).dpp.L, jdpp.Gram)
    whole = limit("exponential", power=2)
    assert isinstance(whole.K, jdpp.Gram)
    assert jdpp.log_prob(whole, np.ones(12, bool)) == 0
