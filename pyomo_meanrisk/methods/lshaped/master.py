"""The LP that bounds the objective over a box from the cuts, taking only those that it needs."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._common import Floats
from ...measures import Linearization
from ...problem import Box, Program
from ...subproblems import Lp, Solution
from ..progress import NOISE
from ..search import Search
from .cuts import Cuts

#: Up to this many scenarios, each has its own θ_j in the LP. Beyond it, rows are aggregated.
_ONE_THETA_EACH = 40
_MOST_ROUNDS = 200
#: A row that has been slack in this many solves is dropped; the store can bring it back.
_IDLE = 20
#: An optimum further out than this is taken as a sign that there is none.
_FAR = 1e9


class Estimate(NamedTuple):
    """The master's answer for a box."""

    bound: float
    #: None if the box is infeasible, or the LP failed.
    x: Floats | None


class Undecided(Exception):
    """The cuts do not bound the objective, however far the first stage goes."""


class Master:
    """min outside·x + measure(θ) subject to θ_j ≥ the cuts; its columns are x, then the rest."""

    def __init__(self, search: Search, cuts: Cuts) -> None:
        self._search, self._cuts = search, cuts
        objective, pool = search.objective, search.pool
        self._first = first = len(objective.outside)
        self._columns = np.arange(first, dtype=np.int32)
        self._aggregated = len(objective.p) > _ONE_THETA_EACH
        self._lp = pool.lp(self._program())
        self._rows = _Rows(self._lp, self._fixed_rows)
        self._feasibility_cuts = 0
        self._center, self._radius = np.clip(np.zeros(first), *pool.outline.box), 0.0
        #: Keeps θ finite while there is no cut: only feasibility matters then.
        self._propped = True
        self._prop(0.0)

    def solve(self, box: Box) -> Estimate:
        """Minimize the cuts' model of the objective over `box`."""
        return self._search.pool.call(lambda: self._solve(box))

    def exclude(self, x: Floats) -> None:
        """Cut off one binary decision that has been dealt with."""
        lower, upper = self._search.pool.outline.box
        signs = np.where(lower == upper, 0, np.where(x == upper, -1.0, 1.0))
        self._rows.add(signs[None], np.array([1 + signs @ x]), lasting=True)

    def _solve(self, box: Box) -> Estimate:
        search, estimate = self._search, Estimate(-math.inf, None)
        self._take_new_cuts()
        for _ in range(_MOST_ROUNDS):
            solution = self._solve_within(box)
            if solution.values is None:
                return Estimate(max(solution.bound, estimate.bound), None)
            x = np.clip(solution.values[: self._first], *box)
            if self._propped:
                return Estimate(-math.inf, x)
            self._rows.age()
            estimate = Estimate(solution.bound + search.objective.formula.constant, x)
            if search.progress.prunes(estimate.bound):
                break
            # A trust region's point that has its cuts already says only that the region must grow.
            spent = solution.bound == -math.inf and self._cuts.visited(search.pool.outline.snap(x))
            if not self._add_violated(x, solution.values) and not spent:
                break
        return estimate

    def _solve_within(self, box: Box) -> Solution:
        """Where the cuts do not yet bound the LP, take a point in a growing trust region."""
        self._lp.set_bounds(self._columns, *box)
        solution = self._lp.solve()
        while solution.unbounded:
            center = np.clip(self._center, *box)
            self._radius = 2 * max(self._radius, 1.0, np.abs(center).max(initial=0) / 2)
            if self._radius > _FAR:
                raise Undecided
            lower = np.where(np.isfinite(box.lower), box.lower, center - self._radius)
            upper = np.where(np.isfinite(box.upper), box.upper, center + self._radius)
            self._lp.set_bounds(self._columns, lower, upper)
            if (values := self._lp.solve().values) is not None:
                return Solution(-math.inf, values)
        return solution

    def _take_new_cuts(self) -> None:
        new = self._cuts.feasibility[self._feasibility_cuts :]
        self._feasibility_cuts += len(new)
        if new:
            rows = np.array(new)
            self._rows.add(-rows[:, :-1], rows[:, -1], lasting=True)
        if self._propped and len(self._cuts):
            self._propped = False
            self._prop(-math.inf)
            self._add_violated(self._center, np.full(self._width, -math.inf))

    def _add_violated(self, x: Floats, z: Floats) -> bool:
        """Add the stored cuts that the LP's point `z` violates, and say if there were any."""
        objective, first = self._search.objective, self._first
        if self._aggregated:
            rows = self._cuts.aggregate(x, replace(objective.formula, constant=0.0), objective.p)[
                None
            ]
            theta = rows @ np.append(x, 1)
        else:
            theta, rows = self._cuts.highest(x)
        violated = np.flatnonzero(
            theta - z[first : first + len(theta)] > NOISE / 4 + 1e-12 * np.abs(theta)
        )
        if violated.size:
            on_theta = np.eye(len(theta))[violated]
            self._rows.add(np.hstack([-rows[violated, :-1], on_theta]), rows[violated, -1])
        return bool(violated.size)

    def _prop(self, level: float) -> None:
        count = 1 if self._aggregated else len(self._search.objective.p)
        columns = np.arange(self._first, self._first + count, dtype=np.int32)
        self._lp.set_bounds(columns, np.full(count, level), np.full(count, math.inf))

    def _program(self) -> Program:
        objective, pool = self._search.objective, self._search.pool
        if self._aggregated:
            free = np.array([math.inf])
            risk = Linearization(np.ones(1), sparse.csr_array((0, 1)), np.zeros(0), -free, free)
        else:
            risk = objective.formula.linearize(objective.p)
        own, box = pool.first_stage_rows, pool.outline.box
        matrix = sparse.block_diag([sparse.csr_array(own[:, :-2]), risk.matrix], format="csr")
        self._fixed_rows, self._width = matrix.shape
        return Program(
            np.concatenate([objective.outside, risk.cost]),
            matrix,
            np.concatenate([own[:, -2], np.zeros(len(risk.row_upper))]),
            np.concatenate([own[:, -1], risk.row_upper]),
            np.concatenate([box.lower, risk.lower]),
            np.concatenate([box.upper, risk.upper]),
            np.zeros(self._width, dtype=bool),
        )


class _Rows:
    """The master's added rows, of which those that stay slack are dropped."""

    def __init__(self, lp: Lp, fixed: int) -> None:
        self._lp, self._fixed = lp, fixed
        self._lower, self._idle = np.zeros(0), np.zeros(0)

    def add(self, rows: Floats, lower: Floats, lasting: bool = False) -> None:
        """Add  rows · (the leading columns) ≥ lower."""
        self._lp.add_rows(rows, lower)
        self._lower = np.append(self._lower, lower)
        self._idle = np.append(self._idle, np.full(len(lower), math.nan if lasting else 0.0))

    def age(self) -> None:
        """Count the last solve against the rows that it left slack."""
        slack = self._lp.row_values()[self._fixed :] - self._lower > 1e-6 * (
            1 + np.abs(self._lower)
        )
        self._idle = (self._idle + 1) * slack
        stale = self._idle > _IDLE
        if stale.sum() > max(len(stale) / 3, 30):
            self._lp.delete_rows((self._fixed + np.flatnonzero(stale)).astype(np.int32))
            self._lower, self._idle = self._lower[~stale], self._idle[~stale]
