"""Choose the source for each of the three forms that a deterministic model can have."""

from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk.problem.source import Source

from .abstract_models import Instantiate, with_rows_as_data
from .built_source import BuiltSource
from .first_stage_rule import FirstStageRule
from .later_stages import LaterStages
from .parallel_build import BuildSettings
from .param_source import ParamSource
from .scenario_data import ScenarioData


def deterministic_source(
    model: Any,
    scenarios: ScenarioData,
    first_stage: Any,
    settings: BuildSettings,
    later_stages: Any = None,
) -> Source:
    """Return the scenarios of a function, an ``AbstractModel`` or a ``ConcreteModel``.

    Those of the first two are built only when they are needed.
    """
    rule = FirstStageRule(first_stage)
    later = LaterStages(later_stages)
    later.check_keys(scenarios.keys)
    if isinstance(model, BlockData):
        if model.is_constructed():
            return ParamSource(model, scenarios, rule, later)
        data = with_rows_as_data(scenarios, model)
        return BuiltSource(Instantiate(model), data, rule, later, settings)
    if not callable(model) or hasattr(model, "ctype"):
        raise InputError(
            "model must be a function that builds a Pyomo model, an AbstractModel or a "
            f"ConcreteModel of pyomo.environ. Got {type(model).__name__}."
        )
    return BuiltSource(model, scenarios, rule, later, settings)
