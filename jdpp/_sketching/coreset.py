"""A few thousand weighted items whose process has nearly the expected size of the whole, at every nearby scale."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base.errors import InvalidKernelError, LimitError
from jdpp._base.tracing import round_up
from jdpp._matrices.matrix import take_rows
from jdpp._processes import Extended, LEnsemble, Process
from jdpp._sketching.categorical import Weighted
from jdpp._sketching.pair import DefinitePair, with_pair
from jdpp._sketching.pilot import settled_leverage

# The items that stand for a process too large to diagonalise: this many for each expected one, within these limits.
CORESET_ITEMS_PER_ITEM = 16
CORESET_ITEMS = (2048, 4096)
# The largest share of them that a draw may hold.
CORESET_DENSITY = 0.25


class Coreset(NamedTuple):
    """Items, and the factors on their rows and columns."""

    items: np.ndarray
    roots: np.ndarray

    @classmethod
    def for_mean(cls, dpp: Process, mean: float) -> "Coreset":
        """Drawn by the leverage scores that a concrete process has when it is scaled to this expected size."""
        fewest, most = CORESET_ITEMS

        def of(pair: DefinitePair) -> "Coreset":
            if not pair.V.shape[1] < mean < dpp.n:
                raise InvalidKernelError(
                    f"expected_size={mean:g} is out of reach: it must lie strictly between {pair.V.shape[1]}, the size "
                    f"of the projection part, and the number of items, {dpp.n}."
                )
            count = min(max(round_up(math.ceil(CORESET_ITEMS_PER_ITEM * mean)), fewest), most)
            if mean > (largest := CORESET_DENSITY * most):
                raise LimitError(
                    f"expected_size={mean:g} is above {largest:g}, the most that can be reached without the {dpp.n} × "
                    f"{dpp.n} matrix. Use jdpp.FixedSize, which needs no scale, or raise jdpp.dense_limit."
                )
            scores = settled_leverage(pair, math.ceil(mean)).scores
            items, weights, threshold = Weighted.by_priority(scores, count, np.random.default_rng(0))
            # The resolvent is concave in a weight, so plain inverse probabilities would give too small a size.
            weights = weights * (1 - np.minimum(scores[items], threshold)) / (1 - threshold)
            return cls(items, np.sqrt(weights).astype(dpp.real_dtype))

        return with_pair(dpp, of)

    def process(self, dpp: Process) -> Process:
        """`dpp` on these items. It carries the derivatives."""
        L, V, active, _ = dpp.likelihood_form()
        items, roots = jnp.asarray(self.items), jnp.asarray(self.roots)
        block: Array = L.block(items, items) * jnp.outer(roots, roots).astype(L.dtype)
        rows = take_rows(V, items) * roots.astype(V.dtype)[:, None]
        return Extended(block, rows, active=active) if len(active) else LEnsemble(block)
