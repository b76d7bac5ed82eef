"""Maximum likelihood for determinantal processes. Every fit returns a `Fit(model, history, converged)`."""

from jdpp.learning._continuous.inhomogeneous import fit_inhomogeneous
from jdpp.learning._continuous.nonparametric import fit_continuous
from jdpp.learning._continuous.stationary import fit_stationary
from jdpp.learning._continuous.uncertainty import standard_errors
from jdpp.learning._finite.general import fit
from jdpp.learning._finite.low_rank import fit_low_rank
from jdpp.learning._finite.picard import fit_picard
from jdpp.learning._finite.prediction import auc, mean_percentile_rank, next_item_scores
from jdpp.learning._fit import DivergenceError, Fit
from jdpp.learning._nonsymmetric.coupling import fit_coupling
from jdpp.learning._nonsymmetric.marginal import fit_marginal

__all__ = [
    "DivergenceError",
    "Fit",
    "auc",
    "fit",
    "fit_continuous",
    "fit_coupling",
    "fit_inhomogeneous",
    "fit_low_rank",
    "fit_marginal",
    "fit_picard",
    "fit_stationary",
    "mean_percentile_rank",
    "next_item_scores",
    "standard_errors",
]
