"""Rows are read by position, so labels such as those of pandas must not suggest another order."""

from collections import Counter
from typing import Any

import numpy as np


def is_missing(label: Any) -> bool:
    """NaN, NaT and pandas' NA do not equal themselves."""
    return label is None or str(label == label) != "True"


def labels_of(value: Any, axis: int = 0) -> Any:
    """The index of a Series or DataFrame along an axis, or None."""
    return value.axes[axis] if hasattr(value, "reindex") and len(getattr(value, "axes", ())) > axis else None


def are_reordered(first: Any, second: Any) -> bool:
    """Whether two sequences of labels show rows that belong together in different places."""
    if first is None or second is None or len(first) != len(second):
        return False
    ours, theirs = first.tolist(), second.tolist()
    if ours == theirs:
        return False
    # An index that only counts the rows says nothing about another one, unless that holds the same numbers.
    if list(range(len(ours))) in (ours, theirs):
        return Counter(ours) == Counter(theirs)
    places = {label: place for place, label in enumerate(ours)}
    return any(a != b and b in places and not is_missing(b) for a, b in zip(ours, theirs, strict=True))


def require_aligned(**arguments: Any) -> None:
    """Each has a row for each item. The first defines the items, which are numbered unless it has labels."""
    labelled = {name: index for name, value in arguments.items() if (index := labels_of(value)) is not None}
    if not labelled:
        return
    (leader, first), owner = next(iter(labelled.items())), next(iter(arguments))
    if leader != owner and are_reordered(np.arange(len(first)), first):
        raise ValueError(
            f"The labels of {leader} look like item numbers, but in another order. To go by them, pass "
            f"{leader}.sort_index(). To go by position, pass {leader}.to_numpy()."
        )
    for name, index in labelled.items():
        if are_reordered(first, index):
            raise ValueError(
                f"{name} has its labels in another order than {leader}. To go by them, pass "
                f"{name}.reindex({leader}.index). To go by position, pass {name}.to_numpy()."
            )


def require_columns_in_order(name: str, value: Any, other: str, labels: Any) -> None:
    """The columns of `value` stand for `labels`, which the expression `other` gives."""
    if are_reordered(labels, labels_of(value, 1)):
        raise ValueError(
            f"{name} has its columns in another order than {other}. To go by their labels, pass {name}[{other}]. To "
            f"go by position, pass {name}.to_numpy()."
        )
