"""The master while some scenario has no cut: only feasibility matters then."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._common import Floats
from ...problem import Box
from ..search import Search
from .master import Estimate
from .rows import Rows


class Projection:
    """Finds the nearest point that meets the first-stage rows and the feasibility cuts."""

    def __init__(self, search: Search) -> None:
        self._pool, base = search.pool, search.pool.first_stage
        first, height = len(base.cost), len(base.row_lower)
        unit, steps = sparse.eye_array(first), np.zeros(2 * first + 1)
        # The columns are x, its steps down and up to the point, and a spare for an empty x.
        links = sparse.hstack([unit, -unit, sparse.csr_array((first, 1))])
        program = replace(
            base,
            cost=np.append(np.zeros(first), steps + 1),
            matrix=sparse.block_array([[base.matrix, None], [unit, links]], format="csr"),
            row_lower=np.append(base.row_lower, np.zeros(first)),
            row_upper=np.append(base.row_upper, np.zeros(first)),
            lower=np.append(base.lower, steps),
            upper=np.append(base.upper, steps + np.inf),
            integer=np.zeros(3 * first + 1, dtype=bool),
        )
        self._rows = Rows(search.pool, program, search.evaluator.cuts)
        self._columns = np.arange(first, dtype=np.int32)
        self._links = self._columns + height

    def solve(self, box: Box, point: Floats) -> Estimate:
        """The point in `box` that is nearest to `point`. Only an empty box gets a bound."""
        lp = self._rows.lp
        self._rows.take_feasibility_cuts()
        lp.set_bounds(self._columns, *box)
        lp.set_row_bounds(self._links, point, point)
        solution = self._pool.call(lp.solve)
        if solution.values is None:
            return Estimate(math.inf if solution.infeasible else -math.inf, None)
        return Estimate(-math.inf, np.clip(solution.values[: len(point)], *box))
