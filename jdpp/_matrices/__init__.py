"""Dense, low-rank and lazy matrices behind one set of operations."""

from jdpp._base.limit import dense_limit
from jdpp._matrices.dense import Dense
from jdpp._matrices.lazy import Gram
from jdpp._matrices.low_rank import LowRank
from jdpp._matrices.matrix import Factorable, Matrix
from jdpp._matrices.ridge import Ridge
from jdpp._matrices.wrapping import MatrixLike, as_dense, unwrap, wrap
