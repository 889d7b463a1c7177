"""The master for a small integer first stage: a bound for every single decision.

Recourse costs are often steep between whole numbers, and then an LP master branches nearly down to
single decisions anyway, with a solve for each.
"""

import math

import numpy as np

from ..._common import Floats
from ...problem import Box
from ..objective import NOISE
from ..search import Search
from .master import Estimate


class TableMaster:
    """Offers the decision whose cuts promise the most."""

    def __init__(self, search: Search) -> None:
        self._search, self._cuts = search, search.evaluator.cuts
        self._lower, upper = search.pool.outline.box
        self._free = np.flatnonzero(self._lower < upper)
        self._shape = tuple((upper - self._lower + 1)[self._free].astype(int))
        self._bounds = np.full(math.prod(self._shape), -math.inf)
        self._feasibility_cuts = 0
        rows = search.pool.first_stage
        for i, (least, most) in enumerate(zip(rows.row_lower, rows.row_upper, strict=True)):
            values = self._at_all(rows.matrix[[i]].toarray()[0], 0.0)
            self._bounds[(values < least - NOISE) | (values > most + NOISE)] = math.inf

    def solve(self, box: Box) -> Estimate:
        """The least bound and its decision. The box is the whole, since no point is fractional."""
        return self._search.pool.call(self._solve)

    def exclude(self, x: Floats) -> None:
        """Strike out a decision that has been dealt with."""
        steps = tuple((x - self._lower)[self._free].astype(int))
        self._bounds[np.ravel_multi_index(steps, self._shape) if steps else 0] = math.inf

    def _solve(self) -> Estimate:
        objective, bounds = self._search.objective, self._bounds
        for row in self._cuts.feasibility[self._feasibility_cuts :]:
            bounds[self._at_all(row[:-1], row[-1]) > NOISE] = math.inf
        self._feasibility_cuts = len(self._cuts.feasibility)
        while True:
            # Of equals the last, which has the most of everything and is often feasible.
            best = len(bounds) - 1 - int(np.argmin(bounds[::-1]))
            bound, x = float(bounds[best]), self._lower.copy()
            x[self._free] += np.unravel_index(best, self._shape)
            if bound == math.inf:
                return Estimate(bound, None)
            if (
                not self._cuts.bounded.all()
                or self._search.progress.prunes(bound)
                or self._search.pool.clock.stopped
            ):
                return Estimate(bound, x)
            highest = self._cuts.at(x)
            q, constant = objective.formula.support(highest.values, objective.p)
            row = highest.sums(q, np.array([0, len(q)]))[0]
            values = self._at_all(row[:-1] + objective.outside, row[-1] + constant)
            if values[best] <= bound:
                return Estimate(bound, x, bound)
            np.maximum(bounds, values, out=bounds)

    def _at_all(self, slopes: Floats, constant: float) -> Floats:
        """slopes · x + constant at every decision."""
        values = np.array([slopes @ self._lower + constant])
        for k, size in zip(self._free[::-1], self._shape[::-1], strict=True):
            values = (slopes[k] * np.arange(size)[:, None] + values).ravel()
        return values
