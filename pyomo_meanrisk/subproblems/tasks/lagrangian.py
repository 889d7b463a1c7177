"""The Lagrangian subproblems of dual decomposition: (24) in Märkert and Schultz (2004).

Each scenario gets its own copy of the first stage x, and multipliers λ take the place of the
constraints that all copies are equal. Tiny scenarios are joined into *groups* that have one copy
between them; otherwise a group is one scenario. The subproblem of a group G is

    min  S(f) + Σ_{j∈G} a_j f_j + λ·x
    subject to  f_j = c_j·x + q_j·y_j  and  (x, y_j) is feasible in scenario j, for all j in G,
                x lies in the box of the branch-and-bound node.

S is the part of the objective that is a probability-weighted sum over the scenarios, such as the
mean and the expected excess of the paper's (24). The code calls it *separable*. The slopes a_j go
beyond the paper. They stand for the terms that couple the scenarios, such as a semideviation or
CVaR, which are linear at a given dual point. A group's optimal x is called its *proposal*, and
solving all groups once is a *pass*.
"""

from collections import deque
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Flags, Floats
from pyomo_meanrisk.measures import Formula
from pyomo_meanrisk.problem.matrix.block_angular import BlockAngular
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.subproblems.rank_context import RankContext
from pyomo_meanrisk.subproblems.solvers.request import Request
from pyomo_meanrisk.subproblems.solvers.solver import Solver
from pyomo_meanrisk.subproblems.task import Span, Task

#: How many of its latest solutions a group keeps as MIP starts. New multipliers change only the
#: objective, so an old solution stays feasible, and is often good.
_KEPT_SOLUTIONS = 8
#: A subproblem whose solves average more nodes than this is expected to need a tree again. The
#: solver is told so, and then does not keep starting over at the root.
_NODES_OF_A_TREE = 20


class SubproblemSolutions(NamedTuple):
    """The solutions of the Lagrangian subproblems of some groups."""

    #: By group: the solver's proven bound. The value of its solution would not do, since a solve
    #: that stopped early must not raise the Lagrangian bound.
    bounds: Floats
    #: By group: the first stage that it proposes, or NaN if it has none.
    x: Floats
    #: By scenario: its cost at that proposal.
    costs: Floats
    #: By group: whether the subproblem is unbounded, and `x` and `costs` are a ray that shows it.
    is_ray: Flags


class SubproblemSettings(NamedTuple):
    """What the subproblems of all groups have in common in one pass."""

    #: S: the part of the objective that separates by scenario, without its constant.
    separable: Formula
    #: The bounds on the first stage.
    box: Box
    #: The relative gap at which a solve may stop.
    gap: float
    #: The absolute gap at which a solve may stop, per unit of probability.
    absolute_gap: float
    #: The most branch-and-bound nodes for one solve.
    node_limit: int
    #: Whether to solve only the LP relaxation.
    relaxed: bool
    #: The time limit for one solve.
    seconds: float


@dataclass(frozen=True)
class SolveLagrangian(Task[SubproblemSolutions, SubproblemSolutions]):
    """Solve the Lagrangian subproblems of the `chosen` groups."""

    settings: SubproblemSettings
    #: By scenario: a_j, the slope on its cost.
    slopes: Floats
    #: By group: λ, the cost that is added to its copy of the first stage.
    multipliers: Floats
    #: By group: whether to solve it.
    chosen: Flags

    def for_rank(self, span: Span) -> "SolveLagrangian":
        return replace(
            self,
            slopes=self.slopes[span.scenarios],
            multipliers=self.multipliers[span.groups],
            chosen=self.chosen[span.groups],
        )

    def run(self, context: RankContext) -> SubproblemSolutions:
        starts = context.local.group_starts
        solvers = context.kept(_make_group_solvers)  # Made in the first pass, and then reused.

        def solve(group: int) -> SubproblemSolutions:
            slopes = self.slopes[starts[group] : starts[group + 1]]
            with context.naming(starts[group]):
                return solvers[group].solve(self.settings, slopes, self.multipliers[group])

        solutions = context.map(solve, np.flatnonzero(self.chosen).tolist())
        # A rank without chosen groups must still return arrays of the right shape.
        no_solutions = SubproblemSolutions(
            bounds=np.zeros(0),
            x=np.zeros((0, len(self.settings.box.lower))),
            costs=np.zeros(0),
            is_ray=np.zeros(0, dtype=bool),
        )
        return self.join([no_solutions, *solutions])

    def join(self, parts: list[SubproblemSolutions]) -> SubproblemSolutions:
        return SubproblemSolutions(
            bounds=np.concatenate([part.bounds for part in parts]),
            x=np.concatenate([part.x for part in parts]),
            costs=np.concatenate([part.costs for part in parts]),
            is_ray=np.concatenate([part.is_ray for part in parts]),
        )


@dataclass(frozen=True)
class RelaxRecourse(Task[None, None]):
    """Say whether the second stage is continuous in all later subproblems of this pool."""

    is_relaxed: bool

    def run(self, context: RankContext) -> None:
        for solver in context.kept(_make_group_solvers):
            solver.relax_recourse(self.is_relaxed)

    def join(self, parts: list[None]) -> None:
        return None


