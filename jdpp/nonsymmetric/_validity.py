"""Whether a kernel defines a process (Poinas, section 2). That is co-NP-hard, so there are three answers."""

from typing import Literal, NoReturn

import jax
import numpy as np

from jdpp._base.arguments import as_count
from jdpp._base.checks import enforce
from jdpp._base.pytree import Pytree, static
from jdpp._base.tracing import is_concrete
from jdpp._operations.conversions import validate
from jdpp._processes import LEnsemble, Marginal, Process
from jdpp._subset import Subset
from jdpp.nonsymmetric import _witness
from jdpp.nonsymmetric._arguments import require_dpp
from jdpp.nonsymmetric._candidate import Candidate
from jdpp.nonsymmetric._exhaustive import from_all_subsets
from jdpp.nonsymmetric._sufficient import proof

# The work of an exhaustive check doubles with each item.
MOST_EXHAUSTIVE = 30

_NECESSARY = (
    (_witness.from_items, "the diagonal is out of range"),
    (_witness.from_pairs, "two items have an improper joint probability"),
    (_witness.from_eigenvalues, "an eigenvalue is out of range (propositions 2.5 and 2.6)"),
    (_witness.from_diagonal, "the subset of the unlikely states has an improper probability (proposition 2.12)"),
)
_EXHAUSTIVE = (from_all_subsets, "one of all subsets has an improper probability (theorem 2.1)")
_RANDOM = (_witness.from_draws, "a sequential draw met an improper conditional probability")


class Validity(Pytree):
    """The result of `check_validity`. It has no truth value: compare `answer`.

    Attributes:
        answer: "valid", "invalid" or "unknown".
        reason: the test that decided, with its number in Poinas's paper.
        witness: if invalid, a subset whose probability (for an L-ensemble, det L_S) is negative or complex.
    """

    answer: Literal["valid", "invalid", "unknown"] = static()
    reason: str = static()
    witness: Subset | None = None

    def __bool__(self) -> NoReturn:
        raise TypeError("Validity has three answers, so it has no truth value. Test `.answer == 'valid'`.")


def check_validity(dpp: Process, *, max_exhaustive: int = 20) -> Validity:
    """Prove that a kernel defines a process, or find a subset that shows it does not, or say that neither worked.

    The sufficient and necessary tests of Poinas, section 2, cost O(n³), or O(n r²) for low rank. If they leave it
    open, up to `max_exhaustive` items (at most 30) all subsets decide, in O(2ⁿ). Above that a few random draws may
    still find a witness. A kernel within rounding of a valid one, relative to its norm, is valid.

    This runs on the host in double precision, so it needs concrete values.

    Args:
        dpp: a process of varying size.
        max_exhaustive: the largest n at which all subsets are tried.

    Returns:
        The answer, its reason and any witness.

    Raises:
        TypeError: under `jit`, `vmap` or `grad`.
        ValueError: for a fixed size, or `max_exhaustive` above 30.

    >>> import jdpp
    >>> validity = jdpp.nonsymmetric.check_validity(jdpp.LEnsemble([[1, 2], [3, 1]], hermitian=False))
    >>> validity.answer, validity.witness.to_list()
    ('invalid', [0, 1])
    """
    require_dpp(dpp, "check_validity")
    if as_count(max_exhaustive, "max_exhaustive") > MOST_EXHAUSTIVE:
        raise ValueError(
            f"max_exhaustive must be at most {MOST_EXHAUSTIVE}, not {max_exhaustive}: time doubles with it."
        )
    if not is_concrete(dpp):
        raise TypeError("check_validity searches in Python, so it cannot run under jit, vmap or grad.")
    with jax.core.eval_context():
        if not isinstance(dpp, LEnsemble | Marginal):
            validate(dpp)
            return Validity("valid", "the kernel is Hermitian with its eigenvalues in range (proposition 1.2)")
        dpp = dpp.explicit()
        enforce(dpp.light_checks())
        return _decide(Candidate.of(dpp), dpp.n <= max_exhaustive)


def _decide(candidate: Candidate, exhaustive: bool) -> Validity:
    if reason := proof(candidate):
        return Validity("valid", reason)
    # A search may run into a singular block, and verification then rejects what it found.
    with np.errstate(all="ignore"):
        for search, reason in (*_NECESSARY, _EXHAUSTIVE if exhaustive else _RANDOM):
            for mask in search(candidate):
                if candidate.refuted_by(mask):
                    return Validity("invalid", reason, Subset.from_lists(np.flatnonzero(mask), candidate.n))
    if exhaustive:
        return Validity("valid", "no subset has an improper probability (theorem 2.1)")
    return Validity("unknown", f"no test applies, and {candidate.n} items are more than max_exhaustive")
