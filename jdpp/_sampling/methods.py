"""The table of exact methods, and how "auto" chooses among them from static facts."""

from jdpp._base import tuning
from jdpp._processes import Process
from jdpp._sampling.chain_rule import ChainRule
from jdpp._sampling.pivotal import Pivotal
from jdpp._sampling.rejection import Rejection
from jdpp._sampling.sampler import Sampler
from jdpp._sampling.sequential import Sequential
from jdpp._sampling.size_rejection import SizedSequential
from jdpp._sampling.sized_thinning import SizedThinning
from jdpp._sampling.superposition import Superposition
from jdpp._sampling.thinning import Thinning

METHODS: dict[str, type[Sampler]] = {
    sampler.method: sampler for sampler in (ChainRule, Rejection, Thinning, Sequential, Superposition, Pivotal)
}


def choose_method(dpp: Process, method: str, draws: int | None) -> type[Sampler]:
    """The sampler for `dpp`. `draws` is how many will be made, or None for an open-ended number."""
    table: dict[str, type[Sampler]]
    table = METHODS if dpp.hermitian or dpp.traits.fixed_size is None else {**METHODS, "sequential": SizedSequential}
    if method == "auto" and draws is not None and draws <= tuning.FEW_DRAWS and SizedThinning.is_worthwhile(dpp):
        return SizedThinning
    if method == "auto":
        return table[_fastest(dpp, draws).method]
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose 'auto' or one of {list(METHODS)}.")
    if obstacle := table[method].obstacle(dpp):
        able = " or ".join(repr(name) for name, sampler in table.items() if not sampler.obstacle(dpp))
        raise ValueError(f"method={method!r} cannot sample this process: {obstacle}. Use {able}, or 'auto'.")
    return table[method]


def _fastest(dpp: Process, draws: int | None) -> type[Sampler]:
    if not Superposition.obstacle(dpp) and (dpp.hermitian or dpp.n > tuning.SEQUENTIAL_ITEMS):
        return Superposition
    if not dpp.hermitian:
        return Sequential
    if not Pivotal.obstacle(dpp):
        return Pivotal
    if draws is not None and draws <= tuning.FEW_DRAWS and dpp.traits.fixed_size is None and not dpp.traits.is_factored:
        return Sequential if dpp.n <= tuning.SEQUENTIAL_ITEMS else Thinning
    return ChainRule if dpp.n <= tuning.CHAIN_RULE_ITEMS else Rejection
