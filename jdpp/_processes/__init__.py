"""The processes. Each reduces itself to a marginal kernel, a spectrum, and the weight of a subset."""

from jdpp._processes.design import Design
from jdpp._processes.extended import Extended
from jdpp._processes.fixed_size import FixedSize
from jdpp._processes.l_ensemble import LEnsemble
from jdpp._processes.marginal import Marginal
from jdpp._processes.process import Process, require_process
from jdpp._processes.projection import Projection
from jdpp._processes.spectral import Spectral
