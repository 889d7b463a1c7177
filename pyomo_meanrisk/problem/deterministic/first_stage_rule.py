"""Find the first stage in the model of any scenario.

Each scenario has a model of its own, so a component that the user lists stands only for its name.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_meanrisk._common import InputError, ScenarioError
from pyomo_meanrisk.problem.matrix.labels import Names
from pyomo_meanrisk.problem.pyomo.compiler import active_objective, objective_sign
from pyomo_meanrisk.problem.pyomo.first_stage_argument import listed_variables
from pyomo_meanrisk.problem.source import FirstStageNames

from .failures import describe_failure

#: Pyomo's components and slices can be called too, but are no functions of a model.
_PYOMO_TYPES = (ComponentBase, IndexedComponent_slice)


class FirstStageRule:
    """The variables of one stage: names, components, or a function from a model to either.

    `argument` is what the user has given them as.
    """

    def __init__(self, first_stage: Any, argument: str = "first_stage") -> None:
        self.argument = argument
        is_function = callable(first_stage) and not isinstance(first_stage, _PYOMO_TYPES)
        self._function = first_stage if is_function else None
        self._names = [] if is_function else list(_names_in(first_stage, argument))

    def apply_to(self, model: Any) -> tuple[FirstStageNames, list[Any]]:
        """Return the names of a model's first-stage variables, and those variables."""
        sign = objective_sign(active_objective(model))
        variables = self.variables_in(model)
        if not variables:
            raise InputError(
                "first_stage gives no variable. List those that are decided before the scenario "
                "is known."
            )
        names = tuple(Names.of(variables, {}).printed())
        return FirstStageNames(names, sign), variables

    def variables_in(self, model: Any) -> list[Any]:
        """Return the single variables that the rule lists in a model."""
        return listed_variables(model, self._listed_in(model), self.argument)

    def _listed_in(self, model: Any) -> Any:
        """Return the names or components that the user lists for this model."""
        if self._function is None:
            return self._names
        try:
            listed = self._function(model)
            # A generator runs the user's code only when it is read.
            return list(listed) if isinstance(listed, Iterator) else listed
        except Exception as error:
            raise ScenarioError(f"{self.argument} failed: {describe_failure(error)}") from error


def _names_in(given: Any, argument: str) -> Iterator[str]:
    """Yield a name for each component in `given`, which is the argument or any part of it."""
    if isinstance(given, str):
        yield given
    elif isinstance(given, IndexedComponent_slice):
        yield str(pyo.ComponentUID(given))
    elif isinstance(given, ComponentBase):
        if given.is_reference() and given.parent_block() is None:
            yield from _names_in(list(given.values()), argument)
        else:
            yield given.name
    elif isinstance(given, Iterable):
        for item in given.values() if isinstance(given, Mapping) else given:
            yield from _names_in(item, argument)
    else:
        raise InputError(
            f"{argument} must list the stage's variables or their names, or be a function "
            f"that finds them in a model. Got {given!r}."
        )
