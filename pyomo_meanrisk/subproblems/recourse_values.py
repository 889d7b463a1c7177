"""Give the second-stage values of any scenario at the final decision, after a run has ended.

A run need not keep the recourse of every scenario, and under MPI a rank holds only some scenarios.
Values that are not at hand are computed on request, by solving that one scenario again. This takes
no communication, so a rank can ask for values without the other ranks taking part.
"""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.source import Subset
from pyomo_meanrisk.subproblems.parallel.clock import Clock
from pyomo_meanrisk.subproblems.solvers.choice import solver_named
from pyomo_meanrisk.subproblems.solvers.highs_instance import on_a_new_thread
from pyomo_meanrisk.subproblems.solvers.request import Request
from pyomo_meanrisk.subproblems.tasks.evaluate import evaluate_scenario

from .executor import Executor
from .loading import load
from .local_scenarios import LocalScenarios
from .precautions import Precautions
from .rank_context import RankContext
from .task import Task


class SecondStageValues:
    """A function from one of the user's scenarios to its second-stage values at a decision.

    `x` is the decision, in the user's units. `kept` has the scaled second-stage values that the run
    has kept, by the position of the distinct scenario. The others are computed with `solver`. The
    object stays usable after the executor is closed.
    """

    def __init__(
        self,
        executor: Executor,
        x: Floats,
        kept: Mapping[int, Floats | None],
        solver: str,
        solver_options: Mapping[str, Any] | None,
    ) -> None:
        self._source = executor.source
        self._x = x
        self._kept = kept
        self._solver_name = solver
        self._solver_options = solver_options
        #: The scenarios of this rank, or None if the run ended before they were loaded.
        self._local: LocalScenarios | None = None
        self._precautions = Precautions()
        if executor.context.is_loaded:
            self._local = executor.context.local
            self._precautions = self._local.precautions

    def __call__(self, index: int) -> Floats | None:
        """Return a scenario's values in the user's units, or None if it has no optimal recourse."""
        if self._local is not None and self._local.merged[index] >= 0:
            local = self._local
            j = int(local.merged[index])
            values = self._kept.get(local.start + j)
        else:
            local = self._load_alone(index)
            j = 0
            values = None

        if values is None:
            values = self._solve(local, j)
        if values is None:
            return None
        return local.recourse_to_user(j, values)

    def _load_alone(self, index: int) -> LocalScenarios:
        """Load a scenario that this rank does not hold, as a problem with only that scenario."""
        alone = Subset(self._source, [index], np.ones(1))
        with Executor(alone, Clock(), workers=1) as executor:
            load(executor, self._precautions)
            return executor.context.local

    def _solve(self, local: LocalScenarios, j: int) -> Floats | None:
        """Solve scenario `j` at the decision, without a time limit, and return scaled values."""
        with closing(solver_named(self._solver_name, Clock(), self._solver_options)) as solver:
            program = local.program(j)
            scaled_x = self._x / local.units.first_stage

            def solve() -> Floats | None:
                _bound, _cost, values = evaluate_scenario(solver, program, scaled_x, Request())
                return values

            if solver.threaded:
                return on_a_new_thread(solve)
            return solve()


@dataclass(frozen=True)
class AllRecourse(Task[list[Floats | None], list[Floats] | None]):
    """Give the values of all the user's scenarios while the run is open, or None if one has none.

    The fields and the values are those of `SecondStageValues`.
    """

    x: Floats
    kept: Mapping[int, Floats | None]

    def run(self, context: RankContext) -> list[Floats | None]:
        local = context.local
        scaled_x = self.x / local.units.first_stage

        def values_of(j: int) -> Floats | None:
            values = self.kept.get(local.start + j)
            if values is None:
                _, _, values = evaluate_scenario(
                    context.solver, local.program(j), scaled_x, Request()
                )
            return None if values is None else local.recourse_to_user(j, values)

        return context.map(values_of, [int(local.merged[index]) for index in context.indices])

    def join(self, parts: list[list[Floats | None]]) -> list[Floats] | None:
        found = [values for part in parts for values in part if values is not None]
        return found if len(found) == sum(map(len, parts)) else None
