"""The paper's two heuristics, which turn the scenarios' proposals into one decision."""

from collections.abc import Iterator

import numpy as np

from .._common import Floats
from ..problem import Outline


def propose(outline: Outline, x: Floats, weights: Floats) -> Iterator[Floats]:
    """The most frequent of the proposals `x`, and their rounded average."""
    if not len(x):
        return
    distinct, first, which = np.unique(x.round(9), axis=0, return_index=True, return_inverse=True)
    frequency = np.bincount(which.ravel(), weights, len(distinct))
    yield outline.snap(x[first[np.argmax(frequency)]])
    yield outline.snap(weights @ x)


def spread(x: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean of the proposals `x`, and their standard deviation."""
    center = weights @ x
    return center, np.sqrt(weights @ (x - center) ** 2)
