"""One HiGHS instance a thread, for all scenario LPs."""

import threading
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._common import Floats, Integers
from ..solvers import Highs, Lp, Solution
from .stage import Limits, SecondStage
import os
_DEVEX = int(os.environ.get("DEVEX",1))


class Solved(NamedTuple):
    """Scenarios that were solved as one LP."""

    solution: Solution
    #: Holds the duals and the basis, until this thread's next solve.
    lp: Lp
    limits: Limits
    matrix: sparse.csr_array


class Lps(threading.local):
    """Each thread sees an instance of its own, and what it holds."""

    def __init__(self, highs: Highs) -> None:
        self.highs = highs
        # Exact edge weights would be computed anew for every basis that is put back.
        self._lp = Lp(highs, simplex_dual_edge_weight_strategy=_DEVEX)
        self._holds: tuple[SecondStage, int] | None = None
        self._matrix = sparse.csr_array((0, 0))
        self._basis: Any = None

    def solve(self, stage: SecondStage, ks: Integers, x: Floats, basis: Any = None) -> Solved:
        """Solve from `basis`, or else from that of the last LP of this shape."""
        lp, limits, alike = self._lp, stage.limits(ks, x), self._holds == (stage, len(ks))
        if alike and stage.fixed:
            rows = np.arange(limits.row_lower.size, dtype=np.int32)
            lp.set_row_bounds(rows, limits.row_lower.ravel(), limits.row_upper.ravel())
            if stage.bounds_vary:
                columns = np.arange(limits.lower.size, dtype=np.int32)
                lp.set_bounds(columns, limits.lower.ravel(), limits.upper.ravel())
        else:
            basis = self._basis if alike and basis is None else basis
            program = stage.program(ks, limits)
            self._matrix = program.matrix
            lp.load(program)
        if basis is not None:
            lp.start_from(basis)
        solution = lp.solve() if stage.shape[1] else Solution()
        self._holds = (stage, len(ks)) if solution.complete else None
        if not (alike and stage.fixed):
            self._basis = lp.basis() if solution.values is not None else basis
        return Solved(solution, lp, limits, self._matrix)
