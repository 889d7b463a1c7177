"""The state of a search for the best plan of a tree, which all methods report to.

As with two stages, a search minimizes, works in scaled units, and keeps its incumbent and its bound
in a `Progress`. The scenarios of its objective are the tree's leaves.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.measures import Cap, Formula, Limit, Measure, Nested, formula_of
from pyomo_meanrisk.problem.matrix.program import FEASIBILITY
from pyomo_meanrisk.problem.trees.plan import Plan
from pyomo_meanrisk.problem.trees.recursion import Recursion
from pyomo_meanrisk.problem.trees.risk import formulas_by_stage, nested_value
from pyomo_meanrisk.problem.trees.tree import Tree
from pyomo_meanrisk.search.evaluation import Evaluation
from pyomo_meanrisk.search.objective import Objective, StatedObjective, objective_divisor
from pyomo_meanrisk.search.progress import Progress
from pyomo_meanrisk.subproblems.executor import Executor
from pyomo_meanrisk.subproblems.parallel.clock import Clock


@dataclass(frozen=True, eq=False, kw_only=True)
class TreeObjective(Objective):
    """A measure of the costs of a tree's leaves, which is either nested or of the whole cost."""

    #: The tree, with its costs in the unit of this objective.
    tree: Tree
    #: The formula of each stage but the last, if the measure is nested.
    by_stage: Sequence[Formula] | None

    @classmethod
    def on(
        cls, tree: Tree, measure: Measure, limits: Sequence[Limit], sign: int, cost_unit: float
    ) -> "TreeObjective":
        """Return the objective for a `tree` whose costs are yet to be divided by `cost_unit`."""
        tree = tree.changed(lambda _, family: family.with_cost_units(cost_unit, shift=0.0))
        p = tree.leaf_probabilities
        no_outside_cost = np.zeros(tree.stages[0].width)
        formula = formula_of(measure).in_units(sign, cost_unit).with_slack(FEASIBILITY)
        by_stage = formulas_by_stage(measure, tree) if isinstance(measure, Nested) else None
        divisor = objective_divisor(formula, no_outside_cost, p) if by_stage is None else 1.0
        return cls(
            formula=Formula(mean=0.0).plus(formula, factor=1 / divisor),
            p=p,
            outside=no_outside_cost,
            caps=tuple(Cap.of(limit, sign, cost_unit, 0.0, FEASIBILITY) for limit in limits),
            stated=StatedObjective(formula_of(measure), with_outside_cost=False, limits=limits),
            unit=sign * cost_unit * divisor,
            least_omitted_bound=math.inf,
            tree=tree,
            by_stage=by_stage,
        )

    def value(self, x: Floats, costs: Floats) -> float:
        """Return the objective value of a plan that has `x` at its root, and these leaf `costs`."""
        if self.by_stage is None:
            return super().value(x, costs)
        if self.breaks_a_cap(costs):
            return math.inf
        return nested_value(self.tree, self.by_stage, costs)

    def recursion(self) -> Recursion:
        """Return the objective in the form that a decomposition takes, which it must have."""
        if self.by_stage is None:
            return Recursion.of_whole_cost(self.tree, self.formula)
        return Recursion(self.tree, self.by_stage)


@dataclass(eq=False, kw_only=True)
class _EvaluatedPlan(Evaluation):
    """A feasible plan, with the costs of its leaves as `upper`."""

    plan: Plan


@dataclass(eq=False)
class TreeSearch:
    """One minimization over the plans of a tree."""

    executor: Executor
    objective: TreeObjective
    progress: Progress
    #: The most passes of nested Benders, and the most nodes of a solver's branch and bound.
    node_limit: int | None
    #: Whether a method has stopped at that limit.
    hit_limit: bool = False
    #: Sentences for the result's message.
    notes: list[str] = field(default_factory=list)

    @property
    def tree(self) -> Tree:
        """The scaled tree, with all its bounds."""
        return self.objective.tree

    @property
    def clock(self) -> Clock:
        """The clock of the run."""
        return self.executor.clock

    @property
    def best_plan(self) -> Plan | None:
        """The best feasible plan so far."""
        best = self.progress.best
        return best.plan if isinstance(best, _EvaluatedPlan) else None

    def offer(self, plan: Plan) -> bool:
        """Keep a plan if it is the best so far. Return False if only a broken row prevents that."""
        costs = plan.leaf_costs(self.tree)
        if not self.objective.value(plan.root, costs) < self.progress.incumbent:
            return True
        if not plan.is_feasible(self.tree):
            return False
        no_bounds = np.full(len(costs), -math.inf)
        self.progress.offer(_EvaluatedPlan(plan.root, lower=no_bounds, upper=costs, plan=plan))
        return True
