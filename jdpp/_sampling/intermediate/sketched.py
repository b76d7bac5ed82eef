"""What the samplers behind method="intermediate" share. They read few entries of L, and never build it."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jdpp._base import tolerances
from jdpp._base.errors import InvalidKernelError, Status
from jdpp._sampling.repeating import RepeatingSampler, enough_tries
from jdpp._sketching.pair import DefinitePair


class Sketched(RepeatingSampler):
    """Proposes from a sketch of L and accepts by entries of L itself. A poor sketch costs tries, but adds no bias."""

    method = "intermediate"

    @staticmethod
    def _shared_fields(pair: DefinitePair, width: int, expected_tries: float) -> dict[str, Any]:
        max_tries = min(enough_tries(tolerances.TRIES_MARGIN * expected_tries), 2**31 - 1)
        return {
            "status": jnp.asarray(np.int32(Status.OK)),
            "_size_bound": jnp.asarray(np.int32(width)),
            "n": pair.L.n,
            "max_size": width,
            "expected_tries": jnp.asarray(pair.real_dtype.type(expected_tries)),
            "max_tries": jnp.asarray(np.int32(max_tries)),
        }

    def error(self, status: Status) -> Exception:
        return indefinite() if status == Status.INVALID_KERNEL else super().error(status)


def indefinite() -> InvalidKernelError:
    """For a try that no positive semi-definite kernel could give."""
    return InvalidKernelError(
        "L is not positive semi-definite (orthogonally to V, if there is one), or has an entry that is not finite: "
        "the ratio with which a proposal is accepted fell outside [0, 1] by more than rounding. Use a positive "
        "definite kernel. jdpp.validate of the process on fewer items may show the negative eigenvalue."
    )
