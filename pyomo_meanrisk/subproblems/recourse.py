"""Scenario LPs at a fixed first stage: the source of cuts, and of quick bounds on costs."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._common import Flags, Floats
from ..problem import Joined, Program
from .highs import Highs, Lp
from .solver import Solution

_INFEASIBLE_FROM = 1e-7


class Relaxed(NamedTuple):
    """Each scenario's LP relaxation at a decision x̂."""

    #: A lower bound on the cost: +inf if infeasible, and −inf if unbounded or not known.
    values: Floats
    #: cost(x) ≥ values + slopes·(x − x̂), and  violations + slopes·(x − x̂) ≤ 0  if x is feasible.
    slopes: Floats
    #: Above 0 where the slopes are those of a feasibility cut.
    violations: Floats
    #: Where the LP's solution is integral, so that its value is the true cost.
    exact: Flags

    @classmethod
    def unknown(cls, count: int, first: int) -> "Relaxed":
        """Nothing known of `count` scenarios."""
        blank = np.zeros(count)
        return cls(blank - np.inf, np.zeros((count, first)), blank, np.zeros(count, dtype=bool))


class Batch:
    """Scenarios solved as one block-diagonal LP, because a call costs more than a tiny LP does."""

    def __init__(self, solver: Highs, programs: Sequence[Program], first: int) -> None:
        self._solver, self._programs, self._first = solver, programs, first
        # Each scenario keeps its own copy of x, whose reduced costs are its cut's slopes.
        self._joined = joined = Joined.of(programs, 0)
        self._copies = (joined.starts[:-1, None] + np.arange(first)).ravel().astype(np.int32)
        integer = joined.program.integer.copy()
        integer[self._copies] = False
        self._integer = np.flatnonzero(integer)
        self._owner = np.searchsorted(joined.starts, self._integer, side="right") - 1
        self._lp = Lp(solver, joined.with_cost(np.ones(len(programs))))
        self._elastic: tuple[Lp, sparse.csr_array] | None = None
        self._values: Floats | None = None

    def relax(self, x: Floats) -> Relaxed:
        """Solve every scenario's LP at `x`."""
        count = len(self._programs)
        solution = self._solve(self._lp, x)
        self._values = solution.values
        if (z := solution.values) is not None:
            exact = np.ones(count, dtype=bool)
            whole = z[self._integer]
            exact[self._owner[np.abs(whole - np.round(whole)) > 1e-9]] = False
            return Relaxed(
                self._joined.scenario_costs(z), self._slopes(self._lp), np.zeros(count), exact
            )
        relaxed = Relaxed.unknown(count, self._first)
        if solution.infeasible:
            self._add_feasibility_cuts(x, relaxed)
        if count == 1 or relaxed.violations.any() or self._solver.clock.stopped:
            return relaxed
        alone = [Batch(self._solver, [program], self._first).relax(x) for program in self._programs]
        return Relaxed(*map(np.concatenate, zip(*alone, strict=True)))

    def recourse(self) -> list[Floats | None]:
        """Each scenario's second-stage values from the last `relax`."""
        z, starts = self._values, self._joined.starts.tolist()
        if z is None:
            return [None] * len(self._programs)
        z[self._integer] = np.round(z[self._integer])
        return [z[start + self._first : end] for start, end in pairwise(starts)]

    def _add_feasibility_cuts(self, x: Floats, relaxed: Relaxed) -> None:
        """Minimize the rows' total violation, which is convex in x and zero where x is feasible."""
        if self._elastic is None:
            self._elastic = self._build_elastic()
        lp, by_scenario = self._elastic
        if (z := self._solve(lp, x).values) is not None:
            violations = by_scenario @ z
            cut = violations > _INFEASIBLE_FROM
            relaxed.values[cut], relaxed.violations[cut] = np.inf, violations[cut]
            relaxed.slopes[cut] = self._slopes(lp)[cut]

    def _build_elastic(self) -> tuple[Lp, sparse.csr_array]:
        base = self._joined.program
        rows, columns = base.matrix.shape
        identity, slack = sparse.eye_array(rows), np.zeros(2 * rows)
        program = Program(
            np.concatenate([np.zeros(columns), slack + 1]),
            sparse.hstack([base.matrix, identity, -identity], format="csr"),
            base.row_lower,
            base.row_upper,
            np.concatenate([base.lower, slack]),
            np.concatenate([base.upper, slack + np.inf]),
            np.zeros(columns + 2 * rows, dtype=bool),
        )
        count = len(self._programs)
        owner = np.repeat(np.arange(count), [len(p.row_lower) for p in self._programs])
        entries = (slack + 1, (np.tile(owner, 2), columns + np.arange(2 * rows)))
        return Lp(self._solver, program), sparse.csr_array(entries, (count, len(program.cost)))

    def _solve(self, lp: Lp, x: Floats) -> Solution:
        copies = np.tile(x, len(self._programs))
        lp.set_bounds(self._copies, copies, copies)
        return lp.solve()

    def _slopes(self, lp: Lp) -> Floats:
        return lp.reduced_costs()[self._copies].reshape(len(self._programs), self._first)
