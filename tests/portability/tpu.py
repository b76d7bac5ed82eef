"""Makes this process compute on the CPU as a TPU would. It changes private parts of JAX 0.10, and cannot be undone."""

import jax
import numpy as np
from jax._src.interpreters import mlir
from jax._src.lax import linalg
from jax._src.tpu.linalg import eigh

FLOAT32 = np.finfo(np.float32)
# The float64 constants of all programs so far that a TPU could not hold.
lost_constants = []


def imitate():
    lowerings = mlir._platform_specific_lowerings["cpu"]
    for routine in ("cholesky", "geqrf", "householder_product", "lu", "svd", "triangular_solve"):
        lowerings.pop(getattr(linalg, routine + "_p"))
    mlir.register_lowering(linalg.eigh_p, eigh._eigh_tpu_lowering, platform="cpu")
    as_attribute = mlir._numpy_array_attribute
    mlir._numpy_array_attribute = lambda constant: as_attribute(in_range(constant))
    jax.default_backend = lambda: "tpu"
    jax.lax.platform_dependent = lambda *arguments, default, tpu=None, **_: (tpu or default)(*arguments)
    jax.clear_caches()


def in_range(constant):
    if constant.dtype != np.float64:
        return constant
    sizes = np.abs(constant)
    is_lost = np.isfinite(sizes) & (sizes > 0) & ((sizes < FLOAT32.tiny) | (sizes > FLOAT32.max))
    lost_constants.extend(np.unique(np.asarray(constant)[is_lost]).tolist())
    return np.where(is_lost, np.where(sizes < 1, 0, np.copysign(np.inf, constant)), constant)
