"""Put a solution on the user's model of one scenario, as a solver would have.

Variables are matched by name. If each scenario has a model of its own, the objective and the
constraints must then have the values that they have in the scenario. Otherwise it is the model of
another scenario, and it is put back as it was.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_meanrisk._common import Floats, InputError, nearest
from pyomo_meanrisk.problem.matrix.labels import Names, repeated
from pyomo_meanrisk.problem.matrix.program import FEASIBILITY, INTEGRALITY
from pyomo_meanrisk.problem.pyomo import compiler
from pyomo_meanrisk.problem.pyomo.model_checks import check_model
from pyomo_meanrisk.problem.source import Source

from .param_names import ParamFinder

#: Two sums of the same terms differ by less than this share of the terms' magnitudes.
_ROUNDING = 1e-9


def load_solution(
    model: Any, source: Source, index: int, values: Mapping[str, float], columns: Floats
) -> None:
    """Set a scenario's Params and the variables' `values`, which are by name, on `model`.

    `columns` has those values once more, in the order of the scenario's program.
    """
    check_model(model)
    try:
        with ExitStack() as undo:
            _set_params(model, source.parameters(index), undo)
            variables = _variables_by_name(model)
            _set_variables(variables, values, undo)
            if source.has_separate_models:
                unused = (variable for name, variable in variables.items() if name not in values)
                _set_unused_variables(unused, undo)
                _check_is_scenario(model, source, index, columns)
            undo.pop_all()
    except InputError as error:
        raise InputError(f"This is no model of scenario {source.names[index]!r}: {error}") from None


def _set_params(model: Any, values: Mapping[str, float], undo: ExitStack) -> None:
    """Set the Params that the model has. One that was built for the scenario may have none."""
    finder = ParamFinder(model)
    for name, value in values.items():
        try:
            param, key = finder.entry(name)
        except InputError:
            continue
        component = param[key]
        # Pyomo has no public way to take a Param's value away again.
        undo.callback(setattr, component, "_value", component._value)
        try:
            component.set_value(int(value) if value.is_integer() else value)
        except ValueError as error:
            raise InputError(" ".join(str(error).split())) from None


def _variables_by_name(model: Any) -> dict[str, Any]:
    """Return a model's variables. Among those that print alike, the fixed ones count last."""
    variables = sorted(model.component_data_objects(pyo.Var), key=lambda variable: variable.fixed)
    return dict(zip(Names.of(variables, {}), variables, strict=True))


def _set_variables(
    variables: Mapping[str, Any], values: Mapping[str, float], undo: ExitStack
) -> None:
    """Give the variables their values. A fixed one must have its value already."""
    for name, value in values.items():
        variable = variables.get(name)
        if variable is None:
            raise InputError(f"it has no variable {name}.{nearest(name, variables)}")
        if not variable.fixed:
            _set(variable, value, undo)
        elif variable.value is None or not _is_near(variable.value, value):
            raise InputError(f"{name} is fixed at {variable.value}, but its value is {value:g}.")


def _set_unused_variables(variables: Iterator[Any], undo: ExitStack) -> None:
    """Give a value to each variable that the scenario does not use, so that reports can read it.

    It is the one nearest to 0, so that nothing is left from a scenario that was loaded before.
    """
    for variable in variables:
        if not variable.fixed:
            lower, upper = _bounds(variable)
            if variable.is_integer():
                lower = np.ceil(lower)
                upper = np.floor(upper)
            _set(variable, float(min(max(0.0, lower), upper)), undo)


def _set(variable: Any, value: float, undo: ExitStack) -> None:
    undo.callback(variable.set_value, variable.value, skip_validation=True)
    variable.set_value(value, skip_validation=True)


def _check_is_scenario(model: Any, source: Source, index: int, columns: Floats) -> None:
    """Refuse a model whose objective, slacks or bounds are not the scenario's at the solution."""
    program = source.program(index)
    objective = compiler.active_objective(model)
    expected = source.first_stage_names().sign * (program.cost @ columns + program.offset)
    magnitude = np.abs(program.cost) @ np.abs(columns) + abs(program.offset)
    found = pyo.value(objective)
    if abs(found - expected) > _ROUNDING * magnitude:
        raise InputError(f"its objective would be {found:.10g}, and not {expected:.10g}.")

    activities = program.matrix @ columns
    slacks = np.minimum(activities - program.row_lower, program.row_upper - activities)
    magnitudes = abs(program.matrix) @ np.abs(columns) + np.abs(slacks)
    row_of = {name: i for i, name in enumerate(source.labels(index).rows)}
    for name, constraint in _constraints_by_name(model).items():
        i = row_of.get(name)
        if i is None or math.isinf(slacks[i]):
            continue
        if abs(constraint.slack() - slacks[i]) > _ROUNDING * magnitudes[i] + FEASIBILITY:
            raise InputError(f"its constraint {name} has other numbers.")

    for variable in model.component_data_objects(pyo.Var):
        if not variable.fixed:
            lower, upper = _bounds(variable)
            if not _is_near(variable.value, min(max(variable.value, lower), upper)):
                raise InputError(f"{variable.name} = {variable.value:g} is outside its bounds.")


def _constraints_by_name(model: Any) -> dict[str, Any]:
    """Return the active constraints whose names tell them apart in every build of the model."""
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    names = Names.of(constraints, {}).printed()
    alike = set(repeated(names))
    return {
        name: constraint
        for name, constraint in zip(names, constraints, strict=True)
        # A list's entries are numbered in the order in which they were added, which may vary.
        if name not in alike and not isinstance(constraint.parent_component(), pyo.ConstraintList)
    }


def _bounds(variable: Any) -> tuple[float, float]:
    lower, upper = variable.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _is_near(one: float, other: float) -> bool:
    """Return whether two values of a variable are the same to a solver."""
    return math.isclose(one, other, rel_tol=INTEGRALITY, abs_tol=INTEGRALITY)
