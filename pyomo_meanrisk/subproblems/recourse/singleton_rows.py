"""Turn the rows of a second-stage LP that hold a single variable into bounds on that variable.

Once the first stage is fixed, a capacity row  y ≤ a·x  is such a row, and in a large model most
rows are. A solver's presolve removes them too, but a solve that starts from a basis has no
presolve. As bounds they need no place in the basis, and the dual simplex method flips many of them
in one step.

The duals come back from the reduced costs. If the row  a·y ≤ b  gives the bound at which y stands,
its dual is the reduced cost of y divided by a. The variable's other such rows have the dual 0.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.program import Program

from .second_stage import RecourseBounds, SecondStage

#: An LP with fewer rows is solved so quickly that the conversion would cost more than it saves.
_FEWEST_ROWS = 5000
#: The conversion is made if it removes at least this share of the rows.
_LEAST_SHARE_OF_ROWS = 0.2
#: Bounds that cross by no more than this, the solver's own tolerance, are taken to meet.
_CROSSING_TOLERANCE = 1e-7


class Reduced(NamedTuple):
    """One scenario's LP bounds without the singleton rows."""

    #: The limits of the other rows, and the tightest bounds on the variables.
    bounds: RecourseBounds
    #: By singleton row, the lower and the upper bound that it puts on its variable.
    implied_lower: Floats
    implied_upper: Floats


class SingletonRows:
    """The rows of a family's recourse matrix that have one entry, the same in all scenarios."""

    def __init__(self, stage: SecondStage) -> None:
        matrix = stage.matrix
        rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
        entries = matrix.indptr[rows]
        rows = rows[(matrix.data[entries] != 0) & ~stage.varies_in_w[entries]]
        self._rows = rows
        self._columns = matrix.indices[matrix.indptr[rows]]
        self._coefficients = matrix.data[matrix.indptr[rows]]
        self._height, self._width = stage.shape
        #: The rows that stay in the LP.
        self.kept = np.setdiff1d(np.arange(self._height), rows)

    @classmethod
    def if_worthwhile(cls, stage: SecondStage) -> "SingletonRows | None":
        """Return the singleton rows of a large LP that has many, and otherwise None."""
        height, _ = stage.shape
        if height < _FEWEST_ROWS:
            return None
        singletons = cls(stage)
        return singletons if len(singletons._rows) >= _LEAST_SHARE_OF_ROWS * height else None

    def reduce(self, bounds: RecourseBounds) -> Reduced:
        """Move the singleton rows' limits, for one scenario, into the bounds on the variables."""
        ends = np.array([bounds.row_lower[0, self._rows], bounds.row_upper[0, self._rows]])
        ends /= self._coefficients
        implied_lower, implied_upper = np.where(self._coefficients > 0, ends, ends[::-1])
        lower = bounds.lower[0].copy()
        upper = bounds.upper[0].copy()
        np.maximum.at(lower, self._columns, implied_lower)
        np.minimum.at(upper, self._columns, implied_upper)

        nearly_meet = (lower > upper) & (lower <= upper + _CROSSING_TOLERANCE)
        meeting_point = np.clip(upper, bounds.lower[0], bounds.upper[0])
        reduced = RecourseBounds(
            row_lower=bounds.row_lower[:, self.kept],
            row_upper=bounds.row_upper[:, self.kept],
            lower=np.where(nearly_meet, meeting_point, lower)[None],
            upper=np.where(nearly_meet, meeting_point, upper)[None],
        )
        return Reduced(reduced, implied_lower, implied_upper)

    def program(self, whole: Program, reduced: Reduced) -> Program:
        """Return a scenario's `whole` LP without the singleton rows."""
        bounds = reduced.bounds
        return replace(whole.with_rows(self.kept), lower=bounds.lower[0], upper=bounds.upper[0])

    def duals(self, reduced: Reduced, kept_duals: Floats, reduced_costs: Floats) -> Floats:
        """Return the duals of all rows, given an optimal dual solution of the reduced LP."""
        duals = np.zeros(self._height)
        duals[self.kept] = kept_duals
        own_costs = reduced_costs[self._columns]
        lower = reduced.bounds.lower[0, self._columns]
        upper = reduced.bounds.upper[0, self._columns]
        gives_lower = (own_costs > 0) & (reduced.implied_lower >= lower) & np.isfinite(lower)
        gives_upper = (own_costs < 0) & (reduced.implied_upper <= upper) & np.isfinite(upper)

        # Of several rows that give a variable's bound, one takes all of its reduced cost.
        candidates = np.flatnonzero(gives_lower | gives_upper)
        taker_of_column = np.full(self._width, -1)
        taker_of_column[self._columns[candidates]] = candidates
        takers = taker_of_column[taker_of_column >= 0]
        duals[self._rows[takers]] = own_costs[takers] / self._coefficients[takers]
        return duals
