"""The branching rules of dual decomposition.

Every Lagrangian subproblem has its own copy of the first stage, and the optimal value of that copy
is its *proposal*. The duality gap of a node comes from proposals that disagree. So, as in Carøe and
Schultz (1999), a node's box is split at the average of the proposals, on an integer or a continuous
variable. The two halves of a continuous variable's range meet in a point, so no decision is lost
between them.

`split_at_disagreement` is the usual rule, and `bisect` is for boxes where it finds nothing.
"""

import math

import numpy as np

from pyomo_meanrisk._common import Flags, Floats
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.search.proposals import spread

#: A continuous variable is not split below this width, relative to its value. A solver could not
#: tell the halves apart.
_MIN_CONTINUOUS_WIDTH = 1e-7
#: The range of an integer variable has a width of 0 or at least 1, and this tells which.
_MIN_INTEGER_WIDTH = 0.5
#: A smaller disagreement, relative to the variable's scale, is the solver's noise.
_MIN_DISAGREEMENT = 1e-6
#: Disagreement on an integer variable counts this many times, since a split there also removes the
#: open interval between two integers.
_INTEGER_PREFERENCE = 3
#: A continuous variable is split at least this fraction of the proposals' range inside that range.
#: At its very edge, one child would still hold every proposal.
_EDGE_MARGIN = 0.05
#: An average this far below an integer is that integer, but for rounding errors.
_ROUNDING_ERROR = 1e-9
#: An infinite range is cut at this multiple of the largest proposal, so that the finite part holds
#: all proposals with room to spare.
_INFINITE_RANGE_FACTOR = 2


def split_at_disagreement(
    box: Box,
    *,
    integer: Flags,
    proposals: Floats,
    weights: Floats,
    scale: Floats,
    integers_first: bool,
) -> tuple[Box, ...]:
    """Split `box` on the variable whose proposals disagree most.

    `proposals` has one first stage x_i per row, and their `weights` w_i sum to 1. With the average
    x̄, the disagreement on variable k is::

        Σ_i w_i |x_ik − x̄_k| / scale_k

    With `integers_first`, no continuous variable is chosen until all integer ones are fixed.
    Returns two boxes that cover `box`, or none if there is no variable to branch on.
    """
    average, _ = spread(proposals, weights)
    average = np.clip(average, box.lower, box.upper)

    width = box.upper - box.lower
    min_continuous_width = _MIN_CONTINUOUS_WIDTH * np.maximum(np.abs(average), 1)
    is_candidate = width > np.where(integer, _MIN_INTEGER_WIDTH, min_continuous_width)
    has_integer_candidate = (is_candidate & integer).any()
    if integers_first and has_integer_candidate:
        is_candidate &= integer

    deviation = weights @ np.abs(proposals - average)
    disagreement = np.where(is_candidate, deviation / scale, 0)
    if disagreement.max(initial=0) > _MIN_DISAGREEMENT:
        preference = np.where(integer, _INTEGER_PREFERENCE, 1)
        column = int(np.argmax(disagreement * preference))
    elif has_integer_candidate:
        # The proposals agree, yet the bound falls short. Close in on their common decision by
        # splitting the widest integer range.
        column = int(np.argmax(np.where(integer, width, 0)))
    else:
        return ()

    if integer[column]:
        rounded_down = math.floor(average[column] + _ROUNDING_ERROR)
        below = min(rounded_down, box.upper[column] - 1)
        return box.split(column, below, below + 1)

    values = proposals[:, column]
    margin = _EDGE_MARGIN * np.ptp(values)
    split_point = float(np.clip(average[column], values.min() + margin, values.max() - margin))
    return box.split(column, split_point, split_point)


def bisect(box: Box, proposals: Floats) -> tuple[Box, ...]:
    """Halve the widest side of `box`. An infinite side is cut well beyond the `proposals`."""
    column = int(np.argmax(box.upper - box.lower))
    lower = box.lower[column]
    upper = box.upper[column]
    largest_proposal = np.abs(proposals[:, column]).max(initial=1)
    if math.isinf(upper):
        split_point = max(lower, 0) + _INFINITE_RANGE_FACTOR * largest_proposal
    elif math.isinf(lower):
        split_point = min(upper, 0) - _INFINITE_RANGE_FACTOR * largest_proposal
    else:
        split_point = (lower + upper) / 2
    return box.split(column, split_point, split_point)
