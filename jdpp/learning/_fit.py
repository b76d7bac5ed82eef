"""What every fit returns, and how one fails."""

from typing import Generic, NamedTuple, TypeVar

from jaxtyping import Array, Float

Model = TypeVar("Model")


class Fit(NamedTuple, Generic[Model]):
    """The result of a fit. It unpacks as `model, history, converged`.

    Attributes:
        model: the fitted process.
        history: the objective that was minimised, one value for each step.
        converged: whether the fit reached a stationary point, or the best model for its validation data, before
            the steps ran out.
    """

    model: Model
    history: Float[Array, " steps"]
    converged: bool

    def __repr__(self) -> str:
        last = f", last {self.history[-1]:.6g}" if len(self.history) else ""
        history = f"<{len(self.history)} values{last}>"
        return f"Fit(model={self.model!r}, history={history}, converged={self.converged})"


class DivergenceError(ValueError):
    """The objective of a fit stopped being finite, so there is no model to return."""
