"""Eigenvalues of random matrices: the β-ensembles on the line and on the circle, and the Ginibre ensemble."""

from jdpp.ensembles._interface import circular, ginibre, hermite, jacobi, laguerre

__all__ = ["circular", "ginibre", "hermite", "jacobi", "laguerre"]
