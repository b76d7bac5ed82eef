"""Processes as NumPyro distributions. Needs the extra `jdpp[numpyro]`."""

import copy
import math
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

import jdpp
from jdpp import continuous
from jdpp._base import loops
from jdpp._base.arguments import without_wrapping
from jdpp._base.batching import max_over_batch
from jdpp._base.extras import needs_extra
from jdpp._base.tracing import eagerly_if_concrete, is_concrete, nan_unless
from jdpp._processes import require_process
from jdpp._subset import as_subset
from jdpp.continuous._model import window_of

with needs_extra("numpyro"):
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.batch_util import promote_batch_shape

__all__ = ["DPP"]

# The axes that these arrays have in one process. An array with fewer was left out of a stack.
_OWN_AXES = {
    "L": 2,
    "V": 2,
    "U": 2,
    "factor": 2,
    "core": 2,
    "log_odds": 1,
    "active": 1,
    "points": 1,
    "weights": 1,
}


class DPP(Distribution):
    """The law of a finite process over masks of n booleans, or of a continuous model over point patterns.

    An observed subset is a `Subset`, or a mask of booleans or of 0 and 1. An observed pattern is whatever
    `jdpp.continuous.log_prob` takes, and a drawn one is a `Pattern`. Under a trace an invalid process has
    log-probability NaN, which NUTS rejects. A draw that fails raises an error, under a trace too.

    A stack of processes, as `jax.vmap` of a constructor gives it, is a batch of distributions. The points of a
    stacked `Gram` need their last axis, even on a line.

    It has the usual `sample` and `log_prob`.

    Args:
        process: any finite process or a stack of them, or one continuous model.
        window: where a continuous model is observed. A fitted one defaults to its own.
        max_size: the room for the points of a drawn pattern, as for `jdpp.continuous.sample`.
        validate_args: if true, a concrete process goes through `jdpp.validate`.

    Attributes:
        mean: the inclusion probabilities.
        variance: the variance of each item's indicator.

    >>> import jax.numpy as jnp, jdpp.numpyro
    >>> law = jdpp.numpyro.DPP(jdpp.LEnsemble(jnp.eye(2)))
    >>> law.event_shape, round(float(jnp.exp(law.log_prob(jnp.array([True, False])))), 6)
    ((2,), 0.25)
    """

    support = constraints.independent(constraints.boolean, 1)
    has_rsample = False
    pytree_data_fields = ("process",)
    pytree_aux_fields = ("_own_axes",)

    def __new__(cls, process: Any = None, **options: Any) -> "DPP":
        return object.__new__(_PatternDPP if isinstance(process, continuous.Model) else cls)

    def __init__(
        self, process: Any, *, window: Any = None, max_size: int | None = None, validate_args: bool | None = None
    ) -> None:
        if window is not None or max_size is not None:
            raise TypeError("window and max_size belong to a continuous model. Leave them out for a finite process.")
        self.process, member = process, _first_member(process)
        self._own_axes = jnp.ndim(jax.tree.leaves(member)[0])
        for index in np.ndindex(self._stack_shape) if validate_args and is_concrete(process) else ():
            with eagerly_if_concrete(process):
                jdpp.validate(jax.tree.map(operator.itemgetter(index), process) if index else process)
        super().__init__(batch_shape=self._stack_shape, event_shape=(member.n,), validate_args=validate_args)

    @property
    def _stack_shape(self) -> tuple[int, ...]:
        """Read from the arrays, because `scan` and `vmap` add axes to them without a call of `__init__`."""
        shape = jnp.shape(jax.tree.leaves(self.process)[0])
        return shape[: len(shape) - self._own_axes]

    def _map(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """`function(process, *rows)` over the stack, whose axes lead in `arrays` and in the result."""
        for _ in self._stack_shape:
            function = jax.vmap(function)
        return function(self.process, *arrays)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Bool[Array, "*batch n"]:
        """Exact draws."""
        stack, shape = self._stack_shape, tuple(sample_shape)
        keys = jax.random.split(key, stack) if stack else key
        subsets = self._map(lambda process, key: jdpp.sample(key, process, shape=shape), keys)
        masks = _checked(subsets).mask
        return jnp.moveaxis(masks, range(len(stack)), range(len(shape), len(shape) + len(stack)))

    def log_prob(self, value: Any) -> Float[Array, "*batch"]:
        """log P(X = mask); -inf for entries other than 0 and 1."""
        stack, is_sound = self._stack_shape, True
        with eagerly_if_concrete(value):
            if isinstance(value, jdpp.Subset):
                value = as_subset(value, self.event_shape[0], "value")
                value, is_sound = value.mask, value.status == jdpp.Status.OK
            # Observed data stays concrete, so each subset costs its own size and not n.
            entries = jnp.asarray(without_wrapping(value, "value"))
            mask, is_mask = entries != 0, jnp.all((entries == 0) | (entries == 1), axis=-1)
            shape = jnp.broadcast_shapes(mask.shape[:-1], stack)
            # Axes of length 1 in the stack broadcast, so each process scores all the masks along them.
            own = [axis for axis, length in enumerate(stack, len(shape) - len(stack)) if length != 1]
            others = [axis for axis in range(len(shape)) if axis not in own]
            mask = jnp.transpose(jnp.broadcast_to(mask, (*shape, mask.shape[-1])), (*own, *others, len(shape)))
            mask = mask.reshape(*stack, math.prod(shape[axis] for axis in others), mask.shape[-1])
            subsets = as_subset(mask, self.event_shape[0])
        scores = self._map(jdpp.log_prob, subsets).reshape([shape[axis] for axis in own + others])
        scores = jnp.where(jnp.broadcast_to(is_mask, shape), scores.transpose(np.argsort(own + others)), -jnp.inf)
        return nan_unless(jnp.broadcast_to(is_sound, shape), scores)

    @property
    def mean(self) -> Float[Array, "*batch n"]:
        """The inclusion probabilities."""
        return self._map(jdpp.inclusion_probabilities)

    @property
    def variance(self) -> Float[Array, "*batch n"]:
        """The variance of each item's indicator."""
        mean = self.mean
        return mean * (1 - mean)


class _PatternDPP(DPP):
    """What `DPP` gives for a continuous model."""

    support = constraints.dependent(is_discrete=False, event_dim=0)
    pytree_data_fields = ("process", "window")  # type: ignore[assignment]
    pytree_aux_fields = ("max_size",)

    def __init__(
        self, process: Any, *, window: Any = None, max_size: int | None = None, validate_args: bool | None = None
    ) -> None:
        self.process, self.window, self.max_size, self._own_axes = process, window_of(process, window), max_size, 0
        Distribution.__init__(self, validate_args=False)

    @property
    def _stack_shape(self) -> tuple[int, ...]:
        return ()

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Any:
        return _checked(continuous.sample(key, self.process, self.window, shape=sample_shape, max_size=self.max_size))

    def log_prob(self, value: Any) -> Float[Array, "*batch"]:
        return continuous.log_prob(self.process, value, self.window)

    @property
    def mean(self) -> NoReturn:
        raise NotImplementedError("A point pattern has no mean. Use the model's intensity.")


def _checked(draws: Any) -> Any:
    """NumPyro has no place for a status, so under a trace the host raises the error."""
    if is_concrete(draws):
        return draws.check()
    worst = max_over_batch(jnp.max(draws.status, initial=0))
    loops.cond(worst > 0, lambda: jax.debug.callback(_raise, worst), lambda: None)
    return draws


def _raise(status: Any) -> None:
    raise jdpp.Status(int(status)).error()


@promote_batch_shape.register(DPP)
def _(distribution: DPP) -> DPP:
    promoted = copy.copy(distribution)
    promoted._batch_shape = distribution._stack_shape
    return promoted


def _first_member(process: jdpp.Process) -> jdpp.Process:
    """One process of a stack, or the process itself."""
    while isinstance(process, jdpp.Process) and process.traits.is_stacked:
        leaves = jax.tree.leaves_with_path(process)
        count = len(max((leaf for _, leaf in leaves), key=jnp.ndim))
        for path, leaf in leaves:
            if jnp.shape(leaf)[:1] != (count,) or jnp.ndim(leaf) <= _OWN_AXES.get(getattr(path[-1], "name", ""), 0):
                raise ValueError(
                    f"Every array of a stack of {count} processes needs that leading axis, but "
                    f"process{jax.tree_util.keystr(path)} has shape {jnp.shape(leaf)}. Build the stack with jax.vmap."
                )
        process = jax.tree.map(lambda leaf: leaf[0], process)
    return require_process(process)
