"""Taylor coefficients, smoothness orders, Wronskians and the refusal of bad profiles."""

import itertools
import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jdpp
from jdpp import flat, kernels
from jdpp.kernels import Radial

pytestmark = pytest.mark.tiny

POINTS = np.random.default_rng(0).normal(size=(12, 2))
ROOT = float(np.sqrt(np.float32(5)))


@pytest.mark.parametrize(
    ("f", "order"),
    [
        (lambda r: jnp.exp(-jnp.abs(r)), 1),
        (lambda r: jnp.exp(-jnp.sqrt(r * r)), 1),
        (lambda r: (1 + r) * jnp.exp(-r), 2),
        (lambda r: (3 + 3 * r + r * r) * jnp.exp(-r), 3),
        (lambda r: (1 + jnp.sqrt(5.0) * r + 5 / 3 * r**2) * jnp.exp(-math.sqrt(5) * r), 3),
        (lambda r: (1 + ROOT * r + 5 / 3 * r**2) * jnp.exp(-ROOT * r), 3),
        (lambda r: jnp.polyval(jnp.array([1, 6, 15, 15]), r) * jnp.exp(-r), 4),
        (lambda r: jnp.maximum(1 - r, 0) ** 4 * (4 * r + 1), 2),
        (lambda r: jax.lax.cond(r < 1, lambda: (1 - r) ** 2, lambda: 0 * r), 1),
        (lambda r: jnp.exp(-r * r) + 1e-30 * jnp.exp(-r), 1),
        (lambda r: jnp.sin(r + jnp.pi / 4) * jnp.exp(-r), 2),
        (kernels.Matern(7.5).profile, 8),
        (lambda r: jnp.exp(-r * r / 3), math.inf),
        (lambda r: 1 / jnp.cosh(r), math.inf),
        (jnp.sinc, math.inf),
        (lambda r: jnp.where(r == 0, 1, 3 * (jnp.sin(r) / r**3 - jnp.cos(r) / r**2)), math.inf),
        (lambda r: jnp.ones(2) @ jnp.exp(-jnp.array([1.0, 0.3]) * r * r) / jax.scipy.special.gamma(2.5), math.inf),
    ],
)
def test_smoothness_order_of_any_function(f, order):
    assert flat.smoothness_order(Radial(f)) == order


@pytest.mark.parametrize(
    "f",
    [
        lambda m, r: m.exp(-r) * m.cos(2 * r + 0.3) / m.sqrt(1 + r),
        lambda m, r: m.tanh(r + 0.5) + m.atan(r) * m.log1p(r) - m.sinh(r) * m.tan(r) + m.expm1(r),
        lambda m, r: (2 + r) ** r + m.asin(r / 2) * m.acos(r / 3) + m.asinh(r) * m.atanh(r / 2),
        lambda m, r: getattr(m, "erf", jax.lax.erf)(r + 0.25) * getattr(m, "erfc", jax.lax.erfc)(r),
    ],
)
def test_taylor_coefficients_match_mpmath(f):
    with mpmath.workdps(40):
        expected = np.array(mpmath.taylor(lambda r: 3 * f(mpmath, r / 2), 0, 12), float)
    found = flat.taylor_coefficients(Radial(lambda r: f(jnp, r), lengthscale=2.0, scale=3.0), 12)
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-20)


@pytest.mark.parametrize(
    ("kernel", "f"),
    [
        (kernels.Gaussian(), None),
        (kernels.Exponential(), None),
        (kernels.Matern(3.5), None),
        (kernels.Matern(math.inf), None),
        (kernels.Cauchy(0.75), lambda r: (1 + r * r) ** -0.75),
    ],
)
def test_closed_forms_agree_with_differentiation(kernel, f):
    twin = Radial(f or kernel.profile)
    assert flat.smoothness_order(kernel) == flat.smoothness_order(twin)
    np.testing.assert_allclose(flat.taylor_coefficients(kernel, 12), flat.taylor_coefficients(twin, 12), rtol=1e-11)


