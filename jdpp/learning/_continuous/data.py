"""The patterns that a fit learns from."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jdpp._base.checks import enforce
from jdpp._base.tracing import is_concrete, nan_unless, outside_trace
from jdpp.continuous._pattern import Pattern, are_possible, as_patterns, check_patterns
from jdpp.continuous._windows.window import Window, cast, require_resolved, require_window


def training_data(patterns: Any, window: Any, name: str) -> tuple[Pattern, Window]:
    """A flat, checked batch, without spare padding if it is concrete, and the window in the same precision."""
    batch = as_patterns(patterns, require_window(window).dim)
    if not is_concrete(window):
        raise TypeError(f"{name} sizes its work from the window, so that cannot be traced. Close over it.")
    require_resolved(window.low, window.high, batch.points.dtype)
    with outside_trace():
        window = cast(window, batch.points.dtype)
        if is_concrete(batch):
            return _checked(batch, window, name), window
    if not batch.points.size:
        raise ValueError(f"{name} needs at least one point, and the patterns have no slots.")
    # One pattern that is impossible, or a draw that failed, spoils the fit.
    batch = Pattern(batch.points.reshape(-1, *batch.points.shape[-2:]), batch.size.ravel(), batch.status.ravel())
    return nan_unless(jnp.all(are_possible(batch, window)) & jnp.any(batch.size > 0), batch), window


def _checked(batch: Pattern, window: Window, name: str) -> Pattern:
    sizes = np.asarray(batch.size, np.int32).ravel()
    spacing = (float(window.volume) / max(sizes.max(initial=0), 1)) ** (1 / window.dim)
    enforce([window.resolves(spacing, "The mean spacing of the points")])
    check_patterns(batch, window)
    if not sizes.any():
        raise ValueError(f"{name} needs at least one point, and the {len(sizes)} patterns have none.")
    points = np.asarray(batch.points).reshape(len(sizes), -1, window.dim)[:, : sizes.max()]
    return Pattern(jnp.asarray(points), jnp.asarray(sizes), jnp.asarray(0 * sizes))
