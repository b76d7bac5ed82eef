import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

from jdpp import InvalidKernelError, ensembles
from jdpp.ensembles import _ginibre, _sturm
from tests.continuous.reference import assert_mean

KEY = jax.random.key(0)
N, DRAWS, BETAS = 5, 10_000, (0.3, 2.0, 7.0)


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.exactness
def test_hermite_has_the_exact_moments():
    for beta in BETAS:
        x = np.asarray(ensembles.hermite(KEY, N, beta, shape=DRAWS), float)
        # By scaling, Σx² is χ²; the fourth moment follows by parts.
        freedom = N + beta * N * (N - 1) / 2
        assert stats.kstest((x**2).sum(1), stats.chi2(freedom).cdf).pvalue > 1e-4
        assert_mean((x**4).sum(1), (3 + beta * (N - 1.5)) * freedom + beta * N / 2)
        assert np.all(np.diff(x) >= 0)


@pytest.mark.slow
@pytest.mark.exactness
def test_laguerre_and_jacobi_have_the_moments_of_selberg_and_aomoto():
    for beta, a, b in zip(BETAS, (0.2, 1.0, 30.0), (0.4, 3.0, 1.0), strict=True):
        steps = beta * np.arange(N)[::-1] / 2
        x = np.asarray(ensembles.laguerre(KEY, N, beta, a=a, shape=DRAWS), float)
        assert stats.kstest(x.sum(1), stats.gamma((a + 2 * steps).sum()).cdf).pvalue > 1e-4
        # The logarithm feels the smallest point, however tiny.
        assert_mean(np.log(x).sum(1), sum(stats.loggamma.mean(a + steps)))
        x = np.asarray(ensembles.jacobi(KEY, N, beta, a=a, b=b, shape=DRAWS), float)
        pairs = (x.sum(1) ** 2 - (x**2).sum(1)) / (N * (N - 1))
        products = np.cumprod((a + steps) / (a + b + steps + steps[0]))
        assert_mean(1e3 * np.stack([x.mean(1), pairs, x.prod(1) / products[-1]], 1), 1e3 * np.append(products[:2], 1))


