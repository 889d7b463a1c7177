"""The values of a result's later stages, scenario by scenario and under the user's names."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from pyomo_meanrisk._common import Floats, InputError
from pyomo_meanrisk.problem.deterministic.solution_loading import load_solution
from pyomo_meanrisk.problem.shared_rows import WithSharedRows
from pyomo_meanrisk.problem.source import Source
from pyomo_meanrisk.problem.trees.plan import Plan


class ScenarioValues:
    """Gives the values that go with a `first_stage`.

    `second_stage` returns those of a scenario's later columns, given its index in the `source`.
    """

    def __init__(
        self,
        source: Source,
        first_stage: dict[str, float],
        second_stage: Callable[[int], Floats | None],
    ) -> None:
        self._source = source
        self._first_stage = first_stage
        self._x = np.array(list(first_stage.values()))
        self._second_stage = second_stage

    def recourse(self, name: str) -> dict[str, float]:
        """Return, by name, each variable of a scenario that is not first stage for mpi-sppy.

        Those are the second stage, the supplementary first stage, and the fixed variables.
        """
        index = self._index_by_name[name]
        return self._by_variable(index, self.values(index))

    def load_into(self, model: Any, name: str) -> None:
        """Set both stages of the named scenario on the user's model of it."""
        index = self._index_by_name[name]
        values = self.values(index)
        by_variable = self._first_stage | self._by_variable(index, values)
        load_solution(model, self._source, index, by_variable, np.append(self._x, values))

    def _by_variable(self, index: int, values: Floats) -> dict[str, float]:
        """Return what `recourse` does, given the `values` of a scenario's second-stage columns."""
        labels = self._source.labels(index)
        by_variable = dict(zip(labels.recourse, values.tolist(), strict=True))
        for variable in self._source.first_stage_names().supplementary:
            by_variable[variable] = self._first_stage[variable]
        source = self._source_with_shared_rows()
        if source is not None:
            by_variable.update(source.shared_values(self.values(source.host)))
        by_variable.update(labels.fixed)
        return by_variable

    def values(self, index: int) -> Floats:
        """Return the values of the second-stage columns of the scenario with this index."""
        values = self._second_stage(index)
        if values is None:
            name = self._source.names[index]
            raise InputError(f"Scenario {name!r} has no optimal recourse at this decision.")
        return values

    def _source_with_shared_rows(self) -> WithSharedRows | None:
        """Return the source if one of its scenarios, the host, holds rows for them all."""
        if isinstance(self._source, WithSharedRows) and self._source.shared is not None:
            return self._source
        return None

    @cached_property
    def _index_by_name(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self._source.names)}


class PlanValues(ScenarioValues):
    """Gives each scenario's whole path in the `plan` for a source's tree. There are no duals."""

    def __init__(self, source: Source, first_stage: dict[str, float], plan: Plan) -> None:
        super().__init__(source, first_stage, self._after_the_root)
        self.plan = plan

    def duals(self, name: str) -> NoReturn:
        """Refuse to give the duals of a scenario."""
        self.problem_duals()

    def problem_duals(self, seconds: float | None = None) -> NoReturn:
        """Refuse to give the duals of the problem."""
        raise InputError(
            "Duals and risk-adjusted probabilities are given only for two stages, and this problem "
            f"has {self._source.stages}."
        )

    def _after_the_root(self, index: int) -> Floats:
        assert self._source.tree is not None
        return self.plan.of_scenario(self._source.tree, index)[len(self._x) :]
