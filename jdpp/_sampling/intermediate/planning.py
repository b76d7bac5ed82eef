"""The set-up of method="intermediate": which of its two samplers, from a sketch of what rank, or a refusal."""

import math

from jdpp._base import tuning
from jdpp._base.errors import LimitError
from jdpp._base.limit import dense_fits
from jdpp._processes import Process
from jdpp._sampling.intermediate.leverage_proposal import Effort, LeverageProposal
from jdpp._sampling.intermediate.nystrom_proposal import NystromProposal, log_tries
from jdpp._sampling.intermediate.sketched import Sketched
from jdpp._sketching.pair import DefinitePair, obstacle_to_sketching, with_pair
from jdpp._sketching.pilot import Model, pilot_sketch

# The correction is the faster sampler up to this log of its tries. More landmarks must lower that by the second number.
CORRECTED_LOG_TRIES = 2.5
NEGLIGIBLE_LOG_TRIES = 0.05
# A sketch is improved if subsampling takes this many times the tries that a perfect one would.
TOLERATED_TRIES = 8
# The set-up is weighed against this many draws.
PLANNED_DRAWS = 100


class Intermediate:
    """The method. The kernel's values decide which sampler it prepares."""

    method = Sketched.method
    obstacle = staticmethod(obstacle_to_sketching)

    @staticmethod
    def prepare(dpp: Process) -> Sketched:
        return with_pair(dpp, lambda pair: plan(pair, dpp.traits.fixed_size))


def plan(pair: DefinitePair, size: int | None, most_cost: float = tuning.MOST_DRAW_COST) -> Sketched:
    """Proposals from a sketch itself if one is close enough, and else by its leverage scores.

    Each pilot sketch looks at small samples only. A pass over all items then shows what they missed, and where that is
    much the next pilot sketch samples from it.

    Raises:
        LimitError: if a draw would take more than `most_cost` operations.
    """
    importance = None
    for number in range(tuning.PILOT_SKETCHES):
        is_last = number == tuning.PILOT_SKETCHES - 1
        models = pilot_sketch(pair, size, importance, number).models()
        if (model := _correctable(models)) is not None:
            exact = model.on_all_items()
            allowed = CORRECTED_LOG_TRIES if number else log_tries(model) + tuning.SCORE_EXCESS
            if exact.is_resolved and log_tries(exact) <= allowed:
                return NystromProposal.of(exact)
            if not is_last:
                importance = model.leverage().importance
                continue
        best, effort = models[-1], Effort.least(models[-1].mean, size)
        if effort is None or effort.draw_cost(effort.tries) > most_cost:
            raise _out_of_reach(best, effort and effort.tries)
        leverage = _thriftiest(models, effort).leverage()
        importance = leverage.importance
        if not (leverage.is_settled or is_last):
            continue
        if (effort := Effort.least(max(leverage.scores.sum(), best.mean) if size is None else size, size)) is None:
            raise _out_of_reach(best, None)
        sampler = LeverageProposal.of(leverage, effort)
        tries = float(sampler.expected_tries)
        if is_last or tries <= TOLERATED_TRIES * effort.tries:
            break
    assert effort is not None
    if effort.draw_cost(tries) > most_cost:
        raise _out_of_reach(best, tries)
    return sampler


def _correctable(models: list[Model]) -> Model | None:
    """The smallest sketch that needs hardly any correction, or else the largest that fits, if that will do."""
    pair = models[0].pair
    fitting = [model for model in models if dense_fits(pair.L.n, model.required + model.sketch.rank, pair.V.dtype)]
    if not fitting or not (least := log_tries(fitting[-1])) <= CORRECTED_LOG_TRIES:
        return None
    return next(model for model in fitting if log_tries(model) <= least + NEGLIGIBLE_LOG_TRIES)


def _thriftiest(models: list[Model], effort: Effort) -> Model:
    """The sketch that makes a pass over the items and some draws cheapest."""
    least = models[-1].log_bound()

    def cost(model: Model) -> float:
        rank, tries = model.sketch.rank, effort.tries * math.exp(min(model.log_bound() - least, 100))
        return model.pair.L.n * rank * (tuning.ENTRY_COST + 2 * rank) + PLANNED_DRAWS * effort.draw_cost(tries)

    return min(models, key=cost)


def _out_of_reach(model: Model, tries: float | None) -> LimitError:
    items = f"{model.size} items" if model.size is not None else f"up to about {model.mean:,.0f} items"
    cost = "" if tries is None else f", each of which would take {tries:.2g} tries on thousands of items"
    return LimitError(
        f"Exact draws of {items} from this kernel are out of reach without its {model.pair.L.n} × {model.pair.L.n} "
        f"matrix{cost}. Use the block chain, jdpp.gibbs.run(..., method='block'), which is approximate; ask for fewer "
        "items; or let method='rejection' build the matrix, within jdpp.dense_limit."
    )
