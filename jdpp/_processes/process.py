"""What any algorithm may ask of a process."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import tolerances
from jdpp._base.attempts import Subject
from jdpp._base.buckets import with_rows
from jdpp._base.checks import Check, all_hold, enforce
from jdpp._base.compilation import platforms
from jdpp._base.errors import InvalidKernelError, Status, precision_advice
from jdpp._base.tracing import is_concrete, is_tracing
from jdpp._matrices import Factorable, Matrix
from jdpp._processes.forms import LikelihoodForm, SpectralForm


class Traits(NamedTuple):
    """The static facts from which algorithms are chosen."""

    rank_bound: int  # no sample is larger
    is_stacked: bool  # the arrays have leading axes that are meant for `vmap`
    is_lazy: bool
    is_factored: bool
    fixed_size: int | None = None
    is_l_ensemble: bool = False  # a Hermitian one, whose weights are minors of `matrix`
    entries_per_weight: int = 0  # of the matrix behind one subset's weight, if that does not depend on the subset
    is_ridged: bool = False  # low rank plus a diagonal: it has a split form, and its spectral form is dense


class SplitForm(NamedTuple):
    """The union of a low-rank process and of independent items, each absent with probability exp(-rate)."""

    part: "Process"
    rates: Array


class Process(Subject):
    """Base class of all processes on the ground set {0, ..., n - 1}; for annotations and `isinstance`.

    Values are checked by the functions that use them, not on construction; `jdpp.validate` checks them on request.

    Attributes:
        n: the number of items in the ground set.
        dtype: the type of the kernel's entries.
        hermitian: whether the kernel is Hermitian.
    """

    # The methods run inside compiled implementations. Index arrays are padded with n. A method that reads the whole
    # kernel also validates it, and returns NaN for an invalid one.

    @property
    @abstractmethod
    def matrix(self) -> Matrix:
        """The matrix that decides whether the process is dense, low rank or lazy."""

    @abstractmethod
    def light_checks(self) -> Iterator[Check]:
        """Checks that take time linear in what is stored."""

    @abstractmethod
    def log_weight(self, indices: Array) -> Array:
        """Unnormalised log-probability of one subset. Does not validate."""

    @abstractmethod
    def log_normalizer(self) -> Array:
        """log of the sum of all weights."""

    @abstractmethod
    def marginal_form(self) -> "Process":
        """The process whose `matrix` is the marginal kernel K."""

    @abstractmethod
    def spectral_form(self, size: Array | int | None = None) -> SpectralForm:
        """Of a Hermitian process, with `size` eigenvalues resolved, or all that are not small beside 1."""

    @abstractmethod
    def likelihood_form(self) -> LikelihoodForm:
        """(L; V), sharing the process's own matrix where it has one. Does not validate."""

    @abstractmethod
    def scaled(self, log_factor: Array) -> "Process":
        """The process with each subset's weight multiplied by exp(log_factor · size)."""

    # The rest follows from those. A subclass overrides what it knows better.

    _item_arrays: ClassVar[tuple[str, ...]] = ()

    if TYPE_CHECKING:

        @property
        def hermitian(self) -> bool: ...

    @property
    def n(self) -> int:
        """Number of items in the ground set."""
        return self.matrix.n

    @property
    def dtype(self) -> np.dtype:
        """Type of the kernel's entries."""
        return self.matrix.dtype

    @property
    def real_dtype(self) -> np.dtype:
        return jnp.finfo(self.dtype).dtype

    @property
    def factorable(self) -> Factorable:
        """`matrix`, evaluated if it is lazy."""
        return self.matrix.explicit()

    @property
    def traits(self) -> Traits:
        matrix = self.matrix
        return Traits(
            matrix.rank_bound, matrix.is_stacked, matrix.is_lazy, matrix.is_factored, is_ridged=matrix.is_ridged
        )

    @property
    def noise_floor(self) -> Array:
        """The error that the kernel came with, as a bound on its eigenvalues: one number, or one an item."""
        return jnp.zeros((), self.real_dtype)

    @property
    def rounding_near_one(self) -> float:
        return tolerances.rounding(self.dtype, self.n)

    @property
    def varying(self) -> "Process":
        """The process before any `FixedSize`."""
        return self

    @property
    def log_offset(self) -> Array | float:
        """What `log_weight` and `log_normalizer` both lack."""
        return 0.0

    def prepared_for(self, size: int) -> "Process":
        """The same process, with whatever `at_size` needs for a `FixedSize`."""
        return self

    def at_size(self) -> "Process":
        """A process with the same law at the size that this one was prepared for."""
        return self

    def explicit(self) -> Self:
        """The same process with a lazy matrix evaluated."""
        return self

    def split_form(self) -> SplitForm:
        """Of a process of varying size whose traits say `is_ridged`. Does not validate."""
        raise TypeError(f"{self!r} is not low rank plus a diagonal.")

    def checks(self) -> Iterator[Check]:
        """All checks. Apart from a fixed size, they need no eigendecomposition."""
        return self.light_checks()

    def is_valid(self, affordably: bool = False) -> Array:
        """Whether all checks hold; if `affordably`, only those that leave a lazy matrix lazy."""
        return all_hold(self.affordable_checks() if affordably else self.checks())

    def log_tilted_total(self, log_factor: Array) -> Array:
        """log of the sum of all weights, each multiplied by exp(log_factor · size)."""
        required = jnp.sum(self.likelihood_form().active).astype(log_factor.dtype)
        return self.scaled(log_factor).log_normalizer() + required * log_factor

    def given(self, include: Array, exclude: Array) -> tuple["Process", Array]:
        """The process given two disjoint sets, NaN if that is impossible, and their log-probability."""
        return self.marginal_form().given(include, exclude)

    def affordable_checks(self) -> Iterator[Check]:
        return self.light_checks() if self.traits.is_lazy else self.checks()

    def padded(self, n: int) -> Self | None:
        """Also cuts such items off again. A subclass names its fields that have a row for each item."""
        changes = {name: with_rows(getattr(self, name), n) for name in self._item_arrays}
        return self._replace(**changes) if changes else None

    def has_exact_entries(self) -> bool:
        return self.traits.is_lazy

    def is_concrete(self) -> bool:
        if not (is_concrete(self) and self.traits.is_lazy and is_tracing()):
            return is_concrete(self)
        # A kernel function may close over a tracer.
        return is_concrete(jax.make_jaxpr(lambda matrix: matrix.diagonal())(self.matrix).consts)

    def can_widen(self) -> bool:
        return jax.dtypes.canonicalize_dtype(self.real_dtype) == np.float32 and "tpu" not in platforms(self)

    def slack(self, n: int) -> float:
        """How far the kernel may miss a condition, over its norm."""
        return self.precision.slack(self.dtype, n)

    def diagnose(self, other_causes: Callable[[], None]) -> NoReturn:
        enforce(self.affordable_checks())
        other_causes()
        enforce(self.checks())
        if self.hermitian and self.traits.is_ridged:
            enforce(self.varying.split_form().part.spectral_form().all_checks(None))
            raise Status.IMPRECISE.error()
        if self.hermitian:
            enforce(self.spectral_form().all_checks(self.traits.fixed_size))
            raise Status.IMPRECISE.error()
        raise InvalidKernelError(
            "This nonsymmetric kernel gives some event a negative or complex probability, so it defines no process, "
            f"or it is too ill-conditioned for {self.dtype}. "
            "jdpp.nonsymmetric can look for a witness, and shrink a kernel until it is valid."
            + precision_advice(self.dtype)
        )


def require_process(dpp: Any) -> Process:
    """Refuse anything but one process."""
    if not isinstance(dpp, Process):
        raise TypeError(
            f"Expected a process, not {type(dpp).__name__}. Wrap a kernel in jdpp.LEnsemble or jdpp.Marginal; "
            "a prepared sampler is for jdpp.sample only."
        )
    if not isinstance(getattr(dpp, "size", 0), int):
        raise TypeError(
            "This function needs a static size. A traced one serves sample, log_prob, log_weight, log_normalizer, "
            "inclusion_probabilities and greedy_map."
        )
    if dpp.traits.is_stacked:
        raise ValueError(f"{dpp!r} is a stack of processes. Map over it with jax.vmap.")
    return dpp


def require_hermitian(dpp: Process, what: str) -> None:
    if not dpp.hermitian:
        raise ValueError(
            f"{what} has no meaning for a process with hermitian=False, which is not a mixture of projection "
            "DPPs. Use to_marginal, to_l_ensemble or method='sequential'."
        )
