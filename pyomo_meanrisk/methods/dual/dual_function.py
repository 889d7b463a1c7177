"""The Lagrangian dual function of a mean-risk problem over a box of first-stage decisions.

This is (23) of Märkert and Schultz (2004), extended to the risk weights and to limits. Scenario j
has the probability p_j and the cost f_j. Scenarios are solved in *groups*, which are single ones
unless they are tiny. Three things tie the groups together, and each gets dual variables:

- All groups share the first stage x. Each group g gets a copy x_g, with the *multipliers* λ_g. The
  optimal copy is the group's *proposal*.
- A *hinge* is a term that charges for cost above a threshold. It is *coupled* if the threshold
  depends on all costs, as in the semideviation and CVaR. Such a term is the maximum of a linear
  function of f over *risk weights* h. So for fixed h it can be replaced by slopes a_j(h) on the
  costs. These take the place of the paper's coupling rows (22).
- A *cap* is a limit, in the form of a formula that must not be above 0. It is added to the
  objective, times its *limit multiplier* μ ≥ 0.

What remains of the objective and the caps is a constant and a sum Σ p_j s(f_j). Therefore

    D(λ, h, μ) = constant + Σ_g min { Σ_{j in g} [p_j s(f_j) + a_j(h) f_j] + λ_g·x_g : x_g in box }

is concave, and is a lower bound at every admissible (λ, h, μ). Evaluating it, which solves each
subproblem once, is a *pass*. A pass sums the solver's proven bounds, so the result is a valid bound
even where subproblems are stopped early. The *pool* holds the scenarios, and runs the passes.
"""

from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Flags, Floats, Integers
from pyomo_meanrisk.measures import Formula
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.search.batches import solve_in_batches
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.subproblems.tasks.lagrangian import (
    SolveLagrangian,
    SubproblemSettings,
    SubproblemSolutions,
)

#: The nodes that a subproblem gets at first. A hard one stops there with the bound that it has, and
#: the bundle method raises the limit if that holds the dual bound back.
_INITIAL_NODE_LIMIT = 1000
#: A subproblem may take this fraction of the time that the search has run, so that it does not
#: hold up the other methods and heuristics for long.
_TIME_LIMIT_FRACTION = 0.5
#: A subproblem may always take this many seconds, or a young search would get no bound at all.
_MIN_TIME_LIMIT = 10.0
#: A group counts with at least this fraction of the average probability. One that has no
#: probability still needs multipliers of a usual size.
_MIN_GROUP_PROBABILITY = 1e-3

#: The relative rounding error that is allowed for in the product of multipliers and a decision.
_ROUNDING_ERROR = 1e-12
#: A scenario whose cost has a smaller slope, relative to its probability, gets no lower bound from
#: its subproblem. Dividing by the slope would magnify the solver's errors.
_MIN_SLOPE = 1e-3
#: Lower bounds on scenario costs give way by this relative amount, for the solver's tolerances.
_SAFETY_MARGIN = 1e-6


class DualPoint(NamedTuple):
    """Values for all dual variables."""

    #: λ, with one row per group. The rows sum to the first-stage cost that is outside the measure.
    multipliers: Floats
    #: h, with one array over the scenarios for each coupled hinge: first the objective's, and then
    #: those of the caps.
    risk_weights: tuple[Floats, ...]
    #: μ, with one entry per cap.
    limit_multipliers: Floats


class DualValue(NamedTuple):
    """The result of evaluating the dual function at one point."""

    #: Where the function was evaluated.
    point: DualPoint
    #: The bound and the solution of each subproblem.
    solutions: SubproblemSolutions
    #: A proven lower bound on the objective over the box.
    bound: float


