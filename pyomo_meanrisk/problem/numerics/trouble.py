"""Find the entry that scaling could not tame, to name it when a solver is defeated."""

from typing import NamedTuple

import numpy as np

from ..family import Family
from ..program import FEASIBILITY, entry_rows
from .tightening import Envelope

#: A solver overlooks what an entry below this can do, and rounding alone makes those below that.
_OVERLOOKED, _ROUNDING = 1e-8, 1e-15
#: How far a variable is taken to go against its own cost.
_AGAINST_COST = 100.0


class Trouble(NamedTuple):
    """The smallest and largest entries of a scaled row."""

    row: int
    small_column: int
    large_column: int
    ratio: float
    #: Whether solvers ignore the small one although its variable can make it count.
    voids_proof: bool


def trouble_in(family: Family) -> Trouble | None:
    """The worst row of a scaled family, if it has any entries."""
    template = family.template
    sizes = np.abs(family.at(np.abs(family.values).max(axis=0)).matrix.data)
    row, column = entry_rows(template.matrix), template.matrix.indices
    if not sizes.any():
        return None
    largest = np.zeros(len(template.row_lower))
    np.maximum.at(largest, row, sizes)
    ratios = np.divide(largest[row], sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    fatal = (sizes < _OVERLOOKED) & (sizes > 0)
    if fatal.any():
        bounds = Envelope(family)
        with np.errstate(all="ignore"):
            bounds.propagate()
        up = np.where(template.cost > 0, np.minimum(bounds.upper, _AGAINST_COST), bounds.upper)
        down = np.where(template.cost < 0, np.minimum(-bounds.lower, _AGAINST_COST), -bounds.lower)
        reach = np.maximum(np.maximum(up, down), np.maximum(bounds.lower, -bounds.upper))[column]
        effect = np.where(fatal, reach, 0) * sizes
        fatal &= (effect > 100 * FEASIBILITY) & ((ratios < 1 / _ROUNDING) | np.isfinite(reach))
    k = int(np.argmax(ratios * fatal if fatal.any() else ratios))
    top = np.argmax(np.where(row == row[k], sizes, 0))
    return Trouble(int(row[k]), int(column[k]), int(column[top]), float(ratios[k]), bool(fatal[k]))