@pytest.mark.slow
@pytest.mark.exactness
def test_circular_has_the_exact_moments():
    for beta in BETAS:
        z = np.asarray(ensembles.circular(KEY, N, beta, shape=DRAWS), complex)
        assert_mean(abs(z.sum(1)) ** 2, N / (1 + beta * (N - 1) / 2))
        assert stats.kstest(np.angle(z.prod(1)), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-4
        traces = (z[:, :, None] ** np.arange(1, 8)).sum(1)
        assert_mean(np.hstack([traces.real, traces.imag]), 0)
        if beta == 2:
            assert_mean(abs(traces) ** 2, np.minimum(np.arange(1, 8), N))


@pytest.mark.slow
@pytest.mark.exactness
def test_ginibre_has_kostlans_moduli_and_a_normal_trace():
    z = np.asarray(ensembles.ginibre(KEY, N, shape=DRAWS), complex)
    assert (
        stats.kstest(abs(z[:, -1]) ** 2, lambda x: stats.gamma.cdf(x[:, None], 1 + np.arange(N)).prod(1)).pvalue > 1e-4
    )
    assert (
        stats.kstest(abs(z[:, 0]) ** 2, lambda x: 1 - stats.gamma.sf(x[:, None], 1 + np.arange(N)).prod(1)).pvalue
        > 1e-4
    )
    assert stats.kstest(z.sum(1).imag, stats.norm(0, (N / 2) ** 0.5).cdf).pvalue > 1e-4


def semicircle(x):
    return stats.semicircular.cdf(x, scale=2)


LIMITS = {
    "hermite": lambda n: semicircle(ensembles.hermite(KEY, n, 4.0) / (2 * n) ** 0.5),
    "laguerre": lambda n: 2 * semicircle(np.sqrt(ensembles.laguerre(KEY, n, 4.0) / (2 * n))) - 1,
    "jacobi": lambda n: stats.arcsine.cdf(ensembles.jacobi(KEY, n, 4.0)),
    "circular": lambda n: np.angle(ensembles.circular(KEY, n, 4.0)) / (2 * np.pi) + 0.5,
    "ginibre": lambda n: np.minimum(abs(np.asarray(ensembles.ginibre(KEY, n))) ** 2 / n, 1),
}


@pytest.mark.slow
@pytest.mark.tiny
@pytest.mark.parametrize("name", LIMITS)
def test_limit_laws(name):
    # Independent points would stray by about 0.06.
    assert np.abs(LIMITS[name](200) - (np.arange(200) + 0.5) / 200).max() < (0.05 if name == "ginibre" else 0.015)


@pytest.mark.tiny
def test_the_roots_are_those_of_lapack(dtype):
    random = np.random.default_rng(0)
    # Wilkinson's matrix has pairs that agree to every digit.
    for diagonal, links in [
        (random.normal(size=41), random.gamma(0.3, size=41)),
        (abs(np.arange(41.0) - 20), np.ones(41)),
    ]:
        with jax.enable_x64(dtype is np.float64):
            found = tridiagonal_roots(diagonal.astype(dtype), links.astype(dtype))
        expected = linalg.eigvalsh_tridiagonal(diagonal, links[:-1] ** 0.5)
        np.testing.assert_allclose(found, expected, rtol=0, atol=100 * np.finfo(dtype).eps)


@jax.jit
def tridiagonal_roots(diagonal, links):
    bound = jnp.full((), 24, diagonal.dtype)
    return _sturm.roots(
        _sturm.Tridiagonal(diagonal, links, False, lambda x: (x, x)).sweep, 41, -bound, bound, bound / 4
    )


@pytest.mark.tiny
def test_the_roots_of_a_hessenberg_matrix_are_those_of_lapack():
    random = np.random.default_rng(0)
    columns, below = np.tril(random.normal(size=(71, 71, 2)) @ [1, 1j]) / 2**0.5, random.gamma(np.arange(1, 72)) ** 0.5
    found = jax.jit(lambda *parts: _ginibre.polynomial_roots(_ginibre.characteristic_polynomial(*parts)))(
        columns, below
    )
    expected = np.linalg.eigvals(columns.T + np.diag(below[:-1], -1))
    assert abs(np.asarray(found)[:, None] - expected).min(0).max() < 1e-4


@pytest.mark.slow
@pytest.mark.tiny
def test_a_batch_equals_its_single_draws_and_bad_input_is_named():
    batch = ensembles.hermite(KEY, 1, 1, shape=(2,))
    draw = jax.vmap(lambda key, beta: ensembles.hermite(key, 1, beta))
    mapped = draw(jax.random.split(KEY, 2), jnp.array([1.0, -1.0]))
    assert np.allclose(mapped[0], batch[0]) and np.isnan(mapped[1])
    with pytest.raises(InvalidKernelError, match="beta must be positive and finite, not 0"):
        ensembles.hermite(KEY, 1, 0, shape=(2,))
    with pytest.raises(ValueError, match="size must be at least 1"):
        ensembles.ginibre(KEY, 0)
    with pytest.raises(ValueError, match="a must be one real number"):
        ensembles.laguerre(KEY, 3, a=[1, 2])


@pytest.mark.slow
@pytest.mark.tiny
def test_extreme_parameters_give_sorted_points():
    for beta, a, b in [(1e-4, 1e-3, 1e-3), (1e6, 1e-3, 1e6), (0.1, 1e5, 0.05)]:
        points = np.asarray(ensembles.jacobi(KEY, N, beta, a=a, b=b, shape=20))
        assert np.all(np.diff(points, prepend=0, append=1) >= -1e-6)
