"""The quadrature rule for the Fredholm determinant, and the landmarks that go with it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base.arguments import as_count, as_points, as_real
from jdpp._base.tracing import is_concrete, nan_unless, on_host, outside_trace
from jdpp.continuous import Pattern, Window
from jdpp.continuous._bases.bumps import quadrature
from jdpp.learning._continuous.problem import grid_landmarks


class Rule(NamedTuple):
    """Nodes, and weights that sum to 1."""

    nodes: Any
    weights: Any


def as_rule(key: Array, value: Any, num_points: int, batch: Pattern, window: Window, own: bool) -> Rule | None:
    """The rule that the caller asked for, or None for Gauss-Legendre. With `own`, the one pattern itself."""
    if own:
        if len(batch) > 1 or value is not None:
            raise ValueError(
                'method="closed_form" takes a single pattern, which is also its quadrature rule. For '
                f'{len(batch)} patterns or another rule, use method="lbfgs".'
            )
        if not is_concrete(batch):
            return Rule(batch.points[0], batch.mask[0] / batch.size[0].astype(batch.points.dtype))
        value = batch.to_list()[0]
    if value is None or isinstance(value, str):
        if value in (None, "gauss"):
            return None
        if value != "uniform":
            raise ValueError(f'quadrature must be "gauss", "uniform" or points, not {value!r}.')
        value = window.uniform(key, as_count(num_points, "num_points", 1))
    weighted = isinstance(value, tuple) and len(value) == 2 and np.ndim(value[1]) == 1
    nodes = on_host(as_points(value[0] if weighted else value, window.dim, "quadrature")).reshape(-1, window.dim)
    weights = on_host(as_real(value[1], "weights")) if weighted else np.ones(len(nodes))
    if not is_concrete(nodes, weights):
        return Rule(nodes, nan_unless(jnp.all(window.contains(nodes) & (weights > 0)), weights / weights.sum()))
    weights = weights.astype(float)
    if not len(nodes) or weights.shape != (len(nodes),) or not np.all(np.isfinite(weights) & (weights > 0)):
        raise ValueError(f"quadrature needs one or more points, and a positive weight for each of its {len(nodes)}.")
    with outside_trace():
        outside = nodes[~np.asarray(window.contains(nodes))]
    if len(outside):
        raise ValueError(f"The quadrature point {outside[0]} is outside the window {window}. Remove it.")
    return Rule(nodes, weights / weights.sum())


def landmarks_and_rule(
    rule: Rule | None, batch: Pattern, window: Window, width: float, max_landmarks: int, is_gaussian: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Landmarks, nodes and weights, for bumps of this width.

    By the representer theorem the data and the nodes are all the landmarks that the solution needs. A grid
    takes their place when they are too many or traced, and with the Gauss rule, so that their number is fixed.
    """
    if not is_gaussian:
        # A rough kernel has detail at any width, of which the points can show what their spacing allows.
        width = min(width, (float(window.volume) / max(batch.points.shape[1], 4)) ** (1 / window.dim))

    def on_grid() -> np.ndarray:
        points = grid_landmarks(window, width, max_landmarks)
        # Another kernel need not be defined beyond the window's box.
        return (
            points if is_gaussian else np.unique(points.clip(np.asarray(window.low), np.asarray(window.high)), axis=0)
        )

    if rule is None:
        landmarks, (nodes, weights) = on_grid(), map(np.asarray, quadrature(window, width / (1 if is_gaussian else 2)))
        return landmarks, nodes, weights / weights.sum(dtype=float)
    if not is_concrete(batch, rule):
        return on_grid(), *rule
    landmarks = np.unique(np.concatenate([*batch.to_list(), rule.nodes]), axis=0)
    return landmarks if len(landmarks) <= max_landmarks else on_grid(), *rule
