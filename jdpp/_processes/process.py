"""What the rest of the library may ask of a process."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base.checks import Check, all_hold, enforce
from jdpp._base.errors import InvalidKernelError, Status
from jdpp._base.linalg import adjoint, hermitian_part
from jdpp._base.pytree import Pytree
from jdpp._base.tracing import nan_unless, precise
from jdpp._matrices import Dense, LowRank, Matrix
from jdpp._matrices.wrapping import rounding_unit
from jdpp._processes.spectrum import Spectrum

if TYPE_CHECKING:
    from jdpp._processes.marginal import Marginal


class Pair(NamedTuple):
    """The likelihood form (L; V). Columns of V that are not `active` are zero and do not count.

    A nonsymmetric process has the saddle-point matrix [[L, V], [leftᴴ, 0]].
    """

    L: Matrix
    V: Array
    active: Array
    left: Array | None = None

    @classmethod
    def of_spectrum(cls, spectrum: Spectrum, factored: bool, near_one: float) -> "Pair":
        """Extended L-ensembles, theorem 2.10: eigenvalues within `near_one` of 1 go to the front of V."""
        sure = spectrum.probabilities[0] <= near_one
        odds = jnp.where(sure, 0, spectrum.on / jnp.where(sure, 1, spectrum.off))
        U = nan_unless(spectrum.is_valid(None), spectrum.vectors)
        roots = jnp.where(odds > 0, jnp.sqrt(jnp.where(odds > 0, odds, 1)), 0)
        L = LowRank(U * roots[None, :]) if factored else Dense(hermitian_part((U * odds[None, :]) @ adjoint(U)))
        return cls(L, jnp.where(sure[None, :], U, 0), sure)


class Process(Pytree):
    """Base class of all processes on the ground set {0, ..., n - 1}; for annotations and `isinstance`.

    Every process has `n`, `dtype` and `hermitian`. Values are checked by the functions that use them, not
    on construction; `jdpp.validate` checks them on request.
    """

    # The private methods below run inside `compiled` functions. Index arrays are padded with n. A method
    # that reads the whole kernel also validates it, and returns NaN for an invalid one.

    if TYPE_CHECKING:

        @property
        def hermitian(self) -> bool: ...

    @property
    def n(self) -> int:
        """Number of items in the ground set."""
        return self._matrix.n

    @property
    def dtype(self) -> np.dtype:
        """Type of the kernel's entries."""
        return self._matrix.dtype

    @property
    def _real_dtype(self) -> np.dtype:
        return jnp.finfo(self.dtype).dtype

    @property
    def _matrix(self) -> Matrix:
        """The matrix that decides whether the process is dense, low rank or lazy."""
        raise NotImplementedError

    @property
    def _stacked(self) -> bool:
        return self._matrix._stacked

    @property
    def _rank_bound(self) -> int:
        """No sample is larger."""
        return self._matrix._rank_bound

    @property
    def _floor(self) -> Array:
        """Rounding error that the kernel inherited from the computation that made it: one number, or one an item."""
        noise = getattr(self, "_noise", None)
        return jnp.zeros((), self._real_dtype) if noise is None else lax.stop_gradient(noise)

    def _with_storage_noise(self, wide: Self) -> Array | None:
        """The `_noise` of this process's float64 copy, which allows for the type that its numbers came in."""
        unit = rounding_unit(self._matrix)
        return wide._floor + wide._matrix._storage_noise(unit) if unit else getattr(wide, "_noise", None)

    @property
    def _fixed_size(self) -> int | None:
        return None

    @property
    def _varying(self) -> "Process":
        """The process before any `FixedSize`."""
        return self

    @property
    def _entries_per_weight(self) -> int:
        """Size of the matrix behind one subset's weight, where that does not depend on the subset."""
        return 0

    @property
    def _is_hermitian_l_ensemble(self) -> bool:
        """If so, weights are minors of `_matrix`, and `_given` avoids the marginal kernel, which forgets a huge L."""
        return False

    def _explicit(self) -> Self:
        """The same process with a lazy matrix evaluated."""
        return self

    def _at_unit_scale(self) -> "Process":
        """The same law, with weights of moderate size if the law does not depend on their scale."""
        return self

    def _light_checks(self) -> Iterator[Check]:
        """Checks that take time linear in what is stored."""
        raise NotImplementedError

    def _checks(self) -> Iterator[Check]:
        """All checks. Apart from a fixed size, they need no eigendecomposition."""
        raise NotImplementedError

    def _affordable_checks(self) -> Iterator[Check]:
        """All checks, or the light ones where the others would evaluate a lazy matrix."""
        return self._light_checks() if self._matrix._is_lazy else self._checks()

    def _passes_affordable_checks(self) -> Array:
        return all_hold(self._affordable_checks())

    def _is_valid(self) -> Array:
        return all_hold(self._checks())

    def _log_weight(self, indices: Array) -> Array:
        """Unnormalised log-probability of one subset. Does not validate."""
        raise NotImplementedError

    def _log_normalizer(self) -> Array:
        raise NotImplementedError

    def _marginal(self) -> "Marginal":
        raise NotImplementedError

    def _spectrum(self, size: Array | int | None = None) -> Spectrum:
        """The mixture form of a Hermitian process. Its checks are left to the caller.

        `size` says how many eigenvalues must be resolved, in place of those that are not small beside 1.
        """
        raise NotImplementedError

    def _pair(self) -> Pair:
        """The likelihood form, sharing the process's own matrix where it has one. Does not validate."""
        raise NotImplementedError

    def _scaled(self, log_factor: Array) -> "Process":
        """The process with each subset's weight multiplied by exp(log_factor · size)."""
        raise NotImplementedError

    def _log_tilted_total(self, log_factor: Array) -> Array:
        """log of the sum of all weights, each multiplied by exp(log_factor · size)."""
        sure = jnp.sum(self._pair().active).astype(log_factor.dtype)
        return self._scaled(log_factor)._log_normalizer() + sure * log_factor

    def _given(self, include: Array, exclude: Array) -> tuple["Process", Array]:
        """The process given two disjoint sets, NaN if that is impossible, and their log-probability."""
        return self._marginal()._given(include, exclude)


