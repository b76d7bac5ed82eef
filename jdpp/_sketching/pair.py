"""The likelihood form (L; V) of a concrete process, with L made positive semi-definite and still lazy."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import tolerances
from jdpp._base.checks import Check, enforce
from jdpp._base.dispatch import dispatch
from jdpp._base.precision import Rounded
from jdpp._base.tracing import compiled, concrete, eagerly_if_concrete
from jdpp._matrices import LowRank, Matrix
from jdpp._matrices.pivoted import pivoted
from jdpp._processes import Extended, LEnsemble, Process
from jdpp._processes.pivoting import given_basis, orthonormal_sides

T = TypeVar("T")


class DefinitePair(Rounded):
    """(P L Pᴴ; V), where P subtracts the combination of V's columns that agrees on p anchor items.

    The law is that of (L; V), and an entry costs O(p) more.

    Attributes:
        V: orthonormal, without the inactive columns.
        anchors: items whose rows of V are a basis.
        magnitudes: entry (i, j) carries a rounding error of about ε √(magnitudes[i] magnitudes[j]).
    """

    L: Matrix
    V: Array
    anchors: Array
    diagonal: Array
    magnitudes: Array

    @property
    def real_dtype(self) -> np.dtype:
        return self.diagonal.dtype

    @classmethod
    def of(cls, dpp: Process) -> "DefinitePair":
        """Raises for what checks in time linear in the stored arrays can find."""
        if not _passes_light_checks(dpp.varying):
            enforce(dpp.light_checks())
        active, size = getattr(dpp.varying, "active", None), dpp.traits.fixed_size
        p = getattr(dpp.varying, "V", np.zeros((0, 0))).shape[1] if active is None else int(np.sum(active))
        enough = size is None or size >= p
        enforce([Check(enough, lambda: f"size={size} is impossible: every sample has at least {p} items.")])
        pair = _anchored(dpp.varying, p)
        return dpp.inherit_precision(pair._replace(L=pair.L._replace(base=dpp.matrix) if p else dpp.matrix))


@compiled()
def _passes_light_checks(dpp: Process) -> Array:
    return jnp.all(jnp.array([check.holds for check in dpp.light_checks()]))


@compiled("p")
def _anchored(dpp: Process, p: int) -> DefinitePair:
    """Without the process's own matrix, which would be copied on its way out."""
    form = dpp.likelihood_form()
    L, V, anchors = form.L, form.V[:, :0], jnp.zeros(0, jnp.int32)
    magnitudes = jnp.abs(L.diagonal())
    if p:
        V = orthonormal_sides(form)[0][:, :p]
        anchors = pivoted(LowRank(V), p).path.items
        L, magnitudes = given_basis(L, V, V, anchors)
        # The row of an anchor cancels to zero, in terms as large as those of the other rows.
        magnitudes += jnp.mean(magnitudes)
    # The floor bounds an eigenvalue. Errors of stored entries add up to it at random, those of an elimination in step.
    magnitudes += dpp.noise_floor / dpp.n ** (1 if form.L.is_lazy else 0.5) / tolerances.epsilon(dpp.dtype)
    return DefinitePair(L._replace(base=None) if p else None, V, anchors, jnp.real(L.diagonal()), magnitudes)  # type: ignore[arg-type]


def obstacle_to_sketching(dpp: Process) -> str | None:
    """Why `dpp` cannot be sketched, or None if it can."""
    if not isinstance(dpp.varying, LEnsemble | Extended) or not dpp.hermitian:
        return "it needs the L of a Hermitian LEnsemble or of an Extended"
    values = concrete(dpp)
    if values is None or not values.is_concrete():
        return "the kernel's values choose the shapes of its set-up, which must therefore run outside jit and vmap"
    return None


def with_pair(dpp: Process, use: Callable[[DefinitePair], T]) -> T:
    """`use` of the pair of a concrete process, at once even inside `jit`, and in float64 if float32 refuses it."""
    with eagerly_if_concrete(dpp):
        return dispatch(lambda dpp: use(DefinitePair.of(dpp)), dpp)
