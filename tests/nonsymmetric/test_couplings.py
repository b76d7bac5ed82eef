"""Couplings of three items against enumeration of all pairs. A joint law is indexed [second, first]."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp
from jdpp import nonsymmetric
from tests.nonsymmetric.kernels import assert_close, law_of, rotation, signed_law
from tests.reference import all_masks, assert_follows

MASKS = all_masks(3)
VALUES = np.array([0.55, 0.3, 0.1])
K = (rotation(3) * VALUES) @ rotation(3).T
DPP = jdpp.Marginal(K)
LAW = signed_law(K)


def joint_law(coupling):
    law = law_of(coupling.joint).reshape(8, 8)
    assert np.real(law).min() > -1e-12 and abs(law.imag).max() < 1e-12
    return np.real(law)


def covariance(law):
    return MASKS.T @ law.T @ MASKS - np.outer(law.sum(0) @ MASKS, law.sum(1) @ MASKS)


def test_independent():
    other = nonsymmetric.even_subsets(3)
    coupling = nonsymmetric.independent_coupling(DPP, other)
    assert_close(joint_law(coupling), np.outer(law_of(other), LAW))
    assert_close(coupling.second.K, other.K)
    assert not coupling.joint.hermitian
    with pytest.raises(ValueError, match="same items"):
        nonsymmetric.independent_coupling(DPP, nonsymmetric.even_subsets(2))


def test_projection_coupling():
    law = joint_law(nonsymmetric.projection_coupling(DPP))
    assert_close(law.sum(0), LAW)
    assert_close(law.sum(1), LAW[::-1])
    assert_close(law[np.add.outer(MASKS.sum(1), MASKS.sum(1)) == 3].sum(), 1)


@pytest.mark.parametrize("p", [[0.2, 1.0, 0.6], [0.0, 0.0, 0.0], [1.0, 1.0, 1.0]])
def test_proposition_4_1_and_corollaries_4_2_and_4_3(p):
    p, base = np.array(p), K * 0.9
    both, either = MASKS[:, None] & MASKS[None], MASKS[:, None] | MASKS[None]
    union = signed_law((2 - p)[:, None] * base)[either @ [1, 2, 4]]
    shares = np.where(both, p / (2 - p), np.where(either, (1 - p) / (2 - p), 1)).prod(-1)
    assert_close(joint_law(nonsymmetric.shared_coupling(jdpp.Marginal(base), p)), union * shares)


def test_a_split_needs_room_for_the_union():
    with pytest.raises(jdpp.InvalidKernelError, match=r"union has the eigenvalue 1\.1"):
        nonsymmetric.shared_coupling(DPP, np.zeros(3))


@pytest.mark.slow
def test_proposition_4_4_on_the_edge_of_condition_4_3():
    room = 2 * VALUES * (1 - VALUES)
    nu = np.array([0, 0.1, np.sqrt(room[2] / 2)])
    mu = (room + nu) / (1 + 2 * nu)
    coupling = nonsymmetric.spectral_coupling(DPP, mu, nu)
    law = joint_law(coupling)
    assert_close([law.sum(0), law.sum(1)], [LAW, LAW])
    assert_close(covariance(law), ((rotation(3) * mu) @ rotation(3).T) * ((rotation(3) * nu) @ rotation(3).T))
    assert_close(np.linalg.svd(np.eye(6) - 2 * np.asarray(coupling.joint.K))[1][:3], 1)
    with pytest.raises(jdpp.InvalidKernelError, match=r"mu\[1\].*too large for the eigenvalue 0\.3"):
        nonsymmetric.spectral_coupling(DPP, mu * [1, 1.001, 1], nu)


def test_attractive_coupling_is_valid_throughout_its_range():
    rng = np.random.default_rng(0)
    for seed in range(30):
        values = rng.choice([0, 1, 0.5, 1e-9, *rng.uniform(size=3)], 3)
        base = (rotation(3, seed) * values) @ rotation(3, seed).T
        strength, reach, keep = rng.choice([0, 1, 0.4]), rng.choice([1, 1.5, 4]), rng.choice([0, 0.3, 1], 2)
        coupling = nonsymmetric.attractive_coupling(jdpp.Marginal(base), strength, reach=reach, keep=keep)
        law = joint_law(coupling)
        assert_close([law.sum(0), law.sum(1)], [signed_law(share * base) for share in keep])
        assert_close(nonsymmetric.cross_covariance(coupling), covariance(law))
        assert covariance(law).min() > -1e-12


def test_strength_is_the_correlation_of_the_sizes(dtype):
    coupling = nonsymmetric.attractive_coupling(jdpp.Marginal(K.astype(dtype)), 0.7)
    assert coupling.joint.dtype == dtype
    assert_close(covariance(joint_law(coupling)).sum(), 0.7 * VALUES @ (1 - VALUES), 1e-6)


def test_reach_multiplies_the_range():
    x = np.arange(80.0)
    dpp = jdpp.Marginal(0.005 * np.exp(-(np.subtract.outer(x, x) ** 2) / 18))

    def spread(reach):
        joint = np.asarray(nonsymmetric.attractive_coupling(dpp, reach=reach).joint.K)
        return np.sqrt(np.average((x - 40) ** 2, weights=joint[40, 80:] ** 2))

    assert spread(2.5) / spread(1.0) == pytest.approx(2.5, rel=0.02)


@pytest.mark.slow
def test_low_rank_and_complex_kernels():
    factor = (rotation(3) * np.sqrt(VALUES))[:, :2] * np.exp(1j * np.arange(3))[:, None]
    coupling = nonsymmetric.attractive_coupling(jdpp.Marginal(jdpp.LowRank(factor)), 0.7, reach=1.2)
    dense = nonsymmetric.attractive_coupling(
        jdpp.Marginal((rotation(3) * VALUES * [1, 1, 0]) @ rotation(3).T), 0.7, reach=1.2
    )
    assert coupling.joint.K.factor.shape == (6, 4)
    law = joint_law(coupling)
    assert_close(law, joint_law(dense))
    assert_close(nonsymmetric.conditional_inclusion(coupling, [1]), law[:, 2] @ MASKS / law[:, 2].sum())


def test_gradient_at_repeated_eigenvalues():
    direction = rotation(3, 5) + rotation(3, 5).T

    @jax.jit
    @jax.value_and_grad
    def summary(step):
        dpp = jdpp.Marginal(np.diag([0.6, 0.2, 0.2]) + step * direction)
        return jnp.sum(nonsymmetric.attractive_coupling(dpp, 0.5 + step, reach=1.5 - step).joint.K * rotation(6))

    assert_close(summary(0.0)[1], (summary(1e-6)[0] - summary(-1e-6)[0]) / 2e-6, 1e-8)


@pytest.mark.slow
def test_pairs_are_drawn_scored_and_conditioned():
    coupling = nonsymmetric.attractive_coupling(DPP, 0.8, keep=(1.0, 0.7))
    law = joint_law(coupling)
    first, second = nonsymmetric.sample_pair(jax.random.key(0), coupling, shape=40_000)
    assert_follows(np.hstack([first.mask, second.mask]), law.ravel())
    assert_close(np.exp(nonsymmetric.log_prob_pair(coupling, MASKS[None], MASKS[:, None])), law)
    heat = jax.vmap(nonsymmetric.conditional_inclusion, (None, 0))(coupling, MASKS)
    assert_close(heat, law.T @ MASKS / LAW[:, None])


def test_bad_arguments():
    for options in ({"strength": 1.5}, {"reach": 0.5}, {"keep": (1.0, np.nan)}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} must be finite and lie in"):
            nonsymmetric.attractive_coupling(DPP, **options)
    with pytest.raises(jdpp.InvalidKernelError, match="above 1"):
        nonsymmetric.attractive_coupling(jdpp.Marginal(2 * K))
    with pytest.raises(ValueError, match="hermitian=False"):
        nonsymmetric.attractive_coupling(nonsymmetric.even_subsets(3))
    with pytest.raises(ValueError, match="two copies"):
        nonsymmetric.Coupling(DPP)
    with pytest.raises(TypeError, match="Expected a coupling"):
        nonsymmetric.cross_covariance(DPP)
