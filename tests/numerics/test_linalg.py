import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from jdpp._base import compilation
from jdpp._numerics import linalg, routines
from jdpp._numerics.graded import graded_svd


def gram(a):
    return a @ a.conj().T + jnp.eye(len(a))


PAIRS = {
    "cholesky": (lambda a: linalg.cholesky(gram(a)), lambda a: jnp.linalg.cholesky(gram(a))),
    "qr": (lambda a: jnp.vstack(linalg.qr(a[:, :3])), lambda a: jnp.vstack(jnp.linalg.qr(a[:, :3]))),
    "eigh": (lambda a: abs(linalg.eigh(gram(a))[1]), lambda a: abs(jnp.linalg.eigh(gram(a))[1])),
    "solve": (lambda a: linalg.solve(a, a.T[0]), lambda a: jnp.linalg.solve(a, a.T[0])),
    "inverse": (linalg.inverse, jnp.linalg.inv),
    "slogdet": (lambda a: jnp.stack(linalg.slogdet(a)), lambda a: jnp.stack(jnp.linalg.slogdet(a))),
    "triangular": (
        lambda a: linalg.solve_triangular(a, a.T, lower=True),
        lambda a: jnp.linalg.solve(jnp.tril(a), a.T),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("imaginary", [0, 1j], ids=["real", "complex"])
def test_batched_values_and_gradients_match_jax(name, imaginary):
    parts = np.random.default_rng(0).normal(size=(2, 3, 4, 4))
    batch = parts[0] + imaginary * parts[1]

    def total(function):
        return jax.jit(jax.value_and_grad(lambda a: jnp.sin(jax.vmap(function)(a) / 9).sum().real))(batch)

    for ours, theirs in zip(*map(total, PAIRS[name]), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


def test_independent_batched_solves_finish():
    def program(a, b, c):
        for _ in range(2):
            b, c = linalg.solve_triangular(a, b, lower=True), linalg.solve_triangular(a, c, lower=True)
            b, c = b + c, b - c
        return b

    a = jnp.broadcast_to(jnp.eye(4), (100_000, 4, 4))
    run = jax.jit(jax.vmap(program))
    for _ in range(3):
        np.testing.assert_allclose(run(a, a + 1, a + 2)[-1], 2 * (np.eye(4) + 1))


def test_a_rough_eigendecomposition_is_refined_to_working_precision():
    """As JAX's lowering for TPU leaves it in float64."""
    rng = np.random.default_rng(0)
    Q, values = np.linalg.qr(rng.normal(size=(31, 31)))[0], np.sort(np.r_[np.zeros(5), np.ones(5), rng.normal(size=21)])
    A = (Q * values) @ Q.T
    found, vectors = jax.jit(routines.refined_eigh)(A, values + 1e-6, Q + 1e-3 * rng.normal(size=Q.shape))
    np.testing.assert_allclose(found, values, atol=1e-13)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(31), atol=1e-13)
    np.testing.assert_allclose(A @ vectors, vectors * found[None, :], atol=1e-13)


@pytest.mark.parametrize("rank", [5, 3, 0])
def test_the_lu_for_a_tpu_reproduces_its_matrix(rank):
    A = np.random.default_rng(0).normal(size=(5, 5)) * (np.arange(5) < rank)
    for found, expected in zip(routines.eliminated(A), jax.lax.linalg.lu(A), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)
    text = jax.jit(linalg.inverse).trace(A).lower(lowering_platforms=("tpu",)).as_text()
    assert "LuDecomposition" not in text


@pytest.mark.parametrize(("n", "width", "rank"), [(9, 5, 5), (4, 7, 4), (6, 6, 3), (3, 1, 1), (3, 2, 0)])
def test_the_svd_for_a_tpu(n, width, rank):
    rng = np.random.default_rng(0)
    A = 1e200 * rng.normal(size=(n, rank)) @ (rng.normal(size=(rank, width)) + 1j * rng.normal(size=(rank, width)))
    left, values, right = map(np.asarray, routines.rotated_svd(A))
    np.testing.assert_allclose(values / 1e200, np.linalg.svd(A / 1e200, compute_uv=False), atol=1e-13)
    np.testing.assert_allclose(left * values @ right / 1e200, A / 1e200, atol=1e-13)
    for vectors in (left, right.T):
        np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(len(values)), atol=1e-13)


@pytest.mark.parametrize("on_cpu", [True, False])
@pytest.mark.parametrize(("n", "width", "of_rows", "of_columns"), [(9, 5, 12, 0), (9, 5, 0, 12), (4, 7, 6, 6)])
def test_a_graded_svd_keeps_every_singular_value(n, width, of_rows, of_columns, on_cpu):
    rng = np.random.default_rng(0)
    rows, columns = (rng.permutation(np.logspace(-span, 0, k)) for span, k in ((of_rows, n), (of_columns, width)))
    A = (rows[:, None] * (rng.normal(size=(n, width)) + 1j * rng.normal(size=(n, width))) * columns).astype("c8")
    with compilation.changed(on_cpu=on_cpu):
        left, squares, right = map(np.asarray, jax.jit(graded_svd)(A))
    with mpmath.workdps(60):
        exact = np.array(mpmath.svd_c(mpmath.matrix(A.tolist()), compute_uv=False).tolist(), float).ravel()
    np.testing.assert_allclose(np.sqrt(squares), exact, rtol=2e-5)
    np.testing.assert_allclose(left.conj().T @ left, np.eye(len(exact)), atol=2e-6)
    error = np.abs(left * np.sqrt(squares) @ right.conj().T - A)
    assert np.all(error < 2e-5 * rows[:, None] * columns)
