"""Scenarios that are values of the mutable Params of one model.

The model is compiled once. All scenarios are then one family, whose varying numbers are computed
from the table of values with a few array operations. No model is built or changed for a scenario.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_meanrisk._common import Floats, InputError, Integers, logger, some_of
from pyomo_meanrisk._launch import leads
from pyomo_meanrisk.problem.matrix.family import PARTS, Family, starts_of
from pyomo_meanrisk.problem.matrix.labels import Labels
from pyomo_meanrisk.problem.matrix.program import entry_rows
from pyomo_meanrisk.problem.pyomo.model_checks import check_model
from pyomo_meanrisk.problem.source import FirstStageNames, Source, as_array
from pyomo_meanrisk.problem.trees.paths import Path
from pyomo_meanrisk.problem.trees.tree import check_size_of_leaves

from .first_stage_rule import FirstStageRule
from .later_stages import LaterStages, path_of
from .param_compiler import ParamCompiler
from .param_table import ParamTable, component_of, read_param_table
from .scenario_data import ScenarioData, warn_of_identical_scenarios


class ParamSource(Source):
    """The scenarios of `model`. It keeps only numbers and names, and none of the model."""

    # Each scenario has the names of the whole model.
    has_separate_models = True

    def __init__(
        self,
        model: Any,
        scenarios: ScenarioData,
        first_stage: FirstStageRule,
        later_stages: LaterStages,
    ) -> None:
        check_model(model)
        self.names = scenarios.names
        self._probabilities = scenarios.probabilities
        self.stages = len(later_stages) + 2
        self._keys = scenarios.keys if later_stages else ()
        with PauseGC():
            self._first_stage_names, variables = first_stage.apply_to(model)
            self._later_variables = later_stages.variables_in(model, variables)
            table = read_param_table(model, scenarios)
            components: dict[int, dict[Any, Any]] = {}
            params = [component_of(entry, components) for entry in table.entries]
            parametric = ParamCompiler(model, params).compile(variables)
            record = parametric.compiled.record(self._first_stage_names, probability=math.nan)
        if later_stages:
            check_size_of_leaves(len(self.names), len(parametric.compiled.recourse))
        self.row_lists = record.row_lists
        self._labels = record.names.spelled().labels(self._first_stage_names.names)
        self._param_names = [entry.name for entry in table.entries]
        self._param_values = table.values
        #: The program of every scenario, but for its numbers at the `_places`.
        self._template = record.program
        self._places = parametric.places
        self._numbers = parametric.numbers
        self._calculation = parametric.calculation

        used_columns = self._calculation.columns_behind(self._numbers)
        _check_params_have_effect(table, used_columns)
        used_values = table.values[:, sorted(used_columns)]
        if (used_values == used_values[0]).all():
            warn_of_identical_scenarios(len(self.names), "They give the Params the same values.")

    def first_stage_names(self) -> FirstStageNames:
        return self._first_stage_names

    def families(self, indices: Sequence[int], check: Callable[[], None]) -> list[Family]:
        members = as_array(indices)
        if not len(members):
            return []
        values = self._calculation.evaluate(self._numbers, self._param_values[members])
        self._refuse_undefined(members, values)
        return [Family.of(self._template, members, self._places, values)]

    @property
    def probabilities(self) -> Floats:
        return self._probabilities  # They are known without building a scenario.

    def stated(self, indices: Sequence[int]) -> Floats:
        return self._probabilities[as_array(indices)]

    def labels(self, index: int) -> Labels:
        return self._labels

    def path(self, index: int) -> Path:
        return path_of(self._keys[index], self._later_variables)

    def parameters(self, index: int) -> dict[str, float]:
        return dict(zip(self._param_names, self._param_values[index].tolist(), strict=True))

    def _refuse_undefined(self, members: Integers, values: Floats) -> None:
        """Refuse a number that is NaN, or is infinite where that does not mean "no bound"."""
        is_faulty = ~np.isfinite(values)
        if not is_faulty.any():
            return
        starts = starts_of(self._template)
        part_numbers = np.searchsorted(starts, self._places, side="right") - 1
        parts = np.array(PARTS)[part_numbers]
        is_faulty &= ~(np.isneginf(values) & np.isin(parts, ("lower", "row_lower")))
        is_faulty &= ~(np.isposinf(values) & np.isin(parts, ("upper", "row_upper")))
        if not is_faulty.any():
            return
        row, k = np.argwhere(is_faulty)[0]
        holder = self._holder_of(str(parts[k]), int(self._places[k] - starts[part_numbers[k]]))
        columns = sorted(self._calculation.columns_behind([self._numbers[k]]))
        params = some_of(self._param_names[column] for column in columns)
        raise InputError(
            f"Scenario {self.names[members[row]]!r}: its values of {params} make a number of "
            f"{holder} infinite or undefined."
        )

    def _holder_of(self, part: str, at: int) -> str:
        """Return the name of the component that has the number at a position in a part."""
        if part in ("cost", "offset"):
            return "the objective"
        if part in ("lower", "upper"):
            return self._labels.column(at)
        row = entry_rows(self._template.matrix)[at] if part == "entries" else at
        return self._labels.rows[row]


def _check_params_have_effect(table: ParamTable, used_columns: set[int]) -> None:
    """Refuse a Param that changes no number of the model, and warn if only some entries do not."""
    used_params = {id(table.entries[column].param) for column in used_columns}
    unused = [entry for k, entry in enumerate(table.entries) if k not in used_columns]
    for entry in unused:
        if id(entry.param) not in used_params:
            raise InputError(
                f"Setting {entry.name} changes no number of the model: no active constraint, bound "
                "or objective depends on it. Its value may have been copied when the model was "
                "built. Give from_deterministic a function that builds the model from the data."
            )
    if unused and leads():
        names = some_of(entry.name for entry in unused)
        logger.warning("Setting %s changes no number of the model.", names)