def require_process(dpp: Any) -> Process:
    """Refuse anything but one process."""
    if not isinstance(dpp, Process):
        raise TypeError(
            f"Expected a process, not {type(dpp).__name__}. Wrap a kernel in jdpp.LEnsemble or jdpp.Marginal; "
            "a prepared sampler is for jdpp.sample only."
        )
    if dpp._stacked:
        raise ValueError(f"{dpp!r} is a stack of processes. Map over it with jax.vmap.")
    return dpp


def require_hermitian(dpp: Process, what: str) -> None:
    if not dpp.hermitian:
        raise ValueError(
            f"{what} has no meaning for a process with hermitian=False, which is not a mixture of projection "
            "DPPs. Use to_marginal, to_l_ensemble or method='sequential'."
        )


@precise
def explain(dpp: Process, other_cause: Callable[[Process], None] | None = None) -> NoReturn:
    """Raise the error behind a failed computation on a process with known values.

    If the process is valid, `other_cause` gets the chance to blame another argument.
    """
    enforce(dpp._affordable_checks())
    if other_cause is not None:
        other_cause(dpp)
    enforce(dpp._checks())
    if dpp.hermitian:
        enforce(dpp._spectrum().all_checks(dpp._fixed_size))
        raise Status.IMPRECISE.error()
    raise InvalidKernelError(
        "This nonsymmetric kernel gives some event a negative or complex probability, so it defines no process, "
        f"or it is too ill-conditioned for {dpp.dtype}. "
        "jdpp.nonsymmetric can look for a witness, and shrink a kernel until it is valid."
    )
