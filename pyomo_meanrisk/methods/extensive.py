"""The extensive form: one sparse MILP, (17), (19) or (21), for the solver."""

import math
from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import replace
from functools import partial

import numpy as np

from .._common import Floats
from ..measures.linear import lift
from ..problem import Box, Joined
from ..subproblems import Monitor, Request, Solution, Solver
from ..subproblems.tasks import Gather
from .objective import NOISE, Evaluation, Objective
from .search import Search

NAME = "extensive"


def run(search: Search) -> None:
    """Solve the extensive form, and price its incumbents meanwhile if a worker is free."""
    pool, progress = search.pool, search.progress
    job, priced = Job(search), None
    try:
        while not job.wait(0.02):
            pool.clock.check()
            # Its recourse may be poor, and a time limit leaves little time to find that out.
            if pool.capacity > 1 and (best := progress.best) and best is not priced:
                search.evaluator.complete(priced := best, progress)
    finally:
        job.end()


def take_over(search: Search, reason: str) -> None:
    """Finish for a decomposition that has found no bound, mostly because there is none."""
    search.method = NAME
    search.notes.append(f"Turned to the extensive form because {reason}.")
    run(search)


class Job:
    """The extensive form in the hands of one worker.

    Over a `box` that is only part of the first stage, its bounds go to `prove`.
    """

    def __init__(
        self, search: Search, box: Box | None = None, prove: Callable[[float], None] | None = None
    ) -> None:
        self._search, self._box, self._form = search, box, Form.of(search)
        self._prove = prove or partial(search.progress.prove, method=NAME)
        self._shared: Evaluation | None = None
        self._nodes = 0
        self._heard = True
        self._monitor = Monitor(self._on_bound, self._on_solution, self._next_start)
        self._future = search.pool.start(self._solve)

    def wait(self, seconds: float) -> bool:
        """Whether the solve has ended, after waiting that long for it. Raises its error."""
        if wait([self._future], seconds).not_done:
            return False
        self._future.result()
        return True

    def end(self) -> None:
        """Stop the solve, and take no more word from it."""
        self._search.pool.end(self._future, self._monitor.cancel)
        self._heard = False

    def _solve(self, solver: Solver) -> None:
        search, program = self._search, self._form.program
        if self._box is not None:
            program = program.within(*self._box)
        # A shade tighter, since the solver's gap is measured before its solution is rounded.
        request = Request(
            0.999 * search.progress.gap,
            NOISE / 2,
            node_limit=search.node_limit,
            monitor=self._monitor,
        )
        solution = solver.solve(program, request) if self._heard else Solution()
        if not self._heard:
            return
        if solution.values is not None:
            self._on_solution(solution.values)
        self._conclude(solution)

    def _conclude(self, solution: Solution) -> None:
        search, progress = self._search, self._search.progress
        if solution.unbounded:
            progress.hear_of(-math.inf)
        elif not solution.infeasible or progress.best is None or self._box is not None:
            self._on_bound(solution.bound, solution.nodes)
        if search.node_limit is not None and solution.nodes >= search.node_limit:
            search.hit_limit = True

    def _on_bound(self, bound: float, nodes: int) -> None:
        if self._heard:
            progress = self._search.progress
            progress.nodes += max(nodes - self._nodes, 0)
            self._nodes = max(nodes, self._nodes)
            self._prove(bound / self._form.scale)

    def _on_solution(self, z: Floats) -> None:
        evaluation = self._form.evaluation(z) if self._heard else None
        if evaluation is not None and self._search.progress.offer(evaluation):
            self._shared = evaluation

    def _next_start(self) -> Floats | None:
        best = self._search.progress.best
        if best is None or best is self._shared:
            return None
        self._shared = best
        return self._form.point(best)


class Form:
    """The extensive form of a search, and the way between its points and decisions."""

    def __init__(self, objective: Objective, joined: Joined) -> None:
        self._objective, self.joined = objective, joined
        program = joined.under(objective.formula, objective.p).with_leading_cost(objective.outside)
        #: The program's objective is this many times the search's. With very many scenarios, their
        #: probabilities would take the costs down to the solver's tolerances.
        self.scale = 2.0 ** max(math.floor(math.log2(len(objective.p) / 1000)), 0)
        self.program = replace(
            program, cost=self.scale * program.cost, offset=self.scale * program.offset
        )

    @classmethod
    def of(cls, search: Search, p: Floats | None = None) -> "Form":
        """The form of all scenarios, or of a sample that has the probabilities `p`."""
        pool, objective = search.pool, search.objective
        chosen = np.ones(len(pool.p), dtype=bool) if p is None else p > 0
        joined = Joined.of(pool.run(Gather(chosen)), pool.outline.box)
        return cls(objective if p is None else replace(objective, p=p[chosen]), joined)

    def evaluation(self, z: Floats) -> Evaluation | None:
        """The decision and the feasible costs in a solver's point, if it meets the rows."""
        joined, base = self.joined, self.joined.program
        z = base.rounded(z[: joined.starts[-1]])
        if len(base.broken_rows(z)):
            return None
        x, *recourse = np.split(z, joined.starts[:-1])
        costs = joined.scenario_costs(z)
        return Evaluation(x, np.full(len(costs), -math.inf), costs, dict(enumerate(recourse)))

    def point(self, evaluation: Evaluation) -> Floats | None:
        """An evaluated decision as a point of the program, if its recourse is at hand."""
        objective, recourse = self._objective, dict(evaluation.recourse)
        count = len(objective.p)
        parts = [y for j in range(count) if (y := recourse.get(j)) is not None]
        if len(parts) < count:
            return None
        z = np.concatenate([evaluation.x, *parts])
        own = lift(objective.formula, self.joined.scenario_costs(z), objective.p)[count:]
        return np.concatenate([z, own])
