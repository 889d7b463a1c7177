"""Scenarios that a function builds, one deterministic model from each scenario's data.

Frameworks often loop over Python sets, so a model's variables and constraints may come in another
order in each process. Every scenario is therefore put into the order of the first. It then does not
matter which process has built it, and scenarios of one shape share their solver's work.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from pyomo_meanrisk._common import Floats, InputError, ScenarioError, logger
from pyomo_meanrisk._launch import under_mpi
from pyomo_meanrisk.problem.matrix.fingerprints import are_alike
from pyomo_meanrisk.problem.matrix.first_stage import FirstStage
from pyomo_meanrisk.problem.matrix.labels import Names
from pyomo_meanrisk.problem.pyomo.model_checks import check_model
from pyomo_meanrisk.problem.pyomo.scenario_reader import (
    ScenarioNames,
    ScenarioRecord,
    compile_model,
)
from pyomo_meanrisk.problem.pyomo.separate_models import SeparateModels
from pyomo_meanrisk.problem.source import never_stop
from pyomo_meanrisk.problem.trees.paths import Path, PathNode

from .failures import describe_failure
from .first_stage_rule import FirstStageRule
from .later_stages import LaterStages, path_of
from .parallel_build import BuildSettings, NotReproduced, ParallelBuild
from .progress_bar import progress_bar
from .scenario_data import ScenarioData, copied, warn_of_identical_scenarios


@dataclass(frozen=True)
class _Compile:
    """Builds and compiles one scenario. Worker processes get a copy of this object."""

    #: Returns a deterministic model, given a scenario's data.
    model_function: Callable[[Any], Any]
    first_stage: FirstStageRule
    later_stages: LaterStages

    def __call__(self, name: str, data: Any) -> ScenarioRecord:
        # A model is a great many objects, which the garbage collector would visit again and again.
        with PauseGC():
            try:
                return self._record(self._model(data))
            except (InputError, ScenarioError) as error:
                raise type(error)(f"Scenario {name!r}: {error}") from error.__cause__

    def _model(self, data: Any) -> Any:
        """Return the model for a copy of `data`, so that the user's own stays as it is."""
        own_data = copied(data)
        try:
            model = self.model_function(own_data)
        except InputError:
            raise
        except Exception as error:
            cause = describe_failure(error, own_data)
            raise ScenarioError(f"building its model failed: {cause}") from error
        if not isinstance(model, BlockData):
            raise InputError(
                f"the function must return a Pyomo ConcreteModel, got {type(model).__name__}."
            )
        check_model(model)
        return model

    def _record(self, model: Any) -> ScenarioRecord:
        """Return the numbers and names of a model, without any of its objects."""
        first_stage_names, variables = self.first_stage.apply_to(model)
        # The keys of the nodes are left to the process that has the scenarios' keys.
        path = tuple(
            PathNode(None, names) for names in self.later_stages.variables_in(model, variables)
        )
        record = compile_model(model, variables).record(first_stage_names, math.nan, path)
        return record._replace(names=record.names.spelled())


