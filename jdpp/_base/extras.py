"""Optional dependencies."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str, subject: str | None = None) -> Iterator[None]:
    """Turn a failed import into advice on what to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{subject or 'jdpp.' + extra} needs {error.name}, which is not installed. Install jdpp with the "
            f"extra jdpp[{extra}] (in a checkout: pip install '.[{extra}]').",
            name=error.name,
        ) from error
