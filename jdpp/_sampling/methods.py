"""The table of exact methods, and how "auto" chooses among them: from static facts, or from concrete values."""

from jax import Array

from jdpp._base import tuning
from jdpp._base.dispatch import dispatch
from jdpp._base.errors import InvalidKernelError, LimitError, Status
from jdpp._base.limit import dense_fits
from jdpp._base.tracing import compiled, eagerly_if_concrete, round_up
from jdpp._processes import Process
from jdpp._sampling.eigenvectors.chain_rule import ChainRule
from jdpp._sampling.eigenvectors.rejection import Rejection
from jdpp._sampling.intermediate.leverage_proposal import eigen_cost
from jdpp._sampling.intermediate.planning import Intermediate, plan
from jdpp._sampling.no_eigenvectors.candidate_walk import CandidateWalk
from jdpp._sampling.no_eigenvectors.pivotal import Pivotal
from jdpp._sampling.no_eigenvectors.sequential import Sequential
from jdpp._sampling.no_eigenvectors.thinning import Thinning
from jdpp._sampling.nonsymmetric.hermitian_proposal import HermitianProposal
from jdpp._sampling.nonsymmetric.tilted_proposal import TiltedProposal
from jdpp._sampling.sampler import Method, Sampler
from jdpp._sampling.superposition import Superposition
from jdpp._sketching.pair import with_pair

# Up to this many items, thinning saves less than its longer compilation costs.
SEQUENTIAL_ITEMS = 512
# One try from a dominating process takes as long as the sequential sampler needs for this many items.
ITEMS_PER_TRY = 200
# On fewer items the sequential sampler is quick enough, and compiles sooner.
HERMITIAN_PROPOSAL_ITEMS = 2000
# "auto" counts this much for a sketch, most of it compilation, and takes a prepared sampler to make this many draws.
SKETCH_COST = 3e11
OPEN_ENDED_DRAWS = 10_000

METHODS: dict[str, Method] = {
    sampler.method: sampler
    for sampler in (ChainRule, Rejection, Thinning, Sequential, Superposition, Pivotal, Intermediate)
}


def choose_method(dpp: Process, method: str, draws: int | None) -> Method:
    """The sampler for `dpp`. `draws` is how many will be made, or None for an open-ended number."""
    table = METHODS if dpp.hermitian else METHODS | {"rejection": HermitianProposal}
    if dpp.traits.fixed_size is not None:
        table = table | ({"thinning": CandidateWalk} if dpp.hermitian else {"sequential": TiltedProposal})
    if method == "auto" and draws is not None and draws <= tuning.FEW_DRAWS and CandidateWalk.is_worthwhile(dpp):
        return CandidateWalk
    if method == "auto":
        return table[_fastest(dpp, draws).method]
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose 'auto' or one of {list(METHODS)}.")
    if obstacle := table[method].obstacle(dpp):
        able = " or ".join(repr(name) for name, sampler in table.items() if not sampler.obstacle(dpp))
        raise ValueError(f"method={method!r} cannot sample this process: {obstacle}. Use {able}, or 'auto'.")
    return table[method]


def _fastest(dpp: Process, draws: int | None) -> Method:
    if not Superposition.obstacle(dpp) and (dpp.hermitian or dpp.n > SEQUENTIAL_ITEMS):
        return Superposition
    if not dpp.hermitian:
        return Sequential
    if not Pivotal.obstacle(dpp):
        return Pivotal
    if draws is not None and draws <= tuning.FEW_DRAWS and dpp.traits.fixed_size is None and not dpp.traits.is_factored:
        return Sequential if dpp.n <= SEQUENTIAL_ITEMS else Thinning
    return ChainRule if dpp.n <= tuning.CHAIN_RULE_ITEMS else Rejection


def prepared_by_values(dpp: Process, method: str, draws: int | None) -> Sampler | None:
    """The sampler, if it is one that the values of a concrete process choose or shape. Else `choose_method` decides."""
    if not dpp.is_concrete() or method not in ("auto", Intermediate.method):
        return None
    sampler: Sampler | None
    if method != "auto":
        sampler = choose_method(dpp, method, draws).prepare(dpp)
    else:
        sampler = _intermediate_if_better(dpp, draws) if dpp.hermitian else _hermitian_proposal_if_better(dpp)
    if sampler is None or dpp.traits.fixed_size is not None:
        return sampler
    return sampler.fitted_to(min(round_up(int(sampler._size_bound)), dpp.traits.rank_bound))


def _intermediate_if_better(dpp: Process, draws: int | None) -> Sampler | None:
    traits, n = dpp.traits, dpp.n
    is_needed = traits.is_lazy and not dense_fits(n, n, dpp.dtype)
    # A few draws cost a dense kernel little more than the Cholesky factorisation that validates it.
    few = draws is not None and draws <= tuning.FEW_DRAWS
    budget = (traits.is_lazy * n**3 if few else eigen_cost(n)) - SKETCH_COST
    if traits.is_factored or traits.is_ridged or not (is_needed or budget > 0) or Intermediate.obstacle(dpp):
        return None
    if is_needed:
        return Intermediate.prepare(dpp)
    with eagerly_if_concrete(dpp):
        most_cost = budget / (OPEN_ENDED_DRAWS if draws is None else max(draws, 1))
        try:
            sampler = with_pair(dpp, lambda pair: plan(pair, traits.fixed_size, most_cost))
        except (InvalidKernelError, LimitError):
            # The matrix resolves more, and names the cause better.
            return None
        return sampler if traits.is_lazy or _is_valid(dpp.varying) else None


@compiled()
def _is_valid(dpp: Process) -> Array:
    return dpp.is_valid()


def _hermitian_proposal_if_better(dpp: Process) -> Sampler | None:
    if dpp.n < HERMITIAN_PROPOSAL_ITEMS or HermitianProposal.obstacle(dpp):
        return None
    try:
        sampler = dispatch(HermitianProposal.prepare, dpp)
    except InvalidKernelError:
        return None
    # A kernel that may be invalid goes to the sequential sampler, which checks every item.
    is_usable = int(sampler.status) == Status.OK and bool(sampler._is_certified) and int(sampler.max_tries) > 0
    return sampler if is_usable and float(sampler.expected_tries) <= dpp.n / ITEMS_PER_TRY else None
