"""Turn the state of a search into the figures that the user sees.

A search works in the terms of its pool, the object that holds the scenarios. There every problem
minimizes, numbers are scaled, and identical scenarios count once. The functions here undo all
three: they give the user's sign, the user's units, and one figure for each of the user's scenarios.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.measures import Limit, Measure, attained, figures_of, on_targets
from pyomo_meanrisk.results.result import Attained, Result, Snapshot
from pyomo_meanrisk.results.table import Table
from pyomo_meanrisk.search.evaluation import Evaluation
from pyomo_meanrisk.search.objective import Objective
from pyomo_meanrisk.search.progress import Progress, ProgressMark, relative_gap
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.subproblems.pool import Pool


class _DecisionFigures(NamedTuple):
    """The fields of a `Result` that describe its decision. They are empty if it has none."""

    mean: float | None
    risk: float | None
    first_stage: dict[str, float]
    scenario_costs: dict[str, float | None]


def snapshot(objective: Objective, mark: ProgressMark) -> Snapshot:
    """Return the bound and the incumbent of one moment, in the user's sign and units."""
    return Snapshot(
        seconds=mark.seconds,
        bound=objective.to_user(mark.bound),
        objective=_to_user_if_finite(objective, mark.objective),
        gap=relative_gap(mark.objective, mark.bound),
        nodes=mark.nodes,
    )


def history_of(progress: Progress) -> tuple[Snapshot, ...]:
    """Return how the bound and the incumbent have moved, up to a proof that there is no optimum."""
    return tuple(
        snapshot(progress.objective, mark)
        for mark in progress.history
        if mark.bound < math.inf and mark.objective > -math.inf
    )


def outcomes_of(pool: Pool, costs: Floats, measure: Measure, limits: Sequence[Limit]) -> Floats:
    """Return the cost or profit of each of the user's scenarios, from the distinct ones' `costs`.

    An outcome that passes a target of the measure or of a limit by only a solver's tolerance is
    put on that target, so that it does not count as an excess.
    """
    outcomes = pool.units.outcomes(costs[pool.merged])
    return on_targets(outcomes, measure, limits, pool.units.sign, pool.units.slack)


def limits_of(
    pool: Pool, evaluation: Evaluation | None, measure: Measure, limits: Sequence[Limit]
) -> tuple[Attained, ...]:
    """Return each limit with the value that an evaluated decision attains.

    The values are None unless every scenario that can happen has a finite cost.
    """
    values: list[float | None] = [None] * len(limits)
    if limits and evaluation is not None and np.isfinite(evaluation.upper[pool.p > 0]).all():
        outcomes = outcomes_of(pool, evaluation.upper, measure, limits)
        sign = pool.units.sign
        values = [attained(limit, outcomes, pool.probabilities, sign) for limit in limits]
    return tuple(
        Attained(limit.measure, limit.at_most, limit.at_least, value)
        for limit, value in zip(limits, values, strict=True)
    )


def result_of(
    search: Search,
    measure: Measure,
    limits: Sequence[Limit],
    status: str,
    evaluation: Evaluation | None = None,
) -> Result:
    """Return the result of a search that has ended.

    A decision that breaks a limit is no incumbent. If the search has none, the result shows the
    limits' values for the given `evaluation`.
    """
    pool = search.pool
    progress = search.progress
    last = snapshot(search.objective, progress.mark())
    if last.objective is not None and progress.best is not None:
        figures = _figures_of_decision(pool, progress.best, measure, limits)
    else:
        figures = _DecisionFigures(mean=None, risk=None, first_stage={}, scenario_costs={})
    return Result(
        status=status,
        objective=last.objective,
        bound=last.bound,
        gap=last.gap,
        mean=figures.mean,
        risk=figures.risk,
        first_stage=figures.first_stage,
        scenario_costs=figures.scenario_costs,
        probabilities=dict(zip(pool.source.names, pool.probabilities.tolist(), strict=True)),
        measure=measure,
        sense=_sense(pool.first_stage.sign),
        method=search.method,
        seconds=last.seconds,
        nodes=last.nodes,
        message=" ".join(search.notes),
        history=history_of(progress),
        limits=limits_of(pool, progress.best or evaluation, measure, limits),
    )


def _figures_of_decision(
    pool: Pool, evaluation: Evaluation, measure: Measure, limits: Sequence[Limit]
) -> _DecisionFigures:
    """Return an evaluated decision with its mean, its risk and its scenario costs."""
    first_stage = pool.first_stage
    x = evaluation.x * pool.units.first_stage
    outcomes = outcomes_of(pool, evaluation.upper, measure, limits)
    mean, risk, _ = figures_of(measure, outcomes, pool.probabilities, first_stage.sign)

    # A first-stage cost that the model states outside the measure adds to the mean and to every
    # scenario's cost, but not to the risk.
    slopes, constant = pool.source.outside_cost or (np.zeros(len(x)), 0.0)
    outside_cost = first_stage.sign * float(slopes @ x + constant)
    costs = [cost if math.isfinite(cost) else None for cost in (outcomes + outside_cost).tolist()]
    return _DecisionFigures(
        mean=mean + outside_cost,
        risk=risk,
        first_stage=dict(zip(first_stage.names, x.tolist(), strict=True)),
        scenario_costs=dict(zip(pool.source.names, costs, strict=True)),
    )


def steps_of(progress: Progress) -> Table:
    """Return the table of what each step (a method or heuristic) has cost and found."""
    rows = []
    for name, effort in progress.effort.items():
        if effort.seconds or effort.decisions:
            bound = _to_user_if_finite(progress.objective, progress.bounds.get(name, -math.inf))
            best = _to_user_if_finite(progress.objective, effort.best)
            rows.append((name, round(effort.seconds, 2), bound, effort.decisions, best))
    return Table(("step", "worker seconds", "bound", "incumbents", "its best"), rows)


def result_before_start(
    measure: Measure, status: str, method: str, seconds: float, sign: int = 1
) -> Result:
    """Return the result of a run that was stopped while its scenarios were being built.

    The `sign` is 1 for a problem that minimizes, and −1 for one that maximizes.
    """
    return Result(
        status=status,
        objective=None,
        bound=-sign * math.inf,
        gap=math.inf,
        mean=None,
        risk=None,
        first_stage={},
        scenario_costs={},
        probabilities={},
        measure=measure,
        sense=_sense(sign),
        method=method,
        seconds=seconds,
        nodes=0,
        message="Stopped before all scenarios were built.",
        history=(),
    )


def _to_user_if_finite(objective: Objective, value: float) -> float | None:
    return objective.to_user(value) if math.isfinite(value) else None


def _sense(sign: int) -> str:
    """Return the word for a `sign`, which is 1 for costs and −1 for profits."""
    return "minimize" if sign > 0 else "maximize"
