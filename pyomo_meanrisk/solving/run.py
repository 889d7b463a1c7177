"""One call of the library: its clock, signals, pool and progress reports."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import compress
from typing import Any, TypeVar

import numpy as np

from .._common import Floats, some_of
from ..measures import Formula, Measure
from ..methods import RUNNERS, Mark, Search, Session
from ..problem import INTEGRALITY, Problem
from ..results import Result, Snapshot
from ..subproblems import Clock, Pool, Stopped, catching_signals, world
from . import report
from .options import Options

#: The gap within which an evaluation counts as exact.
_EXACT = 1e-7

Value = TypeVar("Value")
Outcome = TypeVar("Outcome", Result, Result | None)


@contextmanager
def running(problem: Problem, options: Options) -> Iterator["Run"]:
    """Open a run. Under MPI every rank does, and then calls `Run.lead`."""
    comm = world() if options.comm is None else options.comm
    solver: dict[str, Any] = {"solver": options.solver, "solver_options": options.solver_options}
    with (
        catching_signals(),
        Pool(
            problem, Clock(options.time_limit), workers=options.workers, comm=comm, **solver
        ) as pool,
    ):
        yield Run(pool, options, comm)


class Run:
    """Solves and evaluates over one pool."""

    def __init__(self, pool: Pool, options: Options, comm: Any) -> None:
        self.pool, self.options, self.comm = pool, options, comm
        self._kept: dict[int, Floats] = {}

    @cached_property
    def session(self) -> Session:
        """Builds the scenarios on first use."""
        return Session(self.pool)

    def lead(self, function: Callable[[], Value]) -> Value:
        """Run `function`, which may use this run, on the leading rank. All ranks get its value."""
        return self.pool.lead(function)

    def lead_to_result(self, measure: Measure, function: Callable[[], Outcome]) -> Outcome | Result:
        """`lead`, for a function whose result is to give access to its recourse."""

        def guarded() -> Outcome | Result:
            try:
                return function()
            except Stopped:
                clock, sign = self.pool.clock, self.pool.problem._known_sign()
                return report.result_before_start(
                    measure, clock.reason or "interrupted", self.options.method, clock.elapsed, sign
                )

        result = self.lead(guarded)
        return result if result is None else self.with_recourse(result)

    def with_recourse(self, result: Result) -> Result:
        """Give the result of the last search access to its second-stage values."""
        options = self.options
        recourse = report.Recourse(
            self.pool.problem, result, self._kept, options.solver, options.solver_options
        )
        object.__setattr__(result, "_recourse", recourse)
        return result

    def begin(self, formula: Formula, with_outside_cost: bool = True) -> Search:
        """A search for `formula`, under the run's options."""
        options, objective = self.options, self.session.objective(formula, with_outside_cost)
        return self.session.search(
            objective,
            options.gap,
            method=options.method,
            bound=options.bound,
            node_limit=options.node_limit,
        )

    def solve(
        self, search: Search, measure: Measure, method: Callable[[Search], object] | None = None
    ) -> Result:
        """Run the chosen method on a search from `begin`."""

        def work(search: Search) -> None:
            search.recall()
            self.offer_start(search)
            (method or RUNNERS[self.options.method])(search)

        with self.reporting(search):
            status = self.session.run(search, work)
        return self.finish(search, measure, status)

    def offer_start(self, search: Search) -> None:
        """Offer the user's start, if there is one."""
        start = self.options.start
        if start is not None and (fault := self._offer(search, self.pool.problem._decision(start))):
            search.notes.append(f"The start was not used: {fault}")

    def evaluate(self, measure: Measure, decision: Any) -> Result:
        """Price one decision."""
        objective = self.session.objective(measure._formula())
        search = self.session.search(objective, _EXACT, method="evaluate")
        x = self.pool.problem._decision(decision)

        def work(search: Search) -> None:
            if fault := self._offer(search, x):
                search.notes.append(f"The decision is infeasible: {fault}")
                search.progress.prove(math.inf, search.method)
            else:
                evaluation = search.evaluator.record(self.pool.outline.snap(x))
                search.progress.prove(search.least_value(evaluation), search.method)

        return self.finish(search, measure, self.session.run(search, work, diagnose=False))

    def finish(self, search: Search, measure: Measure, status: str) -> Result:
        """The result of a search that has ended."""
        best, merged = search.progress.best, self.pool.merged.tolist()
        kept = best.recourse if best else {}
        self._kept = {index: kept[j] for index, j in enumerate(merged) if j in kept}
        return report.result_of(search, measure, status)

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

    def _offer(self, search: Search, x: Floats) -> str | None:
        """Offer a decision of the user's, or say why it is infeasible."""
        outline = self.pool.outline
        for name, value, nearest, whole in zip(
            outline.first_stage, x, outline.snap(x), outline.integer, strict=True
        ):
            if abs(value - nearest) > INTEGRALITY * (1 if whole else max(1, abs(value))):
                fault = (
                    "is not a whole number"
                    if whole and abs(value - nearest) <= 0.5
                    else "is outside its bounds"
                )
                return f"{name} = {value:g} {fault}."
        if outline.box.empty:
            return "no value lies within the first stage's bounds."
        stranded = np.isposinf(search.evaluate(x).lower)[self.pool.merged]
        if names := list(compress(outline.scenarios, stranded)):
            return f"it leaves no feasible recourse in scenario {some_of(names)}."
        return None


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
