"""The parametric families by name, and what their fits share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jdpp.continuous import Bessel, BetaGinibre, Cauchy, Gaussian, Matern, ParametricFamily, PowerExponential
from jdpp.continuous._models.families import fields_of_shape

FAMILIES: dict[str, Any] = {
    "gaussian": Gaussian,
    "matern": Matern,
    "cauchy": Cauchy,
    "bessel": Bessel,
    "power_exponential": PowerExponential,
    "beta_ginibre": BetaGinibre,
}


def as_family(family: Any, **shape: float | None) -> tuple[Any, dict[str, float]]:
    """The class, or None, and its shape parameters with their defaults filled in."""
    kind: Any = FAMILIES.get(family.lower().replace("é", "e")) if isinstance(family, str) else family
    is_parametric = isinstance(kind, type) and issubclass(kind, ParametricFamily)
    if not (family is None or is_parametric or kind is BetaGinibre):
        raise ValueError(f"family must be one of {list(FAMILIES)} or a ParametricFamily class, not {family!r}.")
    own = fields_of_shape(kind) & shape.keys() if is_parametric else set()
    for name in shape.keys() - own:
        if shape[name] is not None:
            owners = [key for key, other in FAMILIES.items() if name in fields_of_shape(other)]
            raise ValueError(f"{name} is the shape of the families {owners}. This model has none.")
    return kind, {name: getattr(kind, name, 2.5) if (given := shape[name]) is None else given for name in own}


def at_share_of_bound(kind: Any, intensity: Any, share: Any, dim: int, shape: dict[str, Any]) -> Any:
    """The model of this intensity whose spectral density peaks at `share`."""
    volume = kind(1e-30, 1.0, dim=dim, **shape).unit_volume
    return kind(intensity, (share / volume / intensity) ** (1 / dim), dim=dim, **shape)


def rescaled(model: Any, log_intensity: Array, log_repulsion: Array) -> Any:
    """The model with these added to the logarithms of its intensity, and of its range^dim or its β."""
    if isinstance(model, BetaGinibre):
        return model._replace(rho=model.rho * jnp.exp(log_intensity), beta=model.beta * jnp.exp(log_repulsion))
    return model._replace(
        rho=model.rho * jnp.exp(log_intensity), range=model.range * jnp.exp(log_repulsion / model.dim)
    )
