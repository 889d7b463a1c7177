"""Solve the LPs of nodes, each from the basis of the one before.

An LP with few cuts may be unbounded although the problem is not. It is then solved within a box.
That proves nothing, but leads to a state whose cuts tend to bound the LP.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.matrix.program import FEASIBILITY, Program
from pyomo_meanrisk.subproblems.parallel.clock import Stopped
from pyomo_meanrisk.subproblems.recourse.bunching import MIN_BUNCH_SIZE
from pyomo_meanrisk.subproblems.recourse.feasibility_cuts import feasibility_cut
from pyomo_meanrisk.subproblems.solvers.highs import Highs
from pyomo_meanrisk.subproblems.solvers.lp import Lp
from pyomo_meanrisk.subproblems.solvers.request import Solution

from .batches import Answer, NodeBatch
from .bunches import Bunches
from .cuts import FutureCuts
from .stages import StageLps

#: A box grows by this factor when it holds no feasible point, or when it gives no new cut.
BOX_GROWTH = 100
#: The radius of the first box, and that beyond which a solver's numbers mean little.
FIRST_RADIUS = 1e4
LAST_RADIUS = 1e10
#: A state within this distance of the feasible ones has been cut off as far as tolerances allow.
_LEAST_DISTANCE = 1e-7
#: The LP of such a state is solved with this tolerance, which the check of a plan still accepts.
_LOOSE_TOLERANCE = FEASIBILITY / 2


#: By the number of a future: the last basis, and the number of cuts that the LP had then.
Bases = dict[int | None, tuple[Any, int]]


class NodeLp:
    """One thread's warm LP for the programs of one family. All threads share the `bases`."""

    def __init__(self, highs: Highs, stage: StageLps, family: int, bases: Bases) -> None:
        self._highs = highs
        self._stage = stage
        self._family: Family = stage.programs.families[family]
        self._first_program = int(stage.programs.starts[family])
        self._bases = bases
        self._lp = Lp(highs, presolve="off")
        self._state_columns = np.arange(stage.incoming, dtype=np.int32)
        parts = self._family.parts
        self._random_costs = parts["cost"].at.astype(np.int32)
        self._random_bounds = np.union1d(parts["lower"].at, parts["upper"].at).astype(np.int32)
        random_rows = np.union1d(parts["row_lower"].at, parts["row_upper"].at)
        self._random_rows = random_rows.astype(np.int32)
        self._must_reload = len(parts["entries"].at) > 0 or len(parts["offset"].at) > 0
        #: What the LP holds: a program's position in the family, a future, and so many of its cuts.
        self._k: int | None = None
        self._future: int | None = None
        self._cut_count = 0

    def solve(self, batch: NodeBatch, radius: float) -> list[Answer]:
        """Return the answers of a batch. An unbounded LP gets a box of this `radius`."""
        answers: dict[int, Answer] = {}
        bunches = (
            Bunches(self._family, batch, self._first_program) if self._can_bunch(batch) else None
        )
        for position, (number, state) in enumerate(zip(batch.programs, batch.states, strict=True)):
            if position in answers:
                continue
            if self._highs.clock.stopped:
                raise Stopped
            self._switch_to(number - self._first_program, batch)
            self._lp.set_bounds(self._state_columns, state, state)
            solution = self._lp.solve()
            if solution.values is None:
                program = self._stage.with_cuts(number, batch.cuts)
                answers[position] = self._without_an_optimum(program, state, radius)
                continue
            answers[position] = self._answer(self._lp, solution)
            if bunches is not None:
                answers |= bunches.later_answers(position, answers[position], self._lp)
        self._save_basis()

        in_order = [answers[position] for position in range(len(answers))]
        if batch.cuts is not None and not batch.cuts.bounds_theta:
            return [answer._replace(bound=-math.inf) for answer in in_order]
        return in_order

    def _can_bunch(self, batch: NodeBatch) -> bool:
        """Return whether a batch is of small leaves that differ only in their bounds."""
        if batch.future is not None or len(batch.programs) <= MIN_BUNCH_SIZE:
            return False
        parts = self._family.parts
        has_fixed_recourse = len(parts["cost"].at) == 0 and len(parts["entries"].at) == 0
        return has_fixed_recourse and self._stage.is_tiny

    def _answer(self, lp: Lp, solution: Solution) -> Answer:
        slopes = lp.reduced_costs()[: self._stage.incoming].copy()
        return Answer(solution.values, solution.bound, slopes)

    def _without_an_optimum(self, program: Program, state: Floats, radius: float) -> Answer:
        """Answer for an LP that has proved infeasible or unbounded, or has defeated the solver."""
        cut, distance = _cut_and_distance(self._highs, program, state)
        if distance > _LEAST_DISTANCE:
            return Answer(feasibility_cut=cut)

        program = program.within(state, state)
        lp = Lp(self._highs, program, presolve="off", primal_feasibility_tolerance=_LOOSE_TOLERANCE)
        solution = lp.solve()
        if solution.values is not None:
            return self._answer(lp, solution)

        def solve_loosely(boxed: Program) -> Solution:
            lp.load(boxed)
            return lp.solve()

        point = point_in_a_box(program, radius, solve_loosely)
        return Answer(feasibility_cut=cut) if point is None else Answer(point)

    def _switch_to(self, k: int, batch: NodeBatch) -> None:
        """Make the LP that of the family's k-th program, with the cuts of a batch."""
        if self._k is None or batch.future != self._future:
            self._load(k, batch)
        elif k != self._k and self._must_reload:
            self._save_basis()
            self._load(k, batch)
        elif k != self._k:
            self._set_random_numbers(k)
        self._k = k
        if batch.cuts is not None:
            self._add_cuts(batch.cuts, len(batch.cuts.limits))

    def _load(self, k: int, batch: NodeBatch) -> None:
        self._lp.load(self._family.program(k))
        self._future = batch.future
        self._cut_count = 0
        if batch.future in self._bases:
            basis, cut_count = self._bases[batch.future]
            if batch.cuts is not None:
                self._add_cuts(batch.cuts, cut_count)
            self._lp.start_from(basis)

    def _set_random_numbers(self, k: int) -> None:
        numbers = self._family.numbers
        if len(columns := self._random_costs) > 0:
            self._lp.set_costs(columns, numbers("cost", k)[columns])
        if len(columns := self._random_bounds) > 0:
            self._lp.set_bounds(columns, numbers("lower", k)[columns], numbers("upper", k)[columns])
        if len(rows := self._random_rows) > 0:
            lower = numbers("row_lower", k)[rows]
            self._lp.set_row_bounds(rows, lower, numbers("row_upper", k)[rows])

    def _add_cuts(self, cuts: FutureCuts, count: int) -> None:
        """Bring the LP up to the first `count` cuts."""
        if count == self._cut_count:
            return
        rows = self._stage.rows_of(cuts, self._cut_count, count)
        self._lp.add_rows(rows, cuts.limits[self._cut_count : count])
        self._cut_count = count
        if cuts.bounds_theta:
            theta = self._stage.cut_columns[-1:]
            self._lp.set_bounds(theta, np.array([-np.inf]), np.array([np.inf]))

    def _save_basis(self) -> None:
        if self._stage.is_tiny:
            return
        basis = self._lp.basis()
        if basis.valid:
            self._bases[self._future] = (basis, self._cut_count)


def point_in_a_box(
    program: Program, radius: float, solve: Callable[[Program], Solution]
) -> Floats | None:
    """Solve a node's program in ever larger boxes, and return the first point that is found."""
    point = None
    while point is None and radius <= LAST_RADIUS:
        point = solve(_in_a_box(program, radius)).values
        radius *= BOX_GROWTH
    return point


def _in_a_box(program: Program, radius: float) -> Program:
    """Return a node's program with each column but θ within `radius` of its value nearest to 0."""
    center = np.clip(0, program.lower, program.upper)
    reach = np.append(np.full(len(center) - 1, radius), np.inf)
    return replace(
        program,
        lower=np.maximum(program.lower, center - reach),
        upper=np.minimum(program.upper, center + reach),
    )


def _cut_and_distance(highs: Highs, program: Program, state: Floats) -> tuple[Floats | None, float]:
    """Return a feasibility cut that a state violates, if there is one, and by how much it does."""
    found = feasibility_cut(highs, program, state)
    if found is None:
        return None, 0.0
    cut, _nearest = found
    return cut, float(cut @ np.append(state, 1))