class BuiltSource(SeparateModels):
    """Calls ``model_function(data)`` once per scenario, and stores the model's numbers."""

    def __init__(
        self,
        model_function: Callable[[Any], Any],
        scenarios: ScenarioData,
        first_stage: FirstStageRule,
        later_stages: LaterStages,
        settings: BuildSettings,
    ) -> None:
        super().__init__(scenarios.names)
        self._probabilities = scenarios.probabilities
        self._settings = settings
        self.stages = len(later_stages) + 2
        self._keys = scenarios.keys if later_stages else ()
        #: These two are None in a copy, which has all scenarios built.
        self._compile: _Compile | None = _Compile(model_function, first_stage, later_stages)
        self._data_of: Callable[[int], Any] | None = scenarios.item
        #: The names of the first scenario that was built, whose order the others take.
        self._reference: ScenarioNames | None = None

    def __getstate__(self) -> dict[str, Any]:
        self.families(range(len(self.names)), never_stop)
        return vars(self) | {"_compile": None, "_data_of": None}

    @property
    def probabilities(self) -> Floats:
        return self._probabilities  # They are known without building a scenario.

    def stated(self, indices: Sequence[int]) -> Floats:
        return self._probabilities[indices]

    def path(self, index: int) -> Path:
        variables = [node.variables for node in super().path(index)]
        return path_of(self._keys[index], variables)

    def set_survey(self, first_stage: FirstStage, probabilities: Floats) -> None:
        if self.survey is None and self._are_all_identical(first_stage):
            cause = "Does the model use the data that differs between them?"
            warn_of_identical_scenarios(len(self.names), cause)
        super().set_survey(first_stage, probabilities)

    def _are_all_identical(self, first_stage: FirstStage) -> bool:
        """Return whether all scenarios have the same numbers, on this rank and on any others."""
        if first_stage.fingerprints:
            fingerprints = first_stage.fingerprints.values()
            return are_alike(min(fingerprints), max(fingerprints))
        return self._is_built and self._builder.are_all_equal()

    def _build(self, index: int) -> ScenarioRecord:
        compile_scenario, data_of = self._recipe()
        return self._in_common_order(index, compile_scenario(self.names[index], data_of(index)))

    def _build_and_store(self, indices: list[int], check: Callable[[], None]) -> None:
        # MPI's ranks have the cores already.
        processes = 1 if under_mpi() else self._settings.processes
        try:
            self._build_in_processes(indices, check, processes)
        except NotReproduced as error:
            logger.warning(
                "The model of scenario %r has other numbers when another process builds it, so "
                "all scenarios are built again in this one. To use all cores, let the model depend "
                "on the scenario's data alone: no shared random stream, and no changed global.",
                self.names[indices[error.position]],
            )
            for index in indices:
                self._builder.discard(index)
            self._build_in_processes(indices, check, processes=1)

    def _build_in_processes(
        self, indices: list[int], check: Callable[[], None], processes: int | None
    ) -> None:
        """Build and store the scenarios `indices` in so many `processes`, or on all cores."""
        compile_scenario, data_of = self._recipe()

        names = self.names

        def compile_at(position: int) -> ScenarioRecord:
            index = indices[position]
            return compile_scenario(names[index], data_of(index))

        def are_equal(position: int, one: ScenarioRecord, other: ScenarioRecord) -> bool:
            one = self._in_common_order(indices[position], one)
            other = self._in_common_order(indices[position], other)
            return are_alike(one.fingerprint(), other.fingerprint())

        build = ParallelBuild(
            compile_at,
            count=len(indices),
            processes=processes,
            are_equal=are_equal,
            users_function=compile_scenario.model_function,
        )
        with closing(build), progress_bar(len(indices), self._settings.shows_progress) as bar:
            for position, record in enumerate(build.results(check)):
                index = indices[position]
                self._store(index, self._in_common_order(index, record))
                bar.update()

    def _recipe(self) -> tuple[_Compile, Callable[[int], Any]]:
        """Return the function that compiles a scenario, and the one that gives its data."""
        if self._compile is None or self._data_of is None:
            raise InputError(
                "A copy of a problem cannot build scenarios, and this rank has their first stage "
                "in another order than the first rank. Make the problem anew on every rank."
            )
        return self._compile, self._data_of

    def _in_common_order(self, index: int, record: ScenarioRecord) -> ScenarioRecord:
        """Return a scenario with its columns and rows in the order of the first one."""
        try:
            first_stage = self._common_first_stage(record.first_stage)
        except InputError as error:
            raise InputError(f"Scenario {self.names[index]!r}: {error}") from None
        if self._reference is None:
            self._reference = record.names
        own = record.names
        reference = self._reference
        is_in_order = own.recourse == reference.recourse and own.rows == reference.rows
        if is_in_order and record.first_stage == first_stage:
            return record

        column_of = {name: k for k, name in enumerate(record.first_stage.names)}
        columns = [column_of[name] for name in first_stage.names]
        recourse = _order_like(own.recourse, reference.recourse)
        columns += [len(column_of) + k for k in recourse]
        rows = _order_like(own.rows, reference.rows)
        return record._replace(
            program=record.program.reordered(columns, rows),
            first_stage=first_stage,
            names=own._replace(recourse=own.recourse.select(recourse), rows=own.rows.select(rows)),
        )


def _order_like(names: Names, reference: Names) -> list[int]:
    """Return the positions of `names` in the order of `reference`. Any others follow, by name."""
    rank_of = {name: k for k, name in enumerate(reference.printed())}
    keys = [(rank_of.get(name, len(reference)), name) for name in names.printed()]
    return sorted(range(len(keys)), key=keys.__getitem__)
