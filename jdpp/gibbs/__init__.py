"""Markov chains on subsets, for kernels that are too large to decompose. Their samples are approximate.

A step of the swap chain proposes to add, delete or swap an item, and accepts by the Metropolis rule. It costs O(size²)
and reads O(size) entries of the kernel (Tremblay et al., Extended L-ensembles, section 3.5.3), or O(size³) where the
subset is too ill-conditioned for an updated inverse. A nonsymmetric chain also moves groups of items. A step of the
block chain redraws the whole subset, in O(size³). The law of a chain tends to that of the process, but a finite run is
biased, and successive samples are correlated.
"""

from jdpp.gibbs._chain import Info, State
from jdpp.gibbs._convergence import rhat
from jdpp.gibbs._interface import init, run, step

__all__ = ["Info", "State", "init", "rhat", "run", "step"]
