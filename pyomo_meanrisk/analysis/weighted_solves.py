"""Solve at one weight on the risk, and return the best decision as a line in the weight."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from pyomo_meanrisk.measures import Formula, Measure, Sum, formula_of, mean_weight_of
from pyomo_meanrisk.problem.matrix.program import FEASIBILITY
from pyomo_meanrisk.results.result import Result, details_of, sign_of
from pyomo_meanrisk.search.objective import Objective
from pyomo_meanrisk.search.tolerances import NOISE
from pyomo_meanrisk.solving.run import Run
from pyomo_meanrisk.solving.tree_run import solve_tree
from pyomo_meanrisk.solving.two_stage_run import solve_two_stages

from .envelope import Line, Noise


class WeightedSolve(NamedTuple):
    """The outcome of a solve at one weight. At ∞, that is a solve for the least risk."""

    result: Result
    #: The status for a run that a signal or the time limit has ended, if one has.
    stop_reason: str | None
    #: The line of the decision, if there is one.
    line: Line | None = None
    noise: Noise = Noise()


def with_weight(measure: Any, weight: float) -> Measure:
    """Return a measure with another weight on its risk."""
    return replace(measure, weight=weight)


def solve_two_stages_at(run: Run, measure: Measure, weight: float) -> WeightedSolve:
    """Solve on the leading rank. The solves of one run reuse each other's cuts."""
    risk = Formula.of(measure.terms())
    if math.isfinite(weight):
        search = run.begin(formula_of(with_weight(measure, weight)))
    else:
        search = run.begin(risk, with_outside_cost=False)
    result = run.solve(search, measure)
    incumbent = search.progress.best
    if incumbent is None or result.objective is None:
        return WeightedSolve(result, run.clock.reason)

    # A first-stage cost outside the measure belongs to the base of the line, not to its slope.
    of_mean = Objective.of(search.pool, Formula(mean_weight_of(measure)))
    of_risk = Objective.of(search.pool, risk, with_outside_cost=False)
    line = Line(
        base=abs(of_mean.unit) * of_mean.value(incumbent.x, incumbent.upper),
        slope=abs(of_risk.unit) * of_risk.value(incumbent.x, incumbent.upper),
        found_at=weight,
        result=result,
    )
    noise = Noise(base=NOISE * abs(of_mean.unit), slope=NOISE * abs(of_risk.unit))
    return WeightedSolve(result, run.clock.reason, line, noise)


def solve_tree_at(run: Run, measure: Measure, weight: float) -> WeightedSolve:
    """Solve a tree for a measure of the whole cost. Every rank makes this call."""
    if math.isfinite(weight):
        weighted = with_weight(measure, weight)
    else:
        weighted = Sum(parts=((1.0, measure),), mean_weight=0.0)
    result = solve_tree(run, weighted, solve_two_stages)
    stop_reason = stop_reason_on_all_ranks(run)
    if result.mean is None or result.risk is None:
        return WeightedSolve(result, stop_reason)
    base = mean_weight_of(measure) * sign_of(result) * result.mean
    in_costs = noise_in_costs(result)
    noise = Noise(base=in_costs, slope=NOISE if Formula.of(measure.terms()).is_chance else in_costs)
    return WeightedSolve(result, stop_reason, Line(base, result.risk, weight, result), noise)


def stop_reason_on_all_ranks(run: Run) -> str | None:
    """Return why the leading rank's clock has stopped, if it has. Every rank makes this call."""
    return run.lead(lambda: run.clock.reason)


def noise_in_costs(result: Result) -> float:
    """Return the difference of costs that the solve behind a result could not tell from 0."""
    cost_unit = details_of(result).slack / FEASIBILITY
    return NOISE * cost_unit
