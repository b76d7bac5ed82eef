"""What every fit returns, and how one fails."""

import math
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jdpp._base.tracing import is_concrete

Model = TypeVar("Model")


class Fit(NamedTuple, Generic[Model]):
    """The result of a fit. It unpacks as `model, history, converged`.

    Under `jit` or `vmap` the history has `max_steps + 1` entries and is padded with NaN, and `converged` is an array.
    A fit that fails there has a model of NaN.

    Attributes:
        model: the fitted process.
        history: the objective that was minimised, one value for each step.
        converged: whether the fit reached a stationary point, or the best model for its validation data, before
            the steps ran out.
    """

    model: Model
    history: Float[Array, " steps"]
    converged: bool | Bool[Array, ""]

    def __repr__(self) -> str:
        shape = jnp.shape(self.history)
        is_one = len(shape) == 1 and is_concrete(self.history)
        last = "".join(f", last {x:.6g}" for x in [x for x in self.history.tolist() if x == x][-1:]) if is_one else ""
        history = f"<{' × '.join(map(str, shape))} values{last}>"
        return f"Fit(model={self.model!r}, history={history}, converged={self.converged})"


class DivergenceError(ValueError):
    """The objective of a fit stopped being finite, so there is no model to return."""


def as_penalty(value: Any, name: str) -> Any:
    """A weight that is finite and zero or more. A traced one that is not turns NaN."""
    if not is_concrete(value):
        return jnp.where(value >= 0, value, jnp.nan)
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be a finite number, zero or more, not {value}.")
    return float(value)
