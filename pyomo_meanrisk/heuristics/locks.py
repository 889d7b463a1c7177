"""Variable locks: how many rows oppose moving a first-stage variable down, and how many up.

A row *locks* a variable downward if lowering the variable can break the row, and upward if raising
it can. A variable without up-locks, such as a capacity, can always be rounded up. Achterberg's
rounding heuristics in SCIP round in the direction of fewer locks, and so do ours.

The locks are counted in the expected-value problem, which stands for all scenarios. Unlike in the
plain definition, a row that a free-of-cost slack variable can always mend locks nothing.
"""

from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Flags, Integers
from pyomo_meanrisk.problem.matrix.program import Program, entry_rows
from pyomo_meanrisk.search.search import Search


class Locks(NamedTuple):
    """The locks of each first-stage variable."""

    #: The number of rows that lowering the variable can break.
    down: Integers
    #: The number of rows that raising it can break.
    up: Integers

    @property
    def only_down(self) -> Flags:
        """For each variable, whether lowering it can break a row, while raising it never does."""
        return (self.down > 0) & (self.up == 0)

    @property
    def only_up(self) -> Flags:
        """For each variable, whether raising it can break a row, while lowering it never does."""
        return (self.up > 0) & (self.down == 0)


def count_locks(search: Search, only_recourse_rows: bool = False) -> Locks:
    """Count the locks of the first-stage variables.

    With `only_recourse_rows`, rows that hold no second-stage variable are left out.
    """
    program = search.cache.expected_value_problem
    assert program is not None
    x_count = len(search.pool.first_stage.integer)
    matrix = program.matrix[:, :x_count]

    can_be_too_low, can_be_too_high = _breakable_sides(program, x_count)
    if only_recourse_rows:
        has_recourse = np.diff(program.matrix.indptr) > np.diff(matrix.indptr)
        can_be_too_low &= has_recourse
        can_be_too_high &= has_recourse

    # The arrays below have an element for each stored entry of the first-stage columns.
    rows = entry_rows(matrix)
    is_positive = matrix.data > 0
    is_negative = matrix.data < 0
    locks_down = (is_positive & can_be_too_low[rows]) | (is_negative & can_be_too_high[rows])
    locks_up = (is_positive & can_be_too_high[rows]) | (is_negative & can_be_too_low[rows])
    return Locks(
        down=np.bincount(matrix.indices[locks_down], minlength=x_count),
        up=np.bincount(matrix.indices[locks_up], minlength=x_count),
    )


def _breakable_sides(program: Program, x_count: int) -> tuple[Flags, Flags]:
    """Return for each row whether its activity can be too low, and whether it can be too high.

    A side cannot be broken if it is infinite, or if a slack variable can make up any difference.
    A slack variable is a second-stage variable that has no cost and is in no other row.
    """
    # The arrays below have an element for each stored entry of the matrix.
    rows = entry_rows(program.matrix)
    columns = program.matrix.indices
    is_positive = program.matrix.data > 0
    is_singleton = np.bincount(columns)[columns] == 1
    is_slack = (columns >= x_count) & is_singleton & (program.cost[columns] == 0)
    unbounded_above = np.isinf(program.upper)[columns]
    unbounded_below = np.isinf(program.lower)[columns]
    can_raise_row = is_slack & np.where(is_positive, unbounded_above, unbounded_below)
    can_lower_row = is_slack & np.where(is_positive, unbounded_below, unbounded_above)

    can_be_too_low = np.isfinite(program.row_lower)
    can_be_too_low[rows[can_raise_row]] = False
    can_be_too_high = np.isfinite(program.row_upper)
    can_be_too_high[rows[can_lower_row]] = False
    return can_be_too_low, can_be_too_high
