"""From a search, in the pool's units, to figures in the user's own."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._common import Floats, InputError
from ..measures import Measure
from ..methods import Mark, Search, relative_gap
from ..problem import Problem
from ..results import Result, Snapshot
from ..subproblems import Pool, solve_recourse


def snapshot(pool: Pool, mark: Mark) -> Snapshot:
    """A mark of the progress in the user's sign and units."""
    objective = pool.to_user(mark.objective) if math.isfinite(mark.objective) else None
    gap = relative_gap(mark.objective, mark.bound)
    return Snapshot(mark.seconds, pool.to_user(mark.bound), objective, gap, mark.nodes)


def result_of(search: Search, measure: Measure, status: str) -> Result:
    """The result of a search that has ended."""
    pool, progress, outline = search.pool, search.progress, search.pool.outline
    last = snapshot(pool, progress.mark())
    mean = risk = None
    first_stage: dict[str, float] = {}
    scenario_costs: dict[str, float | None] = {}
    if last.objective is not None and (best := progress.best) is not None:
        outcomes = pool.outcomes(best.upper)
        mean, risk, _ = measure._figures(outcomes, pool.probabilities, outline.sign)
        slopes, constant = pool.problem._source.outside_cost or (0 * best.x, 0.0)
        outside = outline.sign * float(slopes @ best.x + constant)
        mean += outside
        first_stage = dict(zip(outline.first_stage, best.x.tolist(), strict=True))
        costs = (cost if math.isfinite(cost) else None for cost in (outcomes + outside).tolist())
        scenario_costs = dict(zip(outline.scenarios, costs, strict=True))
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
        probabilities=dict(zip(outline.scenarios, pool.probabilities.tolist(), strict=True)),
        measure=measure,
        sense=_sense(outline.sign),
        method=search.method,
        seconds=last.seconds,
        nodes=last.nodes,
        message=" ".join(search.notes),
        history=tuple(history),
    )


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


class Recourse:
    """A result's second-stage values: those that the run kept, and any other by solving again."""

    def __init__(
        self,
        problem: Problem,
        result: Result,
        kept: dict[int, Floats],
        solver: str,
        solver_options: Mapping[str, Any] | None,
    ) -> None:
        self._source, self._kept = problem._source, kept
        x = np.array(list(result.first_stage.values()))
        self._solve = lambda index: solve_recourse(problem, index, x, solver, solver_options)
        self._index = {name: j for j, name in enumerate(problem._source.names)}

    def __call__(self, name: str) -> dict[str, float]:
        index = self._index[name]
        values = self._kept[index] if index in self._kept else self._solve(index)
        if values is None:
            raise InputError(f"Scenario {name!r} has no optimal recourse at this decision.")
        return dict(
            zip(self._source.scenario(index).recourse, (values + 0.0).tolist(), strict=True)
        )
