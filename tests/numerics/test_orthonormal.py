import jax
import numpy as np
import pytest

from jdpp._base.precision import Precision
from jdpp._numerics.eigen import factor_eigen

pytestmark = pytest.mark.tiny


@pytest.mark.parametrize("share_of_digits", [0, 0.4, 0.75])
@pytest.mark.parametrize("rank", [8, 5])
def test_factor_spectrum_resolves_what_the_gram_matrix_cannot(share_of_digits, rank, dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    left, right = np.linalg.qr(rng.normal(size=(300, 8)))[0], np.linalg.qr(rng.normal(size=(8, 8)))[0]
    singular_values = np.pad(np.geomspace(1, float(eps) ** share_of_digits, rank), (0, 8 - rank))
    eigen = jax.jit(factor_eigen)(((left * singular_values) @ right).astype(dtype), 0.0, Precision())
    assert np.count_nonzero(eigen.values) == rank
    np.testing.assert_allclose(np.sqrt(eigen.values), singular_values, atol=20 * eps)
    vectors = np.asarray(eigen.vectors[:, :rank], float)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(rank), atol=1e3 * eps)
