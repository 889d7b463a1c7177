"""The nearest first stage that meets the first-stage rows and the feasibility cuts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from .._common import Floats
from ..problem import Box, Program
from ..subproblems import Pool, Solution
from .cuts import Cuts
from .rows import Rows


def nearest_program(pool: Pool, point: Floats, cuts: Sequence[Floats] = ()) -> Program:
    """Minimizes the 1-norm of x − `point`, over [x, its steps down and up, a spare for an empty x].

    Its first rows hold the point. Supplementary variables mostly follow the others, and count less.
    """
    base, first = pool.first_stage, len(point)
    unit, steps = sparse.eye_array(first), np.zeros(2 * first + 1)
    links = sparse.hstack([unit, -unit, sparse.csr_array((first, 1))])
    more = np.reshape(cuts, (len(cuts), first + 1))
    weights = np.where(np.arange(first) < first - len(pool.outline.supplementary), 1, 0.01)
    rows = [[unit, links], [base.matrix, None], [sparse.csr_array(more[:, :-1]), None]]
    return replace(
        base,
        cost=np.concatenate([np.zeros(first), weights, weights, [1]]),
        matrix=sparse.block_array(rows, format="csr"),
        row_lower=np.concatenate([point, base.row_lower, np.full(len(more), -np.inf)]),
        row_upper=np.concatenate([point, base.row_upper, -more[:, -1]]),
        lower=np.append(base.lower, steps),
        upper=np.append(base.upper, steps + np.inf),
        integer=np.append(base.integer, steps > 0),
    )


class Projection:
    """That program's relaxation, kept warm: the master while some scenario has no cut."""

    def __init__(self, pool: Pool, cuts: Cuts) -> None:
        self._pool, self._leading = pool, np.arange(len(pool.outline.integer), dtype=np.int32)
        self._rows = Rows(pool, nearest_program(pool, np.zeros(len(self._leading))), cuts)

    def solve(self, box: Box, point: Floats) -> Solution:
        """The point in `box` that is nearest to `point`. Only an empty box gets a bound."""
        lp = self._rows.lp
        self._rows.take_feasibility_cuts()
        lp.set_bounds(self._leading, *box)
        lp.set_row_bounds(self._leading, point, point)
        solution = self._pool.call(lp.solve)
        if solution.values is None:
            return solution if solution.infeasible else Solution()
        return Solution(values=np.clip(solution.values[: len(point)], *box))
