"""The subproblems of progressive hedging (Rockafellar and Wets 1991), on matrices.

They are the Lagrangian subproblems of `lagrangian`, plus a proximal term that draws the first stage
x of a group G of scenarios toward a center z:

    Σ_{j∈G} p_j · Σ_i (ρ_i / 2) (x_i − z_i)²

HiGHS solves no MIQP, so the term is made linear. That is exact for a variable with only two values.
Any other variable is written as z_i plus steps up and down, whose costs interpolate the square.
Only costs and bounds then depend on z, so a solver can keep its model.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.measures import Formula
from pyomo_meanrisk.problem.matrix.block_angular import BlockAngular
from pyomo_meanrisk.problem.matrix.first_stage import FirstStage
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.subproblems.rank_context import RankContext
from pyomo_meanrisk.subproblems.solvers.request import Request
from pyomo_meanrisk.subproblems.solvers.solver import Solver
from pyomo_meanrisk.subproblems.task import Span, Task

#: The distances from the center at which the square is interpolated, in units of the variable's
#: usual spread. They grow geometrically, so that few are needed for a small relative error.
_BREAKPOINTS = np.append(0.0, 3.0 ** np.arange(-5, 4))
#: The solutions only steer, so a solve stops at this relative gap.
_GAP = 1e-4
#: For the same reason, a hard subproblem is not given more than these seconds.
_MAX_SECONDS = 3.0


class ProximalTerm(NamedTuple):
    """The proximal term, per unit of probability. Each array is by first-stage variable."""

    #: z.
    center: Floats
    #: ρ, which is zero where the scenarios are to be solved alone.
    rho: Floats
    #: The usual distance of a scenario's first stage from the center.
    spread: Floats


class ProximalSolutions(NamedTuple):
    """The solutions of the subproblems. They are NaN where none was found."""

    #: By group: its first stage.
    x: Floats
    #: By scenario: its cost.
    costs: Floats


@dataclass(frozen=True)
class SolveProximal(Task[ProximalSolutions, ProximalSolutions]):
    """Solve the subproblems of all groups."""

    #: The part of the objective that separates by scenario. It must be the same in every call.
    separable: Formula
    term: ProximalTerm
    #: By scenario: the slope on its cost.
    slopes: Floats
    #: By group: the cost that is added to its copy of the first stage.
    multipliers: Floats
    #: Whether to solve only the LP relaxations.
    relaxed: bool

    def for_rank(self, span: Span) -> "SolveProximal":
        return replace(
            self, slopes=self.slopes[span.scenarios], multipliers=self.multipliers[span.groups]
        )

    def run(self, context: RankContext) -> ProximalSolutions:
        local = context.local
        ranges = list(pairwise(local.group_starts))
        subproblems = context.kept(_no_subproblems)

        def solve(group: int) -> ProximalSolutions:
            start, end = ranges[group]
            with context.naming(start):
                if group not in subproblems:
                    scenarios = local.select(np.arange(start, end))
                    block_angular = BlockAngular.of(scenarios, local.first_stage.box)
                    subproblems[group] = _Subproblem(
                        block_angular, local.first_stage, self.separable, local.p[start:end]
                    )
                return subproblems[group].solve(
                    context.solver,
                    self.term,
                    self.slopes[start:end],
                    self.multipliers[group],
                    self.relaxed,
                )

        no_solutions = ProximalSolutions(x=np.zeros((0, local.first)), costs=np.zeros(0))
        return self.join([no_solutions, *context.map(solve, range(len(ranges)))])

    def join(self, parts: list[ProximalSolutions]) -> ProximalSolutions:
        return ProximalSolutions(
            x=np.concatenate([part.x for part in parts]),
            costs=np.concatenate([part.costs for part in parts]),
        )


def _no_subproblems(_context: RankContext) -> dict[int, "_Subproblem"]:
    """Return the empty store for a rank's subproblems, by group."""
    return {}


