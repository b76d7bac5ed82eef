"""`init`, `step` and `run`."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, overload

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jdpp._base import loops, tolerances, tuning, widening
from jdpp._base.arguments import as_count, as_key
from jdpp._base.batching import map_in_chunks
from jdpp._base.dispatch import dispatch
from jdpp._base.errors import InvalidKernelError, LimitError, PrecisionError, Status, first_failure
from jdpp._base.indexing import argmax
from jdpp._base.limit import dense_fits
from jdpp._base.tracing import compiled, concrete, is_concrete
from jdpp._processes import Process, require_process
from jdpp._sketching.pair import obstacle_to_sketching
from jdpp._sketching.subsample import Subsampler
from jdpp._subset import Subset, SubsetLike, as_subset, from_items
from jdpp.gibbs._block import prepare_blocks, run_blocks
from jdpp.gibbs._chain import Info, State, draw_randomness, move
from jdpp.gibbs._start import FLOAT64, explain_start, likely_capacity, start
from jdpp.gibbs._stretch import take_steps
from jdpp.gibbs._target import Target

# Random numbers are drawn for up to this many steps at once.
STEPS_AT_ONCE = 128
# Its default burn-in and thinning. A step keeps about a fifth of the subset.
BLOCK_STEPS = (10, 2)
# "auto" takes the block chain from this many items on, if a subset holds at most this share of them.
BLOCK_CHAIN_ITEMS = 5000
BLOCK_CHAIN_SHARE = 0.05


def init(key: PRNGKeyArray, dpp: Process, *, max_size: int | None = None, subset: SubsetLike | None = None) -> State:
    """Start a chain, at `subset` or at a random subset of positive probability.

    Args:
        key: a JAX key.
        dpp: any process. A lazy L is never built; a `Marginal` or `Spectral` is converted, and each state then carries
            the result, so convert it yourself with `to_extended` before you map over many chains.
        max_size: the capacity, whose square is the cost of a step. By default the fixed size, or a tail bound for a
            concrete Hermitian process, or else the rank bound.
        subset: the starting point.

    Returns:
        The state, for `step`.

    Raises:
        InvalidKernelError: if the kernel proves invalid, or no start of positive probability is found.

    Cost:
        A greedy search, O(n max_size²), unless `subset` is given.

    >>> import jax, jax.numpy as jnp, jdpp
    >>> dpp = jdpp.FixedSize(jdpp.LEnsemble(jnp.eye(5)), 2)
    >>> jdpp.gibbs.init(jax.random.key(0), dpp, subset=[1, 4]).subset
    Subset([1, 4], n=5)
    """
    key, first = as_key(key), _checked_start(dpp, subset, max_size)
    capacity = _capacity(dpp, first, max_size)

    def error(state: State, _: Array, dpp: Process, first: Subset | None) -> Exception:
        return _start_error(state.status, key, dpp, first, capacity)

    return dispatch(start, jax.random.clone(key), dpp, first, error=error, capacity=capacity)


def step(key: PRNGKeyArray, dpp: Process, state: State) -> tuple[State, Info]:
    """One proposed move.

    Args:
        key: a JAX key.
        dpp: the process that `state` was started with.
        state: the result of `init`, or of the last step.

    Returns:
        The next state, and an `Info`.

    Raises:
        InvalidKernelError: if the move shows that the kernel is not valid.
        LimitError: if the subset outgrows `max_size`.

    Cost:
        O(max_size²), and its cube where rounding calls for a fresh factorisation.

    >>> import jax, jax.numpy as jnp, jdpp
    >>> dpp = jdpp.FixedSize(jdpp.LEnsemble(jnp.eye(5)), 2)
    >>> state, info = jdpp.gibbs.step(jax.random.key(1), dpp, jdpp.gibbs.init(jax.random.key(0), dpp, subset=[1, 4]))
    >>> int(state.subset.size)
    2
    """
    if not isinstance(state, State) or state.n != require_process(dpp).n or state.status.ndim:
        raise ValueError(f"state must be one result of gibbs.init for this process, not {state!r}.")
    return dispatch(_step, as_key(key), dpp, state, error=lambda moved, *_: _error(moved.status, dpp))[:2]


class _Moved(NamedTuple):
    state: State
    info: Info
    status: Array


@compiled()
def _step(key: Array, dpp: Process, state: State) -> _Moved:
    move_key, jump_key = jax.random.split(key)
    random = jax.tree.map(lambda x: x[0], draw_randomness(move_key, dpp.n, 1, dpp.real_dtype))
    state, info = _move(lax.stop_gradient(dpp), state, random, functools.partial(jax.random.fold_in, jump_key, 0))
    return _Moved(state, info, state.status)


def _move(
    dpp: Process, state: State, random: tuple[Array, Array], jump_key: Callable[[], Array], branchless: bool = False
) -> tuple[State, Info]:
    if not len(state._items):
        return state, Info(jnp.array(False), jnp.zeros((), dpp.real_dtype))
    L = dpp.likelihood_form().L if state._target.L is None else state._target.L
    return move(
        L,
        state,
        random,
        jump_key,
        hermitian=dpp.hermitian,
        fixed=dpp.traits.fixed_size is not None,
        branchless=branchless,
    )


@overload
def run(
    key: PRNGKeyArray,
    dpp: Process,
    *,
    num_samples: int,
    method: str = ...,
    burn_in: int | None = ...,
    thinning: int | None = ...,
    num_chains: int | None = ...,
    max_size: int | None = ...,
    subset: SubsetLike | None = ...,
    return_acceptance: Literal[False] = ...,
) -> Subset: ...


@overload
def run(
    key: PRNGKeyArray,
    dpp: Process,
    *,
    num_samples: int,
    method: str = ...,
    burn_in: int | None = ...,
    thinning: int | None = ...,
    num_chains: int | None = ...,
    max_size: int | None = ...,
    subset: SubsetLike | None = ...,
    return_acceptance: Literal[True],
) -> tuple[Subset, Float[Array, "..."]]: ...


def run(
    key: PRNGKeyArray,
    dpp: Process,
    *,
    num_samples: int,
    method: str = "auto",
    burn_in: int | None = None,
    thinning: int | None = None,
    num_chains: int | None = None,
    max_size: int | None = None,
    subset: SubsetLike | None = None,
    return_acceptance: bool = False,
) -> Subset | tuple[Subset, Float[Array, "..."]]:
    """Approximate, correlated samples from a chain, as a `Subset` of shape (num_samples,).

    A run on concrete values that float32 cannot resolve is repeated in float64.

    Args:
        key: a JAX key.
        dpp: any process, as for `init`.
        num_samples: samples to keep.
        method: "swap" changes one item a step, in O(size²). "block" redraws the subset from five times as many items,
            in O(size³) after a set-up linear in n; it needs a concrete Hermitian `LEnsemble` or `Extended`. "auto"
            takes "block" for such a process of full rank on 5,000 items or more. If you pass `burn_in` or `thinning`,
            it takes "swap".
        burn_in: steps before the first of them; by default 10 n swaps, or 10 blocks.
        thinning: steps from one to the next; by default n swaps, or 2 blocks.
        num_chains: run this many independent chains, along a new leading axis.
        max_size: as for `init`.
        subset: as for `init`.
        return_acceptance: also return each chain's share of accepted moves after the burn-in, or the share of its items
            that a block replaces.

    Returns:
        The samples, and with `return_acceptance` also those shares.

    Raises:
        InvalidKernelError: if the kernel proves invalid, or no start of positive probability is found.
        LimitError: if a subset outgrows `max_size`.
        PrecisionError: if rounding could change the law of the chain.

    >>> import jax, jax.numpy as jnp, jdpp
    >>> dpp = jdpp.FixedSize(jdpp.LEnsemble(jnp.eye(5)), 2)
    >>> jdpp.gibbs.run(jax.random.key(0), dpp, num_samples=10, burn_in=50, thinning=5, num_chains=3)
    Subset(shape=(3, 10), sizes 2 to 2, n=5)
    """
    key, first = as_key(key), _checked_start(dpp, subset, max_size)
    num_samples = as_count(num_samples, "num_samples", minimum=1)
    chains = None if num_chains is None else as_count(num_chains, "num_chains", minimum=1)
    blocks = _blocks_for(dpp, method, burn_in is None and thinning is None)
    usual_burn_in, usual_thinning = (10 * dpp.n, dpp.n) if blocks is None else BLOCK_STEPS
    burn_in = as_count(usual_burn_in if burn_in is None else burn_in, "burn_in")
    thinning = as_count(usual_thinning if thinning is None else thinning, "thinning", minimum=1)
    if blocks is not None:
        subsampler, origin = blocks[0], blocks[1] if first is None else first
        width = subsampler.width if max_size is None or subsampler.size is not None else min(max_size, dpp.n)
        shapes: dict[str, Any] = {"num_samples": num_samples, "chains": chains, "max_size": width}
        arguments = subsampler, key, origin, burn_in, thinning
        with widening.drawing_from(subsampler):
            subsets, renewed, _ = dispatch(
                run_blocks, *arguments, error=lambda run, *_: _error(run.status, dpp), **shapes
            )
        return (subsets, renewed.astype(dpp.real_dtype)) if return_acceptance else subsets
    capacity = _capacity(dpp, first, max_size)
    plan = num_samples, min(thinning, STEPS_AT_ONCE), chains, capacity

    def error(run: _Run, dpp: Process, *_: Any) -> Exception:
        key, status = run.worst_start
        return _start_error(status, key, dpp, first, capacity) if status != Status.OK else _error(run.status, dpp)

    subsets, acceptance, *_ = dispatch(_run, dpp, key, first, burn_in, thinning, error=error, plan=plan)
    return (subsets, acceptance) if return_acceptance else subsets


def _blocks_for(dpp: Process, method: str, has_default_steps: bool) -> tuple[Subsampler, Subset] | None:
    """The set-up of the block chain, if `method` comes to that."""
    if method not in ("auto", "swap", "block"):
        raise ValueError(f"Unknown method {method!r}. Choose 'auto', 'swap' or 'block'.")
    if method == "block":
        if obstacle := obstacle_to_sketching(dpp):
            raise ValueError(f"method='block' cannot serve this process: {obstacle}. Use 'swap', or 'auto'.")
        return prepare_blocks(concrete(dpp) or dpp)
    traits, most = dpp.traits, BLOCK_CHAIN_SHARE * dpp.n
    is_large = dpp.n >= BLOCK_CHAIN_ITEMS and not traits.is_factored and (traits.fixed_size or 0) <= most
    if method == "swap" or not (has_default_steps and is_large) or obstacle_to_sketching(dpp):
        return None
    try:
        blocks = prepare_blocks(concrete(dpp) or dpp)
    except (LimitError, PrecisionError):
        # Swaps serve larger subsets, and qualities of any range.
        return None
    return blocks if blocks[0].width <= most else None


class _Run(NamedTuple):
    subsets: Subset
    acceptance: Array
    status: Array  # the worst
    worst_start: tuple[Array, Array]  # its key and status


@compiled("plan")
def _run(
    dpp: Process, key: Array, first: Subset | None, burn_in: int, thinning: int, plan: tuple[int, int, int | None, int]
) -> _Run:
    num_samples, at_once, chains, capacity = plan
    dpp = lax.stop_gradient(dpp)

    def advance(key: Array, state: State, count: Array) -> tuple[State, Array]:
        def some_moves(block: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            move_key, jump_key = jax.random.split(jax.random.fold_in(key, block))
            random = draw_randomness(move_key, dpp.n, at_once, dpp.real_dtype)

            def one_move(index: Array, state: State, branchless: bool) -> tuple[State, Info]:
                own_key = functools.partial(jax.random.fold_in, jump_key, index)
                return _move(dpp, state, (random[0][index], random[1][index]), own_key, branchless)

            return take_steps(one_move, carry, jnp.minimum(count - block * at_once, at_once), at_once * dpp.hermitian)

        return loops.fori_loop(0, -(-count // at_once), some_moves, (state, jnp.zeros((), jnp.int32)))

    def chain(state: State, key: Array) -> tuple[Subset, Array]:
        def keep_one(state: State, index: Array) -> tuple[State, tuple[Subset, Array]]:
            state, accepted = advance(jax.random.fold_in(key, index), state, jnp.where(index == 0, burn_in, thinning))
            return state, (state.subset, accepted)

        # The burn-in is a first, discarded sample, so that the move is compiled once.
        subsets, accepted = loops.scan(keep_one, state, jnp.arange(num_samples + 1))[1]
        return subsets[1:], jnp.mean(accepted[1:].astype(dpp.real_dtype)) / thinning

    start_key, chain_key = jax.random.split(key)
    if chains is None:
        state = start(jax.random.clone(start_key), dpp, first, capacity)
        subsets, acceptance = chain(state, chain_key)
        return _Run(_all_or_none(subsets), acceptance, jnp.max(subsets.status), (start_key, state.status))

    def begin(key: Array) -> tuple[State, Target]:
        state = start(key, dpp, first, capacity)
        return state._replace(_target=None), state._target

    start_keys = jax.random.split(start_key, chains)
    states, shared = jax.vmap(begin, out_axes=(0, None))(jax.random.clone(start_keys))

    def in_chunks(chunk_size: int) -> tuple[Subset, Array]:
        batch = states, jax.random.split(jax.random.clone(chain_key), chains)
        return map_in_chunks(lambda x: chain(x[0]._replace(_target=shared), x[1]), batch, chunk_size)

    in_cache, together = (
        max(tuning.ENTRIES_IN_CACHE // max(states._saddle[0].size, 1), 1),
        functools.partial(in_chunks, chains),
    )
    subsets, acceptance = (
        together() if chains <= in_cache else loops.by_platform(cpu=lambda: in_chunks(in_cache), default=together)
    )
    worst_start = start_keys[argmax(states.status)], jnp.max(states.status)
    return _Run(_all_or_none(subsets), acceptance, jnp.max(subsets.status), worst_start)


def _all_or_none(subsets: Subset) -> Subset:
    """A lack of precision takes a while to show, and spoils the samples before it too."""
    status = first_failure(subsets.status, (jnp.any(subsets.status == Status.IMPRECISE), Status.IMPRECISE))
    return from_items(subsets.indices, subsets.n, status)


def _checked_start(dpp: Process, subset: SubsetLike | None, max_size: int | None) -> Subset | None:
    fixed = require_process(dpp).traits.fixed_size
    first = None if subset is None else as_subset(subset, dpp.n, tight=True)
    if first is not None and first.shape:
        raise ValueError(f"subset must be one subset, not a batch of shape {first.shape}. Use jax.vmap.")
    if max_size is not None and as_count(max_size, "max_size") < (fixed or 0):
        raise LimitError(f"max_size={max_size} is below the fixed size {fixed}. Raise max_size.")
    return first


def _capacity(dpp: Process, first: Subset | None, max_size: int | None) -> int:
    if (fixed := dpp.traits.fixed_size) is not None or max_size is not None:
        capacity = fixed if fixed is not None else min(as_count(max_size, "max_size"), dpp.n)
    elif is_concrete(dpp) and dpp.hermitian:
        with jax.core.eval_context():
            capacity = max(likely_capacity(dpp), first.max_size if first is not None and is_concrete(first) else 0)
    else:
        capacity = dpp.traits.rank_bound
    if not dense_fits(capacity, capacity, dpp.dtype):
        raise LimitError(f"A chain with room for {capacity} items needs too much memory. Pass a smaller max_size.")
    return capacity


def _start_error(status: Array, key: Array, dpp: Process, first: Subset | None, capacity: int) -> Exception:
    if int(status) in (Status.INVALID_KERNEL, Status.IMPRECISE):
        explain_start(key, dpp, first, capacity)
    return _error(status, dpp)


def _error(status: Array, dpp: Process) -> Exception:
    if int(status) == Status.INVALID_KERNEL:
        return InvalidKernelError(
            "The chain met a subset whose weight is negative or not finite, so the kernel defines no process. "
            f"jdpp.{'validate' if dpp.hermitian else 'nonsymmetric'} can look for the cause."
        )
    if int(status) == Status.INVALID_SUBSET:
        return InvalidKernelError(
            "The starting subset has probability zero. Leave it out, and the chain finds a start."
        )
    if int(status) != Status.IMPRECISE:
        return Status(int(status)).error()
    lower = (
        "Scale L down, pass its factor as jdpp.LowRank"
        if dpp.traits.fixed_size is None
        else f"Lower size={dpp.traits.fixed_size}"
    )
    return PrecisionError(
        f"The chain reached subsets whose items are so nearly dependent that rounding in {dpp.dtype} moves their "
        f"weights by more than {tolerances.CHAIN_ERROR:.0%}. {lower}, drop near-duplicates, or add a small "
        "multiple of the identity to L."
        + (f" {FLOAT64} to keep the process as it is." if dpp.real_dtype == jnp.float32 else "")
    )
