"""The one rule for integrals: refine until the estimate of the error is small enough, or refuse."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

from jdpp._base.errors import LimitError
from jdpp._base.tracing import concrete, nan_unless

T = TypeVar("T")


def settled(attempts: Iterable[tuple[T, Any, Any]], subject: str, remedy: str) -> T:
    """The first of ever finer (result, error, tolerance) that is good enough. A traced error gives NaN if it is not."""
    best = np.inf, 0.0
    for result, error, tolerance in attempts:
        if (values := concrete((error, tolerance))) is None:
            return nan_unless(error <= tolerance, result)
        errors, allowed = (np.asarray(value, float) for value in values)
        if not np.any(errors > allowed):
            return result
        best = min(best, (np.nanmax(errors), float(allowed)))
    estimate = f"Its error may be {best[0]:.2g}, and {best[1]:.2g} is allowed. " if best[0] < np.inf else ""
    raise LimitError(f"{subject} has not settled within the limits on its cost. {estimate}{remedy}")
