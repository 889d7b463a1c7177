"""From a search, in the pool's units, to figures in the user's own."""

import math

from ..measures import Measure, figures_of
from ..methods import Mark, Search, relative_gap
from ..results import Result, Snapshot, Table
from ..subproblems import Pool


def snapshot(pool: Pool, mark: Mark) -> Snapshot:
    """A mark of the progress in the user's sign and units."""
    objective = pool.units.to_user(mark.objective) if math.isfinite(mark.objective) else None
    gap = relative_gap(mark.objective, mark.bound)
    return Snapshot(mark.seconds, pool.units.to_user(mark.bound), objective, gap, mark.nodes)


def result_of(search: Search, measure: Measure, status: str) -> Result:
    """The result of a search that has ended."""
    pool, progress, outline = search.pool, search.progress, search.pool.outline
    last, names = snapshot(pool, progress.mark()), pool.source.names
    mean = risk = None
    first_stage: dict[str, float] = {}
    scenario_costs: dict[str, float | None] = {}
    if last.objective is not None and (best := progress.best) is not None:
        outcomes = pool.units.outcomes(best.upper[pool.merged])
        mean, risk, _ = figures_of(measure, outcomes, pool.probabilities, outline.sign)
        x = best.x * pool.units.first_stage
        slopes, constant = pool.source.outside_cost or (0 * x, 0.0)
        outside = outline.sign * float(slopes @ x + constant)
        mean += outside
        first_stage = dict(zip(outline.first_stage, x.tolist(), strict=True))
        costs = (cost if math.isfinite(cost) else None for cost in (outcomes + outside).tolist())
        scenario_costs = dict(zip(names, costs, strict=True))
    history = [
        snapshot(pool, mark)
        for mark in progress.history
        if mark.bound < math.inf and mark.objective > -math.inf
    ]
    return Result(
        status=status,
        objective=last.objective,
        bound=last.bound,
        gap=last.gap,
        mean=mean,
        risk=risk,
        first_stage=first_stage,
        scenario_costs=scenario_costs,
        probabilities=dict(zip(names, pool.probabilities.tolist(), strict=True)),
        measure=measure,
        sense=_sense(outline.sign),
        method=search.method,
        seconds=last.seconds,
        nodes=last.nodes,
        message=" ".join(search.notes),
        history=tuple(history),
    )


def steps_of(search: Search) -> Table:
    """What each step cost and found."""
    progress, rows = search.progress, []

    def figure(value: float) -> float | None:
        return search.pool.units.to_user(value) if math.isfinite(value) else None

    for name, effort in progress.effort.items():
        if effort.seconds or effort.decisions:
            found = (
                figure(progress.bounds.get(name, -math.inf)),
                effort.decisions,
                figure(effort.best),
            )
            rows.append((name, round(effort.seconds, 2), *found))
    return Table(("step", "worker seconds", "bound", "incumbents", "its best"), rows)


def result_before_start(
    measure: Measure, status: str, method: str, seconds: float, sign: int = 1
) -> Result:
    """The result of a run that was stopped while its scenarios were being built."""
    message = "Stopped before all scenarios were built."
    blank = (None, -sign * math.inf, math.inf, None, None)
    return Result(
        status, *blank, {}, {}, {}, measure, _sense(sign), method, seconds, 0, message, ()
    )


def _sense(sign: int) -> str:
    return "minimize" if sign > 0 else "maximize"