class _GroupSolver:
    """Solves the subproblem of one group, and keeps its program and solutions between passes."""

    def __init__(self, solver: Solver, block_angular: BlockAngular, p: Floats) -> None:
        self._solver = solver
        #: The constraints and costs of the group's scenarios, over one copy of x.
        self._block_angular = block_angular
        #: The probabilities of the group's scenarios.
        self._p = p
        #: The number of first-stage variables.
        self._x_count = int(block_angular.starts[0])
        #: The latest formula S, and the program that minimizes it.
        self._separable: Formula | None = None
        self._separable_program: Program | None = None
        #: The latest solutions, of which the cheapest is the next solve's MIP start.
        self._solutions = deque[Floats](maxlen=_KEPT_SOLUTIONS)
        #: A moving average of the branch-and-bound nodes per solve, in which the last counts half.
        self._mean_nodes = 0.0
        self._relaxes_recourse = False

    def relax_recourse(self, is_relaxed: bool) -> None:
        """Say whether the second stage is continuous from now on."""
        if self._relaxes_recourse and not is_relaxed:
            self._solutions.clear()  # They are no longer feasible.
        self._relaxes_recourse = is_relaxed

    def solve(
        self, settings: SubproblemSettings, slopes: Floats, multipliers: Floats
    ) -> SubproblemSolutions:
        """Solve the subproblem for these `slopes` a and `multipliers` λ."""
        program, scale = self._build_program(settings, slopes, multipliers)
        request = Request(
            gap=settings.gap,
            absolute_gap=settings.absolute_gap,
            key=id(self),
            node_limit=settings.node_limit,
            seconds=settings.seconds,
            branches=self._mean_nodes > _NODES_OF_A_TREE,
            start=self._mip_start(program),
        )
        solution = self._solver.solve(program, request)
        self._mean_nodes = (self._mean_nodes + solution.nodes) / 2

        ray = self._find_ray(program) if solution.unbounded else None
        if ray is not None:
            x = ray[: self._x_count]
            # Along a direction, the costs change without their constants.
            costs = self._block_angular.scenario_costs(ray) - self._block_angular.offsets
        elif solution.values is not None:
            x = solution.values[: self._x_count]
            costs = self._block_angular.scenario_costs(solution.values)
            if program.integer.any():
                self._solutions.append(solution.values)
        else:
            x = np.full(self._x_count, np.nan)
            costs = np.full(len(self._p), np.nan)
        return SubproblemSolutions(
            bounds=np.array([scale * solution.bound]),
            x=x[None],
            costs=costs,
            is_ray=np.array([ray is not None]),
        )

    def _build_program(
        self, settings: SubproblemSettings, slopes: Floats, multipliers: Floats
    ) -> tuple[Program, float]:
        """Return the subproblem, and the scale by which its objective has been divided."""
        block_angular = self._block_angular
        base = self._program_for(settings.separable)
        cost = base.cost.copy()
        cost[: block_angular.starts[-1]] += slopes @ block_angular.costs
        cost[: self._x_count] += multipliers
        offset = base.offset + float(slopes @ block_angular.offsets)

        # Small probabilities would push the costs toward the solver's tolerances.
        scale = float(self._p.sum() + np.abs(slopes).sum())
        if scale == 0:
            scale = float(np.abs(cost).max())
        if scale == 0:
            scale = 1.0
        program = replace(base, cost=cost / scale, offset=offset / scale)
        program = program.within(*settings.box)
        if settings.relaxed:
            program = program.relaxed()
        elif self._relaxes_recourse:
            integer = program.integer.copy()
            integer[self._x_count : block_angular.starts[-1]] = False
            program = replace(program, integer=integer)
        return program, scale

    def _program_for(self, separable: Formula) -> Program:
        """Return the program that minimizes `separable`, built anew only if that has changed."""
        previous = self._separable
        if self._separable_program is None or previous != separable:
            self._separable_program = self._block_angular.under(separable, self._p)
            self._separable = separable
            if previous is None or _thresholds(previous) != _thresholds(separable):
                self._solutions.clear()  # They belong to other rows.
        return self._separable_program

    def _mip_start(self, program: Program) -> Floats | None:
        """Return the cheapest kept solution within the bounds of `program`; None for an LP."""
        if not program.integer.any():
            return None
        box = Box(program.lower, program.upper)
        feasible = [point for point in self._solutions if box.holds(point)]
        return min(feasible, key=lambda point: program.cost @ point, default=None)

    def _find_ray(self, program: Program) -> Floats | None:
        """Return a direction in which `program` stays feasible and its objective falls, if any.

        It minimizes the objective over the recession cone, cut off at ±1 in each variable.
        """
        cone = replace(
            program.relaxed(),
            row_lower=np.where(np.isfinite(program.row_lower), 0.0, -np.inf),
            row_upper=np.where(np.isfinite(program.row_upper), 0.0, np.inf),
            lower=np.where(np.isfinite(program.lower), 0.0, -1.0),
            upper=np.where(np.isfinite(program.upper), 0.0, 1.0),
            offset=0.0,
        )
        ray = self._solver.solve(cone, Request()).values
        if ray is not None and program.cost @ ray < 0:
            return ray
        return None


def _make_group_solvers(context: RankContext) -> list[_GroupSolver]:
    """Return a solver for each group of this rank."""
    local = context.local
    solvers = []
    for start, end in pairwise(local.group_starts):
        context.clock.check()
        scenarios = local.select(np.arange(start, end))
        block_angular = BlockAngular.of(scenarios, local.first_stage.box)
        solvers.append(_GroupSolver(context.solver, block_angular, local.p[start:end]))
    return solvers


def _thresholds(separable: Formula) -> tuple[list[float], list[float]]:
    """Return the targets of a formula's expected excesses, and of its excess probabilities.

    They are all that the rows of a subproblem take from the formula.
    """
    excess_targets = [term.target for term in separable.targets]
    chance_targets = [term.target for term in separable.chances]
    return excess_targets, chance_targets
