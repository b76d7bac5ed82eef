"""Nonsymmetric DPPs and attractive couplings, after Poinas, On determinantal point processes with nonsymmetric kernels.

The processes are `jdpp.Marginal` and `jdpp.LEnsemble` with `hermitian=False`, and work like any other.
"""

from jdpp.nonsymmetric._attractive import AttractiveCoupling, attractive_coupling, spectral_coupling
from jdpp.nonsymmetric._coupling import (
    Coupling,
    conditional_inclusion,
    cross_covariance,
    given_first,
    log_prob_pair,
    sample_pair,
)
from jdpp.nonsymmetric._families import independent_coupling, projection_coupling, shared_coupling
from jdpp.nonsymmetric._named import (
    companion_l_ensemble,
    companion_marginal,
    even_subsets,
    odd_subsets,
    perturbed_uniform,
    rank_one,
    sample_perturbed_uniform,
)
from jdpp.nonsymmetric._orthogonal import draw_orthogonal, orthogonal, sample_two_projections
from jdpp.nonsymmetric._parity import (
    cayley,
    expected_product,
    factorial_moment,
    from_parity,
    parity_probabilities,
    to_parity,
)
from jdpp.nonsymmetric._transforms import flip, particle_hole, principal_pivot, shrink
from jdpp.nonsymmetric._validity import Validity, check_validity

__all__ = [
    "AttractiveCoupling",
    "Coupling",
    "Validity",
    "attractive_coupling",
    "cayley",
    "check_validity",
    "companion_l_ensemble",
    "companion_marginal",
    "conditional_inclusion",
    "cross_covariance",
    "draw_orthogonal",
    "even_subsets",
    "expected_product",
    "factorial_moment",
    "flip",
    "from_parity",
    "given_first",
    "independent_coupling",
    "log_prob_pair",
    "odd_subsets",
    "orthogonal",
    "parity_probabilities",
    "particle_hole",
    "perturbed_uniform",
    "principal_pivot",
    "projection_coupling",
    "rank_one",
    "sample_pair",
    "sample_perturbed_uniform",
    "sample_two_projections",
    "shared_coupling",
    "shrink",
    "spectral_coupling",
    "to_parity",
]
