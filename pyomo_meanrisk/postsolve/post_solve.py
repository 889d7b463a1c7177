"""A result's second-stage values and duals, which are worked out on request.

A search keeps few second-stage values and no duals, since most users never ask for them. A `Result`
therefore holds a `PostSolve`, which goes back to the scenarios after the run has ended.

A problem with integer variables has no duals of its own. As is usual, we give those of the LP that
is left when the integer variables of both stages are fixed at their optimal values (O'Neill,
Sotkiewicz, Hobbs, Rothkopf and Stewart 2005). That LP is solved once, in a run of its own.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk.measures import Formula, Limit, Measure, formula_of, limited
from pyomo_meanrisk.problem.derived import FixedIntegers
from pyomo_meanrisk.problem.source import Source
from pyomo_meanrisk.results.result import Result
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.subproblems.parallel.clock import Clock, Stopped
from pyomo_meanrisk.subproblems.recourse_values import SecondStageValues

from .duals import ProblemDuals
from .multipliers import multipliers_of
from .scenario_values import ScenarioValues


class LpRun(Protocol):
    """What the post-solve needs of the run in which it solves the LP for the duals."""

    clock: Clock

    def begin(self, formula: Formula) -> Search:
        """Load the scenarios, and return a new search that minimizes `formula`."""


#: A function that opens a run in this process alone, given its source and its time limit.
OpenRun = Callable[[Source, float | None], AbstractContextManager[LpRun]]


class PostSolve(ScenarioValues):
    """Gives the second-stage values and the duals that belong to a `result`.

    The `source` and the `limits` are those of the run that found the result. `second_stage` gives
    a scenario's values at the result's decision.
    """

    def __init__(
        self,
        source: Source,
        limits: Sequence[Limit],
        result: Result,
        second_stage: SecondStageValues,
        open_run: OpenRun,
    ) -> None:
        super().__init__(source, result.first_stage, second_stage)
        self._limits = limits
        self._open_run = open_run
        # The result is going to hold this object, so only its fields are kept here.
        self._measure = result.measure
        self._method = result.method
        self._problem_duals: ProblemDuals | None = None

    def duals(self, name: str) -> dict[str, float]:
        """Return the duals of the named scenario's rows, by row name."""
        index = self._index_by_name[name]
        problem_duals = self.problem_duals()
        duals = problem_duals.duals(index).tolist()
        by_row = dict(zip(self._source.labels(index).rows, duals, strict=True))
        source = self._source_with_shared_rows()
        if source is not None:
            by_row.update(source.shared_duals(index, problem_duals.duals(source.host)))
        return by_row

    def problem_duals(self, seconds: float | None = None) -> ProblemDuals:
        """Return the duals of the whole problem. The first call may take `seconds` to find them."""
        if self._problem_duals is None:
            self._problem_duals = self._solve_fixed_lp(seconds)
        return self._problem_duals

    def _solve_fixed_lp(self, seconds: float | None) -> ProblemDuals:
        """Solve the LP that is left when the integer variables are fixed, and return its duals."""
        measure = self._measure
        assert isinstance(measure, Measure)
        self._check_has_duals(measure)
        # The duals of an evaluation are those of its decision, so all of that stays fixed.
        is_fixed = np.full(len(self._x), self._method == "evaluate")
        lp = FixedIntegers(self._source, self._x, is_fixed, self.values)
        with self._open_run(lp, seconds) as run:
            try:
                search = run.begin(formula_of(measure))
                x = self._x / search.pool.units.first_stage
                multipliers = multipliers_of(search, x, decompose=self._method != "extensive")
            except Stopped:
                if run.clock.reason == "interrupted":
                    raise KeyboardInterrupt from None
                raise InputError("The time ran out before the duals were found.") from None
        if multipliers is None:
            raise InputError(
                "With its integer variables fixed the problem has no optimum that the solver can "
                "find, so there are no duals."
            )
        return ProblemDuals(search, multipliers, x)

    def _check_has_duals(self, measure: Measure) -> None:
        """Refuse a result of the hedging method, and a measure or limit that is not convex."""
        if self._method == "hedging":
            raise InputError(
                "The hedging method gives no duals. Get them from "
                "solve(problem, measure, start=result)."
            )
        _check_convex(measure, formula_of(measure))
        for limit in self._limits:
            _check_convex(limit, limited(limit))


def _check_convex(stated: Measure | Limit, formula: Formula) -> None:
    """Refuse a measure or limit whose `formula` has a jump: a chance or a quantile."""
    if formula.jumps:
        raise InputError(
            f"Duals need a convex measure and convex limits, and '{stated}' is not convex. "
            "CVaR and ExpectedExcess are its nearest kin that are."
        )