@dataclass(frozen=True, eq=False)
class DualFunction:
    """The dual function D of minimizing `formula` over `box`, subject to `caps`."""

    #: The search whose scenarios are solved.
    search: Search
    #: The objective. Like the caps, it must have no quantile.
    formula: Formula
    #: The bounds on every copy of the first stage.
    box: Box
    #: The most branch-and-bound nodes of one subproblem.
    node_limit: int = _INITIAL_NODE_LIMIT
    #: Whether only the LP relaxations of the subproblems are solved.
    relaxed: bool = False
    #: Formulas that no feasible decision in the box has above 0.
    caps: tuple[Formula, ...] = ()

    @property
    def group_probabilities(self) -> Floats:
        """The probability of each group, raised a little where it is nearly zero."""
        pool = self.search.pool
        probabilities = np.bincount(pool.group, pool.p)
        probabilities = np.maximum(probabilities, _MIN_GROUP_PROBABILITY / len(probabilities))
        return probabilities / probabilities.sum()

    def lagrangian(self, limit_multipliers: Floats) -> Formula:
        """Return the objective plus μ times the caps. It is no higher wherever the caps hold."""
        formula = self.formula
        for cap, multiplier in zip(self.caps, limit_multipliers.tolist(), strict=True):
            formula = formula.plus(cap, multiplier)
        return formula

    def origin(self) -> DualPoint:
        """Return the admissible point nearest to zero, which gives the wait-and-see problem."""
        multipliers = np.zeros((len(self.group_probabilities), len(self.box.lower)))
        limit_multipliers = np.zeros(len(self.caps))
        hinges = self.lagrangian(limit_multipliers).coupled
        risk_weights = tuple(np.zeros(len(self.search.pool.p)) for _ in hinges)
        return self.project(DualPoint(multipliers, risk_weights, limit_multipliers))

    def project(self, point: DualPoint) -> DualPoint:
        """Return the admissible point nearest to `point`. Only such points give valid bounds."""
        limit_multipliers = np.maximum(point.limit_multipliers, 0)

        # The range of a cap's risk weights grows with its limit multiplier.
        hinges = self.lagrangian(limit_multipliers).coupled
        risk_weights = tuple(
            hinge.project(weights, self.search.pool.p)
            for hinge, weights in zip(hinges, point.risk_weights, strict=True)
        )

        surplus = point.multipliers.sum(axis=0) - self.search.objective.outside
        multipliers = point.multipliers - np.outer(self.group_probabilities, surplus)
        return DualPoint(multipliers, risk_weights, limit_multipliers)

    def cost_slopes(self, point: DualPoint) -> Floats:
        """Return a_j(h): what the risk weights add to the coefficient of each scenario's cost."""
        p = self.search.pool.p
        hinges = self.lagrangian(point.limit_multipliers).coupled
        slopes = np.zeros(len(p))
        for hinge, weights in zip(hinges, point.risk_weights, strict=True):
            hinge_slopes, _ = hinge.minorant(weights, p)
            slopes = slopes + hinge_slopes
        return slopes

    def evaluate(
        self,
        point: DualPoint,
        *,
        gap: float = 0.0,
        absolute_gap: float = 0.0,
        parent_solutions: SubproblemSolutions | None = None,
    ) -> DualValue:
        """Solve the subproblems at an admissible `point`.

        Each is solved to the relative `gap`, or to `absolute_gap` per unit of probability.

        `parent_solutions` are those at the same point over a larger box. Those that lie in this box
        are still optimal. The others are solved again in batches, but only until the bound prunes
        the box. Until a subproblem's turn comes, its old bound holds.
        """
        pool = self.search.pool
        lagrangian = self.lagrangian(point.limit_multipliers)
        seconds = max(_TIME_LIMIT_FRACTION * pool.clock.now, _MIN_TIME_LIMIT)
        settings = SubproblemSettings(
            lagrangian.separable,
            self.box,
            gap,
            absolute_gap,
            self.node_limit,
            self.relaxed,
            seconds,
        )
        slopes = self.cost_slopes(point)

        def solve(groups: Flags) -> SubproblemSolutions:
            return pool.run(SolveLagrangian(settings, slopes, point.multipliers, groups))

        if parent_solutions is None:
            all_groups = np.ones(len(self.group_probabilities), dtype=bool)
            solutions = solve(all_groups)
            return DualValue(point, solutions, _total_bound(solutions, lagrangian))

        solutions = deepcopy(parent_solutions)

        def solve_again(numbers: Integers) -> None:
            batch = np.isin(np.arange(len(parent_solutions.bounds)), numbers)
            new = solve(batch)
            solutions.bounds[batch] = np.maximum(new.bounds, parent_solutions.bounds[batch])
            solutions.x[batch] = new.x
            solutions.is_ray[batch] = new.is_ray
            solutions.costs[batch[pool.group]] = new.costs

        is_outdated = (
            parent_solutions.is_ray
            | ~self.box.holds(parent_solutions.x)
            | np.isneginf(parent_solutions.bounds)
        )
        # Each rank holds consecutive groups, so shuffling spreads every batch over the ranks.
        waiting = np.random.default_rng(0).permutation(np.flatnonzero(is_outdated))
        for _ in solve_in_batches(pool, waiting, solve_again):
            if self.search.progress.prunes(_total_bound(solutions, lagrangian)):
                break
        return DualValue(point, solutions, _total_bound(solutions, lagrangian))

    def proposals(self, value: DualValue) -> tuple[Floats, Floats]:
        """Return the proposals of one pass as rows, and their probabilities, scaled to sum to 1."""
        solutions = value.solutions
        has_proposal = ~solutions.is_ray & np.isfinite(solutions.x).all(axis=1)
        probabilities = self.group_probabilities[has_proposal]
        total = probabilities.sum() or 1
        return solutions.x[has_proposal], probabilities / total

    def cost_lower_bounds(self, value: DualValue, x: Floats) -> Floats:
        """Return the lower bounds that one pass proves on the scenario costs of the decision `x`.

        Any `x` in the box is a candidate in subproblem j, so its cost f_j satisfies

            p_j s(f_j) + a_j f_j  ≥  the subproblem's bound − λ_j·x.

        Where the left side increases in f_j, this can be solved for f_j. Other scenarios get −inf.
        So do all if `x` is outside the box, or if some groups have several scenarios.
        """
        pool = self.search.pool
        point = value.point
        lower_bounds = np.full(len(pool.p), -np.inf)
        has_larger_groups = len(self.group_probabilities) < len(pool.p)
        if has_larger_groups or not self.box.holds(x):
            return lower_bounds

        lagrangian = self.lagrangian(point.limit_multipliers)
        rounding = _ROUNDING_ERROR * np.abs(point.multipliers) @ (1 + np.abs(x))
        right_side = value.solutions.bounds - point.multipliers @ x - rounding
        # A term that counts the scenarios above a target adds at most its scale to s.
        right_side = right_side - sum(chance.scale for chance in lagrangian.chances) * pool.p
        slope = lagrangian.mean * pool.p + self.cost_slopes(point)

        is_increasing = (slope > _MIN_SLOPE * pool.p) & (pool.p > 0)
        right_side = right_side[is_increasing]
        slope = slope[is_increasing]
        p = pool.p[is_increasing]

        # The left side is now convex and piecewise linear, with a kink at each target. It is the
        # maximum of its pieces, so it reaches the right side where the first of them does.
        least_cost = right_side / slope
        for hinge in sorted(lagrangian.targets, key=lambda hinge: hinge.target):
            right_side = right_side + hinge.scale * p * hinge.target
            slope = slope + hinge.scale * p
            least_cost = np.minimum(least_cost, right_side / slope)

        lower_bounds[is_increasing] = least_cost - _SAFETY_MARGIN * (1 + np.abs(least_cost))
        return lower_bounds


def _total_bound(solutions: SubproblemSolutions, lagrangian: Formula) -> float:
    """Sum the subproblems' bounds. An infeasible subproblem outweighs any unbounded ones."""
    is_infeasible = np.isposinf(solutions.bounds).any()
    total = np.inf if is_infeasible else float(solutions.bounds.sum())
    return total + lagrangian.constant
