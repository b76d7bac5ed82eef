import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jdpp._numerics import linalg, routines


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
