"""A kernel whose validity is in question, in NumPy and double precision."""

from typing import NamedTuple

import numpy as np

from jdpp._base import tolerances
from jdpp._matrices import LowRank
from jdpp._processes import LEnsemble, Marginal


class Candidate(NamedTuple):
    """The matrix `core`, or basis @ core @ basisᴴ with an orthonormal basis.

    An entry of the core is uncertain by `slack` times its size, plus `noise`.
    """

    basis: np.ndarray | None
    core: np.ndarray
    is_likelihood: bool
    slack: float
    noise: float

    @classmethod
    def of(cls, dpp: LEnsemble | Marginal) -> "Candidate":
        matrix = dpp.factorable
        double = np.result_type(dpp.dtype, np.float64)
        if isinstance(matrix, LowRank):
            basis, triangle = np.linalg.qr(np.asarray(matrix.factor, double))
            inner = np.asarray(matrix.full_core, double)
            core, sizes = triangle @ inner @ triangle.conj().T, abs(triangle) @ abs(inner) @ abs(triangle).T
        else:
            basis, core = None, np.asarray(matrix.dense(), double)
            sizes = abs(core)
        noise = tolerances.SINGULAR_UNITS * tolerances.rounding(dpp.dtype) * sizes.max() + float(
            np.max(dpp.noise_floor)
        )
        candidate = cls(basis, core, isinstance(dpp, LEnsemble), tolerances.slack(dpp.dtype, len(core)), noise)
        return candidate.dense() if len(core) == dpp.n else candidate

    @property
    def n(self) -> int:
        return len(self.core if self.basis is None else self.basis)

    @property
    def leeway(self) -> float:
        """How far a condition on a norm may be missed."""
        return self.slack * np.linalg.norm(self.core, axis=0).max() + 4 * self.noise

    def dense(self) -> "Candidate":
        if self.basis is None:
            return self
        return self._replace(basis=None, core=self.basis @ self.core @ self.basis.conj().T)

    def diagonal(self) -> np.ndarray:
        if self.basis is None:
            return np.diagonal(self.core)
        return np.sum((self.basis @ self.core) * self.basis.conj(), axis=1)

    def tilted(self, z: complex) -> "Candidate | None":
        """The marginal kernel when each subset's weight is multiplied by z^size; None if rounding hides it."""
        shifted = np.eye(len(self.core)) + (z if self.is_likelihood else z - 1) * self.core
        try:
            inverse = np.linalg.inv(shifted)
        except np.linalg.LinAlgError:
            return None
        noise = abs(z) * self.noise * np.linalg.norm(inverse, axis=0).max() ** 2
        tilted = self._replace(core=z * inverse @ self.core, is_likelihood=False, noise=noise)
        return tilted if noise < tolerances.LOST_MASS else None

    def marginal(self) -> "Candidate | None":
        return self.tilted(1.0) if self.is_likelihood else self

    def refuted_by(self, mask: np.ndarray) -> bool:
        """Whether this subset's weight is negative or complex, by more than the uncertain entries explain."""
        matrix, uncertainty = self._event(mask)
        phase = np.linalg.slogdet(matrix)[0]
        if not (distance := violation(phase)) > 0:
            return False
        return bool(np.linalg.norm((self.slack * abs(matrix) + uncertainty) * abs(np.linalg.inv(matrix).T)) < distance)

    def _event(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """A matrix whose determinant is a positive multiple of the subset's weight, and its absolute noise."""
        identity = np.eye(len(self.core))
        if self.basis is None and self.is_likelihood:
            return self.core[np.ix_(mask, mask)], self.noise
        if self.basis is None:
            return np.where(mask[:, None], self.core, identity - self.core), self.noise + self.slack * abs(self.core)
        rows = self.basis[mask]
        lengths = np.linalg.norm(rows, axis=1)
        if len(rows) > len(identity) or not lengths.all():
            return np.zeros((1, 1)), 0.0
        units = rows / lengths[:, None]
        if self.is_likelihood:
            return units @ self.core @ units.conj().T, self.noise
        corner = identity - self.core + self.core @ rows.conj().T @ rows
        bordered = np.block([[corner, self.core @ units.conj().T], [-units, np.zeros((len(rows),) * 2)]])
        return bordered, self.noise + self.slack * abs(self.core).max() * (np.arange(len(bordered)) < len(corner))[
            :, None
        ]


def violation(values: np.ndarray) -> np.ndarray:
    """Distance from the numbers that can be weights."""
    return abs(values - np.maximum(np.real(values), 0))
