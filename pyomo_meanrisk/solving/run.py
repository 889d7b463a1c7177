"""One call of the library, from opening its threads and ranks to its `Result`.

A `Run` owns the clock, the threads and ranks, and the pool (the object that holds all scenarios and
solves them). It makes one `Search` for each objective. `solve` needs one search; an analysis such
as a frontier makes many, which share the pool and what has been learned about the scenarios.

Under MPI every rank opens the run and calls `Run.lead`. The first rank then does the work below,
while the others solve scenarios for it::

    with running(problem, options) as run:
        result = run.lead(lambda: run.solve(run.begin(formula), measure))
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from pyomo_meanrisk._common import BOUNDS, Floats, InputError
from pyomo_meanrisk._launch import world
from pyomo_meanrisk.checkpoints.keeper import Keeper
from pyomo_meanrisk.measures import Formula, Limit, Measure, formula_of
from pyomo_meanrisk.methods.auto import explain as explain_auto
from pyomo_meanrisk.methods.dispatch import run_method
from pyomo_meanrisk.postsolve.infeasible_limits import explain_limits
from pyomo_meanrisk.postsolve.post_solve import PostSolve
from pyomo_meanrisk.postsolve.termination import POST_SOLVE
from pyomo_meanrisk.problem.problem import Problem, source_of
from pyomo_meanrisk.problem.source import Source
from pyomo_meanrisk.results.result import Result, attach
from pyomo_meanrisk.results.table import Table
from pyomo_meanrisk.search.evaluation import Evaluation
from pyomo_meanrisk.search.evaluator import Evaluator
from pyomo_meanrisk.search.objective import Objective
from pyomo_meanrisk.search.progress import Progress
from pyomo_meanrisk.search.search import Search, SearchCache
from pyomo_meanrisk.subproblems.executor import Executor
from pyomo_meanrisk.subproblems.loading import load
from pyomo_meanrisk.subproblems.parallel.clock import Clock, Stopped, WorkClock
from pyomo_meanrisk.subproblems.parallel.signals import catching_signals
from pyomo_meanrisk.subproblems.pool import Pool
from pyomo_meanrisk.subproblems.precautions import Precautions
from pyomo_meanrisk.subproblems.recourse_values import AllRecourse, SecondStageValues

from . import report
from .log import Log
from .options import Options
from .reporter import Listener, ProgressReporter, Reported
from .restarts import search_until_answer_holds
from .user_decision import Verdict, offer

#: The gap within which an evaluation counts as exact. Solvers' tolerances allow no less.
EVALUATION_GAP = 1e-7
#: The widest gap to which the best value of an infeasible limit is found. A message quotes it.
_LIMIT_EXPLANATION_GAP = 1e-6
#: The widest gap to which a decomposition solves the LP that gives the duals, since those are
#: only as accurate as that solve.
_DUALS_GAP = 1e-6

Value = TypeVar("Value")
Outcome = TypeVar("Outcome", Result, Result | None)


def running(problem: Problem, options: Options) -> AbstractContextManager["Run"]:
    """Open a run on a problem, on the ranks of ``options.comm`` or else on all that there are."""
    comm = world() if options.comm is None else options.comm
    return running_on(source_of(problem), options, comm)


@contextmanager
def running_on(
    source: Source, options: Options, comm: Any = None, precautions: Precautions | None = None
) -> Iterator["Run"]:
    """Open a run on a source of scenarios, on the ranks of `comm` or else in this process alone.

    `precautions` say how carefully to load the scenarios, if an earlier run has found that out.
    """
    if options.deterministic:
        if comm is not None and comm.size > 1:
            raise InputError(
                f"deterministic=True cannot cover a run on {comm.size} MPI ranks. Run it in one "
                "process, or pass comm=MPI.COMM_SELF for a separate run on each rank."
            )
        clock: Clock = WorkClock(options.time_limit)
        workers: int | None = 1
    else:
        clock = Clock(options.time_limit)
        workers = options.workers
    with (
        catching_signals(),
        Executor(
            source,
            clock,
            workers=workers,
            solver=options.solver,
            solver_options=options.solver_options,
            comm=comm,
        ) as executor,
    ):
        yield Run(executor, options, comm, precautions or Precautions())


class Run:
    """Solves for objectives and evaluates decisions, over scenarios that it loads once.

    Every rank may call `lead`, `lead_to_result` and `with_post_solve`. All else that touches the
    scenarios is for the leading rank, and so belongs in a function that is passed to `lead`.
    """

    def __init__(
        self, executor: Executor, options: Options, comm: Any, precautions: Precautions
    ) -> None:
        self.executor = executor
        self.options = options
        #: The MPI communicator, or None in a single process.
        self.comm = comm
        self.source = executor.source
        self.clock = executor.clock
        #: The limits that the model states, and then those of the options.
        self.limits: tuple[Limit, ...] = (*self.source.limits, *options.limits)
        self._precautions = precautions
        # With two stages, nested Benders is the L-shaped method.
        self._method = "lshaped" if options.method == "nested" else options.method
        #: The second-stage values that are known for the last result, by distinct scenario.
        self._known_recourse: Mapping[int, Floats | None] = {}
        #: Keeps the checkpoint, on the leading rank of a run that has one.
        self._keeper: Keeper | None = None

    # The scenarios.

    @cached_property
    def pool(self) -> Pool:
        """The scenarios, which are loaded on first use."""
        return load(self.executor, self._precautions)

    @cached_property
    def cache(self) -> SearchCache:
        """What the searches over the present pool share, such as evaluated decisions and cuts."""
        return SearchCache(Evaluator(self.pool))

    def load(self) -> None:
        """Load the scenarios now, and not on first use."""
        _ = self.pool

    def try_to_load(self) -> str | None:
        """Load the scenarios now. Return None, or the run's status if the clock cuts that short."""
        try:
            self.load()
        except Stopped:
            return self.clock.reason
        return None

    def unload(self, precautions: Precautions) -> None:
        """Drop the pool and the cache. The next pool is loaded with the given `precautions`."""
        self._precautions = precautions
        vars(self).pop("pool", None)
        vars(self).pop("cache", None)

    # What every rank calls.

    def lead(self, function: Callable[[], Value]) -> Value:
        """Call `function`, which may use this run, on the leading rank. All ranks get its value."""
        return self.executor.lead(function)

    def lead_to_result(self, measure: Measure, function: Callable[[], Outcome]) -> Outcome | Result:
        """Call `function` on the leading rank, and return its result ready for the user.

        The result gets access to its second-stage values and duals. If the run is stopped while
        the scenarios are loaded, an empty result for `measure` stands in.
        """

        def call_unless_stopped() -> Outcome | Result:
            try:
                return function()
            except Stopped:
                return report.result_before_start(
                    measure,
                    sign=self.source.known_sign,
                    status=self.clock.reason or "interrupted",
                    method=self.options.method,
                    seconds=self.clock.elapsed,
                )

        result = self.lead(call_unless_stopped)
        if result is None:
            return result
        return self.with_post_solve(result)

    def with_post_solve(self, result: Result) -> Result:
        """Give the result of the last search access to its second-stage values and duals.

        The result may live long, so nothing that it gets refers to this run or its pool.
        """
        options = self.options
        context = self.executor.context
        x = np.array(list(result.first_stage.values()))
        second_stage = SecondStageValues(
            self.executor, x, self._known_recourse, options.solver, options.solver_options
        )
        local_scenarios = getattr(context, "local", None)  # Missing if loading was cut short.
        open_run = partial(
            _running_for_duals,
            options=options,
            workers=context.workers.count,
            precautions=None if local_scenarios is None else local_scenarios.precautions,
        )
        post_solve = PostSolve(self.source, self.limits, result, second_stage, open_run)
        return attach(result, post_solve=post_solve)

    # The checkpoint.

    def open_checkpoint(self, formula: Formula) -> None:
        """Read the checkpoint, if the options name one. This comes before loading the scenarios."""
        if self.options.checkpoint is not None:
            self._keeper = Keeper(self.options.checkpoint)
            self.unload(self._keeper.precautions(formula))

    def resume(self, search: Search) -> None:
        """Put the checkpoint's content into a search, unless that has been done in this run."""
        if self._keeper is not None:
            self._keeper.resume(search)

    def saving(self, search: Search) -> AbstractContextManager[None]:
        """Save a search in the checkpoint meanwhile, and at the end."""
        return nullcontext() if self._keeper is None else self._keeper.saving(search)

    # Searches.

    def begin(
        self,
        formula: Formula,
        with_outside_cost: bool = True,
        limits: Sequence[Limit] | None = None,
    ) -> Search:
        """Return a new search that minimizes `formula` under the run's options.

        `with_outside_cost` says whether to add the first-stage cost that the model states outside
        its measure. `limits` replace the run's own.
        """
        if limits is None:
            limits = self.limits
        objective = Objective.of(self.pool, formula, with_outside_cost, limits)
        self.clock.resume()  # An earlier search has halted the clock on reaching its gap.
        progress = Progress(objective, self.clock, self.options.gap, self.options.abs_gap)
        return Search(
            self.pool,
            self.cache,
            progress,
            bound=self.options.bound,
            node_limit=self.options.node_limit,
            method=self._method,
        )

    def solve(self, search: Search, measure: Measure, method: str | None = None) -> Result:
        """Run a method on a search from `begin`, and return the result in terms of `measure`.

        The `method` is by default that of the options.
        """

        def work(search: Search) -> None:
            self.resume(search)
            search.offer_best_known()
            self.offer_start(search)
            # Each step credits its own decisions, but may offer a last one while it is closed.
            with search.progress.crediting(POST_SOLVE):
                run_method(search, method or self._method)

        with self.reporting(search):
            status = search_until_answer_holds(self, search, work)
        if search.method == "auto":
            explain_auto(search)
        if status == "infeasible" and self.limits:
            search.notes.append(explain_limits(search, self.limits, self._minimize_limited_risk))
        return self.finish(search, measure, status)

    def _minimize_limited_risk(
        self, formula: Formula, limits: Sequence[Limit]
    ) -> tuple[Search, str]:
        """Minimize the `formula` of a limit under other `limits`. Return the search and status."""
        search = self.begin(formula, with_outside_cost=False, limits=limits)
        search.method = "auto"
        search.bound = BOUNDS[0]
        search.node_limit = None
        search.progress.gap = min(search.progress.gap, _LIMIT_EXPLANATION_GAP)
        search.progress.abs_gap = 0.0
        search.offer_best_known()
        status = search_until_answer_holds(self, search, partial(run_method, method="auto"))
        return search, status

    def offer_start(self, search: Search) -> None:
        """Offer the user's starting decision to a search, if there is one."""
        if self.options.start is None:
            return
        decision = self.source.first_stage.decision(self.options.start)
        verdict = offer(search, decision, self.limits)
        note = f"The start was not used: {verdict.fault}"
        if verdict.fault and note not in search.notes:
            search.notes.append(note)

    def evaluate(self, measure: Measure, decision: Any, explains: bool = True) -> Result:
        """Evaluate one decision, which is a mapping by variable name or a result.

        With `explains`, the message on infeasible recourse lists the constraints that conflict.
        """
        search = self.begin(formula_of(measure))
        search.method = "evaluate"
        search.progress.gap = EVALUATION_GAP
        x = self.source.first_stage.decision(decision)
        verdict = Verdict(bound=-math.inf)

        def work(search: Search) -> None:
            nonlocal verdict
            verdict = offer(search, x, self.limits)
            if verdict.fault:
                conflict = verdict.explain_conflict() if explains else ""
                search.notes.append(f"The decision is infeasible: {verdict.fault}{conflict}")
            search.progress.update_dual_bound(verdict.bound, search.method)

        status = search_until_answer_holds(self, search, work, diagnose=False)
        return self.finish(search, measure, status, verdict.evaluation)

    def finish(
        self, search: Search, measure: Measure, status: str, evaluation: Evaluation | None = None
    ) -> Result:
        """Return the result of a search that has ended with the given `status`.

        If the search has no incumbent, the limits' values are those of the given `evaluation`.
        """
        best = search.progress.best
        self._known_recourse = {} if best is None else dict(best.recourse)
        result = report.result_of(search, measure, self.limits, status, evaluation)
        steps = self.logged_steps(search.progress)
        return attach(
            result, steps=steps, lps=search.evaluator.passes.lps, slack=search.pool.units.slack
        )

    def logged_steps(self, progress: Progress) -> Table:
        """Return the table of what each step has cost and found, which ends the log of ``tee``."""
        steps = report.steps_of(progress)
        if self.options.tee and len(steps) > 0:
            print(f"\n{steps}\n", flush=True)
        return steps

    def all_recourse(self, result: Result) -> list[Floats] | None:
        """Return each scenario's second-stage values at the last result, if all have some."""
        x = np.array(list(result.first_stage.values()))
        return self.executor.run(AllRecourse(x, self._known_recourse))

    @contextmanager
    def reporting(self, search: Reported) -> Iterator[None]:
        """Report the progress of a search meanwhile, as ``tee`` and ``progress`` ask."""
        listeners: list[Listener] = []
        if self.options.tee:
            listeners.append(Log())
        if self.options.progress is not None:
            listeners.append(self.options.progress)
        reporter = ProgressReporter(search, self.clock, listeners)
        with self.clock.observed_by(reporter.report_if_due):
            yield
        reporter.report_if_due(interval=0)


def _running_for_duals(
    lp: Source,
    time_limit: float | None,
    *,
    options: Options,
    workers: int,
    precautions: Precautions | None,
) -> AbstractContextManager[Run]:
    """Open a run in this process alone, on the `lp` that gives the duals of a finished run.

    The `options`, `workers` and `precautions` are those of the finished run.
    """
    lp_options = Options(
        gap=min(options.gap, _DUALS_GAP),
        time_limit=time_limit,
        workers=workers,
        limits=options.limits,
        deterministic=options.deterministic,
    )
    return running_on(lp, lp_options, precautions=precautions)