def test_profile_in_either_precision_and_under_jit(dtype):
    kernel = Radial(lambda r: (1 + jnp.sqrt(3.0) * r) * jnp.exp(-jnp.sqrt(3.0) * r))
    found = jax.jit(flat.taylor_coefficients, static_argnums=1)(kernel, 3)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, [1, 0, -1.5, math.sqrt(3)], rtol=1e-6)


def test_wronskian_holds_the_derivatives_of_the_kernel():
    exponents = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]

    def kernel(x0, x1, y0, y1):
        return 2 * (1 + (x0 - y0) ** 2 / 4 + (x1 - y1) ** 2 / 9) ** -0.75

    expected = [
        float(mpmath.diff(kernel, (0,) * 4, a + b)) / math.prod(map(math.factorial, a + b))
        for a, b in itertools.product(exponents, repeat=2)
    ]
    found = flat.wronskian(kernels.Cauchy(0.75, np.array([2.0, 3.0]), 2.0), 2, 2)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-12)
    np.testing.assert_allclose(flat.vandermonde(POINTS, 2), np.prod(POINTS[:, None] ** np.array(exponents), axis=2))
    with pytest.raises(ValueError, match="smoothness order 2"):
        flat.wronskian(kernels.Matern(1.5), 2, 2)


def test_magic_sizes():
    assert flat.magic_sizes(1, 4) == [1, 2, 3, 4]
    assert flat.magic_sizes(3, 35) == [1, 4, 10, 20, 35]


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (Radial(lambda r: jnp.exp(-(r**1.5))), r"not analytic.*r\^1.5"),
        (Radial(lambda r: jnp.exp(-jnp.sqrt(r))), r"not analytic.*r\^0.5"),
        (Radial(lambda r: 1 + r * r * jnp.log(r)), "not analytic.*logarithm"),
        (Radial(lambda r: 1 - jnp.exp(-1 / r)), "not analytic.*singularity"),
        (Radial(lambda r: 1 / r), "not analytic.*pole"),
        (Radial(lambda r: jnp.exp(-r) + 0.1 * (r == 0)), "not analytic.*jumps"),
        (kernels.Matern(1.2), "not analytic.*polyharmonic"),
        (kernels.Matern(2.0), "not analytic.*log r"),
        (Radial(jnp.exp), "not positive definite.*odd term"),
        (Radial(lambda r: -jnp.exp(-r * r)), "not positive definite"),
        (Radial(lambda r: 1 + r * r), "not positive definite"),
        (Radial(lambda r: 1 - r * r), "not positive definite"),
        (Radial(lambda r: jnp.exp(-(r**4))), "not positive definite"),
        (Radial(lambda r: jnp.exp(-(r**3))), "not positive definite"),
        (Radial(jnp.cos), "not positive definite.*dimension 2"),
        (Radial(lambda r: 1.0), "not strictly positive definite"),
        (kernels.Gaussian(scale=0.0), "scale must be positive"),
    ],
)
def test_bad_profiles_are_refused(kernel, cause):
    with pytest.raises(jdpp.InvalidKernelError, match=cause):
        jdpp.flat_limit_expand(kernel, POINTS, size=3)


def test_a_kernel_of_finite_rank_serves_up_to_that_rank():
    wave = Radial(lambda r: jnp.cos(0.3 * r))
    assert jdpp.flat_limit_expand(wave, POINTS[:5, 0], size=2).V.shape == (5, 2)
    with pytest.raises(jdpp.InvalidKernelError, match="degree 2 is singular"):
        jdpp.flat_limit_expand(wave, POINTS[:5, 0], size=3)


def test_an_operation_without_a_rule_is_named():
    with pytest.raises(ValueError, match=r"bessel_i0e.*smoothness="):
        flat.smoothness_order(Radial(jax.scipy.special.i0e))
