"""Turn the plan for a tree into the figures that the user sees."""

import math
from dataclasses import replace
from typing import NamedTuple

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.measures import Measure, Nested, attained, figures_of, on_targets
from pyomo_meanrisk.postsolve.scenario_values import PlanValues
from pyomo_meanrisk.problem.trees.plan import Plan
from pyomo_meanrisk.problem.trees.risk import formulas_by_stage, nested_risk, nested_value
from pyomo_meanrisk.problem.trees.tree import Tree
from pyomo_meanrisk.results.result import Attained, Details, Result, attach, sign_of

from .report import result_before_start
from .run import Run


class TreeAnswer(NamedTuple):
    """What a method has found for a tree. Under MPI, all ranks get it."""

    #: The status, the bound and the effort. What it says of a decision is yet to be replaced.
    result: Result
    #: The best plan, in the user's units.
    plan: Plan | None
    #: The table of steps, and the slack at targets.
    details: Details = Details()


def tree_of(run: Run) -> Tree:
    """Return the tree that a run has loaded."""
    assert run.source.tree is not None
    return run.source.tree


def empty_result(run: Run, measure: Measure, status: str) -> Result:
    """Return a result that has no decision and no bound."""
    sign = run.source.first_stage_names().sign
    result = result_before_start(measure, status, run.options.method, run.clock.elapsed, sign)
    return replace(result, message="")


def infeasible_result(run: Run, measure: Measure) -> Result:
    """Return the result which says that there is no feasible plan."""
    result = empty_result(run, measure, "infeasible")
    return replace(result, bound=-result.bound)


def finished(run: Run, answer: TreeAnswer) -> Result:
    """Return the result for the user, with the true figures of the answer's plan."""
    source = run.source
    result = replace(
        answer.result,
        probabilities=dict(zip(source.names, source.probabilities.tolist(), strict=True)),
        limits=tuple(
            Attained(each.measure, each.at_most, each.at_least, None) for each in run.limits
        ),
    )
    if answer.plan is None:
        result = replace(
            result, objective=None, mean=None, risk=None, first_stage={}, scenario_costs={}
        )
        return attach(result, **answer.details._asdict())
    result = _with_figures_of(answer.plan, run, result, answer.details.slack)
    details = answer.details._replace(
        post_solve=PlanValues(source, result.first_stage, answer.plan)
    )
    return attach(result, **details._asdict())


def _with_figures_of(plan: Plan, run: Run, result: Result, slack: float) -> Result:
    tree = tree_of(run)
    source = run.source
    measure = result.measure
    assert isinstance(measure, Measure)
    sign = sign_of(result)
    p = tree.leaf_probabilities
    # Adding zero turns −0.0 into 0.0.
    outcomes = on_targets(sign * plan.leaf_costs(tree) + 0.0, measure, run.limits, sign, slack)
    mean, risk, objective = _figures(tree, measure, outcomes, sign)

    # A plan may be better than its method has known, or worse by a solver's tolerance.
    distance = max(sign * (objective - result.bound), 0.0)
    gap = min(result.gap, distance / abs(objective) if objective else math.inf)
    limits = [
        stated._replace(value=attained(limit, outcomes, p, sign))
        for stated, limit in zip(result.limits, run.limits, strict=True)
    ]
    return replace(
        result,
        objective=objective,
        bound=result.bound if distance > 0 else objective,
        gap=gap,
        mean=mean,
        risk=risk,
        first_stage=dict(zip(source.first_stage_names().names, plan.root.tolist(), strict=True)),
        scenario_costs=dict(zip(source.names, outcomes[tree.leaves].tolist(), strict=True)),
        limits=tuple(limits),
    )


def _figures(tree: Tree, measure: Measure, outcomes: Floats, sign: int) -> tuple[float, ...]:
    """Return the mean, the risk and the objective of the leaves' costs or profits."""
    if not isinstance(measure, Nested):
        return figures_of(measure, outcomes, tree.leaf_probabilities, sign)
    costs = sign * outcomes
    return (
        float(tree.leaf_probabilities @ outcomes),
        nested_risk(tree, measure, costs),
        sign * nested_value(tree, formulas_by_stage(measure, tree), costs) + 0.0,
    )
