"""One call of the library: its clock, signals, pool and progress reports."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .._common import Floats, some_of
from .._launch import world
from ..measures import Formula, Measure, formula_of
from ..methods import (
    Evaluator,
    Form,
    Mark,
    Memory,
    Objective,
    Progress,
    Search,
    conclude,
    run_method,
)
from ..problem import INTEGRALITY, Box, Problem, source_of
from ..results import Result, Snapshot
from ..subproblems import Clock, Crew, Pool, Request, Stopped, catching_signals, load
from . import report
from .options import Options
from .recourse import Recourse

#: The gap within which an evaluation counts as exact.
_EXACT = 1e-7

Value = TypeVar("Value")
Outcome = TypeVar("Outcome", Result, Result | None)


@contextmanager
def running(problem: Problem, options: Options) -> Iterator["Run"]:
    """Open a run. Under MPI every rank does, and then calls `Run.lead`."""
    comm = world() if options.comm is None else options.comm
    solver: dict[str, Any] = {"solver": options.solver, "solver_options": options.solver_options}
    clock = Clock(options.time_limit)
    with (
        catching_signals(),
        Crew(source_of(problem), clock, workers=options.workers, comm=comm, **solver) as crew,
    ):
        yield Run(crew, options, comm)


class Run:
    """Solves and evaluates over one pool."""

    def __init__(self, crew: Crew, options: Options, comm: Any) -> None:
        self.crew, self.options, self.comm = crew, options, comm
        self.source, self.clock = crew.source, crew.clock
        self._kept: Mapping[int, Floats | None] = {}

    @cached_property
    def pool(self) -> Pool:
        """Builds the scenarios on first use. Only the leading rank may ask."""
        return load(self.crew)

    @cached_property
    def _memory(self) -> Memory:
        return Memory(Evaluator(self.pool))

    def load(self) -> None:
        """Build the scenarios now."""
        _ = self.pool

    def lead(self, function: Callable[[], Value]) -> Value:
        """Run `function`, which may use this run, on the leading rank. All ranks get its value."""
        return self.crew.lead(function)

    def lead_to_result(self, measure: Measure, function: Callable[[], Outcome]) -> Outcome | Result:
        """`lead`, for a function whose result is to give access to its recourse."""

        def guarded() -> Outcome | Result:
            try:
                return function()
            except Stopped:
                clock, sign = self.clock, self.source.known_sign
                return report.result_before_start(
                    measure, clock.reason or "interrupted", self.options.method, clock.elapsed, sign
                )

        result = self.lead(guarded)
        return result if result is None else self.with_recourse(result)

    def with_recourse(self, result: Result) -> Result:
        """Give the result of the last search access to its second-stage values."""
        recourse = Recourse(self.crew, result, self._kept, self.options)
        object.__setattr__(result, "_recourse", recourse)
        return result

    def begin(self, formula: Formula, with_outside_cost: bool = True) -> Search:
        """A search for `formula`, under the run's options."""
        options, objective = self.options, Objective.of(self.pool, formula, with_outside_cost)
        self.clock.resume()
        progress = Progress(objective, self.clock, options.gap)
        return Search(
            self.pool, self._memory, progress, options.bound, options.node_limit, options.method
        )

    def solve(self, search: Search, measure: Measure, method: str | None = None) -> Result:
        """Run the chosen method on a search from `begin`."""

        def work(search: Search) -> None:
            search.recall()
            self.offer_start(search)
            run_method(search, method or self.options.method)

        with self.reporting(search):
            status = conclude(search, work)
        return self.finish(search, measure, status)

    def offer_start(self, search: Search) -> None:
        """Offer the user's start, if there is one."""
        start = self.options.start
        if start is not None and (fault := _offer(search, self.source.outline.decision(start))[1]):
            search.notes.append(f"The start was not used: {fault}")

    def evaluate(self, measure: Measure, decision: Any) -> Result:
        """Price one decision."""
        search = self.begin(formula_of(measure))
        search.method, search.progress.gap = "evaluate", _EXACT
        x = self.source.outline.decision(decision)

        def work(search: Search) -> None:
            bound, fault = _offer(search, x)
            if fault:
                search.notes.append(f"The decision is infeasible: {fault}")
            search.progress.prove(bound, search.method)

        return self.finish(search, measure, conclude(search, work, diagnose=False))

    def finish(self, search: Search, measure: Measure, status: str) -> Result:
        """The result of a search that has ended."""
        self._kept = dict(best.recourse) if (best := search.progress.best) else {}
        result = report.result_of(search, measure, status)
        object.__setattr__(result, "_lps", search.evaluator.passes.lps)
        object.__setattr__(result, "_steps", report.steps_of(search))
        if self.options.tee and len(result._steps):
            print(f"\n{result._steps}\n", flush=True)
        return result

    @contextmanager
    def reporting(self, search: Search) -> Iterator[None]:
        """Tell the user of the search's progress, if they asked."""
        listeners: list[Callable[[Snapshot], object]] = [Log()] if self.options.tee else []
        if self.options.progress is not None:
            listeners.append(self.options.progress)
        clock, progress = self.pool.clock, search.progress
        told = Mark(-math.inf, -math.inf, math.inf, 0)

        def tell(interval: float = 0.1) -> None:
            nonlocal told
            if listeners and (
                clock.elapsed >= told.seconds + interval or progress.incumbent < told.objective
            ):
                told = progress.mark()
                for listener in listeners:
                    listener(report.snapshot(self.pool, told))

        with clock.watched_by(tell):
            yield
        tell(0)


def _offer(search: Search, decision: Floats) -> tuple[float, str | None]:
    """Offer a decision of the user's. Returns a bound on its objective, and any fault."""
    pool, outline = search.pool, search.pool.outline
    x = decision / pool.units.first_stage
    nearest = outline.snap(x)
    room = INTEGRALITY * np.where(outline.integer, 1, np.maximum(np.abs(x), 1))
    for k in np.flatnonzero(np.abs(x - nearest) > room):
        fractional = outline.integer[k] and abs(x[k] - nearest[k]) <= 0.5
        fault = "is not a whole number" if fractional else "is outside its bounds"
        return math.inf, f"{outline.first_stage[k]} = {decision[k]:g} {fault}."
    if outline.box.empty:
        return math.inf, "no value lies within the first stage's bounds."
    if (free := np.isnan(x)).any():
        # Supplementary variables that were left out take their best values.
        form, box = Form.of(search), Box(*(np.where(free, side, nearest) for side in outline.box))
        solution = pool.solve(form.program.within(*box), Request())
        if solution.values is not None:
            search.evaluate(solution.values[: len(x)])
        fault = "it leaves some scenario no feasible recourse."
        return solution.bound / form.scale, fault if solution.infeasible else None
    evaluation = search.evaluate(x)
    if names := pool.names(np.flatnonzero(np.isposinf(evaluation.lower))):
        return math.inf, f"it leaves no feasible recourse in scenario {some_of(names)}."
    return search.least_value(evaluation), None


class Log:
    """Prints progress as plain lines: each new incumbent, and otherwise ever more rarely."""

    def __init__(self) -> None:
        self._last: Snapshot | None = None

    def __call__(self, now: Snapshot) -> None:
        last = self._last
        if last is None:
            due = now.objective is not None or math.isfinite(now.bound)
        else:
            pause = min(max(now.seconds / 5, 1), 60) * (1 if now.bound != last.bound else 5)
            due = now.objective != last.objective or abs(now.seconds - last.seconds) >= pause
        if due:
            self._last = now
            print(now, flush=True)
