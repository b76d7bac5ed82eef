"""The nonsymmetric fits recover the law that made their data. The data holds each subset in its exact share."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jdpp
from jdpp import nonsymmetric
from jdpp.learning import fit_coupling, fit_marginal
from tests.nonsymmetric.kernels import assert_close, contraction, law_of, rotation
from tests.reference import all_masks

KEY = jax.random.key(0)
L = (rotation(3) * np.array([1.5, 0.5, 0.1])) @ rotation(3).T


def in_shares(law, count=20_000):
    return np.repeat(all_masks(len(law).bit_length() - 1), np.round(count * law).astype(int), axis=0)


def scaled(log_scale):
    return jdpp.LEnsemble(jnp.exp(log_scale) * L)


@pytest.mark.slow
def test_fit_marginal_recovers_attraction():
    truth = nonsymmetric.from_parity(contraction(4))
    assert (truth.K * truth.K.T).min() < -0.02
    model, history, converged = fit_marginal(KEY, in_shares(law_of(truth)))
    assert converged and not model.hermitian and history[-1] < history[0]
    assert np.linalg.norm(np.eye(4) - 2 * np.asarray(model.K), 2) <= 1 + 1e-12
    assert_close(law_of(model), law_of(truth), 5e-3)


@pytest.mark.slow
def test_fit_marginal_in_float32_keeps_an_unseen_item_possible():
    model = fit_marginal(
        KEY, [[0, 1]] * 30 + [[]] * 30, n=3, dtype=np.float32, optimizer=optax.adam(0.05), max_steps=200
    ).model
    assert model.dtype == np.float32
    law = law_of(model)
    assert 0 < law[4:].sum() < 0.02 and law[0] + law[3] > 0.75


@pytest.mark.slow
def test_fit_coupling_recovers_its_parameters():
    truth = nonsymmetric.attractive_coupling(scaled(0.3), 0.7, reach=1.4, keep=(0.6, 1.0))
    pairs = in_shares(law_of(truth.joint))
    model, history, converged = fit_coupling(scaled, 0.0, pairs[:, :3], pairs[:, 3:])
    assert converged
    assert_close([model.strength, model.reach, *model.keep], [0.7, 1.4, 0.6, 1.0], 0.02)
    assert_close(model.dpp.L, truth.dpp.L, 0.02)
    assert_close(history[-1], -np.mean(np.log(law_of(model.joint))[pairs @ 2 ** np.arange(6)]), 1e-9)


def test_bad_arguments():
    with pytest.raises(ValueError, match="penalty"):
        fit_marginal(KEY, [[0]], penalty=-1)
    with pytest.raises(ValueError, match="pair up"):
        fit_coupling(scaled, 0.0, [[0], [1]], [[0]])
    with pytest.raises(ValueError, match="strength must be"):
        fit_coupling(scaled, 0.0, [0], [0], strength=2.0)
    with pytest.raises(TypeError, match="starting parameters"):
        fit_coupling(scaled, None, [0], [0])
