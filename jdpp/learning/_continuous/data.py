"""The patterns that a fit learns from."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jdpp._base.checks import enforce
from jdpp._base.tracing import is_concrete
from jdpp.continuous._pattern import Pattern, as_patterns, check_patterns
from jdpp.continuous._windows.window import Window, cast, require_resolved, require_window


def training_data(patterns: Any, window: Any, name: str) -> tuple[Pattern, Window]:
    """A checked batch without spare padding, and the window in the same precision."""
    batch = as_patterns(patterns, require_window(window).dim)
    if not is_concrete(batch, window):
        raise TypeError(f"{name} sizes its work from the data, so it cannot run under jit, vmap or grad.")
    require_resolved(window.low, window.high, batch.points.dtype)
    window, sizes = cast(window, batch.points.dtype), np.asarray(batch.size, np.int32).ravel()
    spacing = (float(window.volume) / max(sizes.max(initial=0), 1)) ** (1 / window.dim)
    enforce([window.resolves(spacing, "The mean spacing of the points")])
    check_patterns(batch, window)
    if not sizes.any():
        raise ValueError(f"{name} needs at least one point, and the {len(sizes)} patterns have none.")
    points = np.asarray(batch.points).reshape(len(sizes), -1, window.dim)[:, : sizes.max()]
    return Pattern(jnp.asarray(points), jnp.asarray(sizes), jnp.asarray(0 * sizes)), window