class _Subproblem:
    """The subproblem of one group.

    Each interpolated variable has further columns: its center, its steps up, and its steps down.
    """

    def __init__(
        self, block_angular: BlockAngular, first_stage: FirstStage, separable: Formula, p: Floats
    ) -> None:
        self._block_angular = block_angular
        self._p = p
        lower, upper = first_stage.box
        self._lower = lower
        self._is_binary = first_stage.integer & (upper - lower == 1)
        self._interpolated = np.flatnonzero(~self._is_binary & (lower < upper))
        #: The program without the proximal term.
        self._base = block_angular.under(separable, p).within(lower, upper)
        self._program = self._with_steps()
        #: The latest integer solution, without the further columns.
        self._latest: Floats | None = None

    def solve(
        self, solver: Solver, term: ProximalTerm, slopes: Floats, multipliers: Floats, relaxed: bool
    ) -> ProximalSolutions:
        """Solve the subproblem, starting from its latest solution."""
        program = self._program_for(term, slopes, multipliers)
        if relaxed:
            program = program.relaxed()
        start = self._mip_start(term) if program.integer.any() else None
        request = Request(gap=_GAP, key=id(self), seconds=_MAX_SECONDS, start=start)
        values = solver.solve(program, request).values
        x_count = len(multipliers)
        if values is None:
            return ProximalSolutions(np.full((1, x_count), np.nan), np.full(len(slopes), np.nan))
        values = values[: len(self._base.cost)]
        if not relaxed:
            self._latest = values
        costs = self._block_angular.scenario_costs(values)
        return ProximalSolutions(values[None, :x_count], costs)

    def _with_steps(self) -> Program:
        """Return the program with the rows  x_i − center − steps up + steps down = 0."""
        base = self._base
        count = len(self._interpolated)
        if count == 0:
            return base
        ones = np.ones(len(_BREAKPOINTS) - 1)
        steps = sparse.kron(sparse.identity(count), np.concatenate([[-1.0], -ones, ones])[None])
        selection = sparse.identity(len(base.cost), format="csr")[self._interpolated]
        matrix = sparse.csr_array(sparse.bmat([[base.matrix, None], [selection, steps]]))
        matrix.eliminate_zeros()
        return replace(
            base,
            matrix=matrix,
            row_lower=np.pad(base.row_lower, (0, count)),
            row_upper=np.pad(base.row_upper, (0, count)),
            integer=np.pad(base.integer, (0, steps.shape[1])),
        )

    def _program_for(self, term: ProximalTerm, slopes: Floats, multipliers: Floats) -> Program:
        """Return the program with the costs and bounds of one iteration."""
        base = self._base
        block_angular = self._block_angular
        half_rho = self._p.sum() * term.rho / 2
        cost = base.cost.copy()
        cost[: block_angular.starts[-1]] += slopes @ block_angular.costs
        # From l to l + 1, the square (x − z)² rises by 2 (l − z) + 1.
        rise = np.where(self._is_binary, 2 * (self._lower - term.center) + 1, 0.0)
        cost[: len(multipliers)] += multipliers + half_rho * rise
        offset = base.offset + float(slopes @ block_angular.offsets)

        center = term.center[self._interpolated]
        points = self._points(term)
        secants = half_rho[self._interpolated, None] * (points[:, :-1] + points[:, 1:])
        widths = np.diff(points)
        widths[:, -1] = np.inf
        zeros = np.zeros_like(widths)
        cost = np.append(cost, np.column_stack([np.zeros_like(center), secants, secants]))

        # Small probabilities would push the costs toward the solver's tolerances.
        scale = float(self._p.sum() + np.abs(slopes).sum()) or 1.0
        return replace(
            self._program,
            cost=cost / scale,
            offset=offset / scale,
            lower=np.append(base.lower, np.column_stack([center, zeros, zeros])),
            upper=np.append(base.upper, np.column_stack([center, widths, widths])),
        )

    def _points(self, term: ProximalTerm) -> Floats:
        """Return the breakpoints of each interpolated variable, as distances from its center."""
        return np.outer(term.spread[self._interpolated], _BREAKPOINTS)

    def _mip_start(self, term: ProximalTerm) -> Floats | None:
        """Return the latest solution, with the steps that lead to it from the present center."""
        if self._latest is None:
            return None
        center = term.center[self._interpolated]
        distance = (self._latest[self._interpolated] - center)[:, None]
        points = self._points(term)
        widths = np.diff(points)
        widths[:, -1] = np.inf
        up = np.clip(distance - points[:, :-1], 0, widths)
        down = np.clip(-distance - points[:, :-1], 0, widths)
        return np.append(self._latest, np.column_stack([center, up, down]))
