"""Conditions that prove a kernel valid, in at most O(n³), or O(n r²) for low rank."""

import numpy as np

from jdpp.nonsymmetric._candidate import Candidate, violation

# The K of a larger L is so close to I that its rounding would excuse an invalid L.
MODERATE_NORM = 16


def proof(candidate: Candidate) -> str | None:
    """The first condition that holds up to rounding, in words."""
    A, real, leeway = candidate.core, _has_real_minors(candidate), candidate.leeway
    if candidate.is_likelihood and real and _is_semidefinite(A, leeway):
        return "L + Lᵀ is positive semi-definite"
    if candidate.is_likelihood and _is_dominant(candidate):
        return "L is diagonally dominant"
    # I - MᴴM = 2 (K + Kᴴ - 2 KᴴK), which needs no dense M.
    if not candidate.is_likelihood and real and _is_semidefinite(A - A.conj().T @ A, leeway):
        return "the parity kernel has norm at most 1 (proposition 2.4)"
    if candidate.is_likelihood and _has_rank_one(A, leeway) and violation(candidate.diagonal()).sum() <= leeway:
        return "L has rank one, with a diagonal of weights (proposition 2.11)"
    marginal = candidate.marginal() if abs(A).max() <= MODERATE_NORM or not candidate.is_likelihood else None
    return None if marginal is None else _proof_by_shape(marginal)


def _proof_by_shape(marginal: Candidate) -> str | None:
    K, diagonal, leeway = marginal.core, marginal.diagonal(), marginal.leeway
    if _is_dominant(marginal):
        return "K and I - K are diagonally dominant (proposition 2.3)"
    if _has_rank_one(K, leeway) and violation(np.append(diagonal, 1 - diagonal.sum())).sum() <= leeway:
        return "K has rank one, with a diagonal of probabilities (proposition 2.11)"
    small_diagonal = abs(1 - 2 * diagonal).sum() <= 1 + leeway and abs(diagonal.imag).sum() <= leeway
    if marginal.basis is None and small_diagonal and _has_rank_one(np.eye(len(K)) - 2 * K, leeway):
        return "the parity kernel has rank one, with a diagonal of absolute sum at most 1 (proposition 2.12)"
    return None


def _has_real_minors(candidate: Candidate) -> bool:
    """Whether the kernel is real or Hermitian."""
    real = not np.any(candidate.core.imag) and (candidate.basis is None or not np.any(candidate.basis.imag))
    return real or abs(candidate.core - candidate.core.conj().T).max() <= candidate.leeway


def _is_semidefinite(matrix: np.ndarray, leeway: float) -> bool:
    """Whether the Hermitian part is."""
    return np.linalg.eigvalsh((matrix + matrix.conj().T) / 2)[0] >= -leeway


def _is_dominant(candidate: Candidate) -> bool:
    """By rows or by columns, because the transpose has the same law."""
    if candidate.basis is not None or not _has_real_minors(candidate):
        return False
    diagonal, sizes = candidate.diagonal().real, abs(candidate.core)
    room = diagonal if candidate.is_likelihood else np.minimum(diagonal, 1 - diagonal)
    return any(np.all(sizes.sum(axis) - np.diagonal(sizes) <= room + candidate.leeway) for axis in (0, 1))


def _has_rank_one(matrix: np.ndarray, leeway: float) -> bool:
    row, column = np.unravel_index(np.argmax(abs(matrix)), matrix.shape)
    pivot = matrix[row, column]
    return not pivot or bool(np.linalg.norm(matrix - np.outer(matrix[:, column] / pivot, matrix[row])) <= leeway)
