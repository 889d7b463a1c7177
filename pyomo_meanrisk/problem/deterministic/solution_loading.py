"""Put a solution on the user's model of one scenario, as a solver would have.

Variables are matched by name. If each scenario has a model of its own, the objective, the
constraints and the bounds must then have the scenario's values. Otherwise it is the model of
another scenario, and it is put back as it was.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Set
from contextlib import ExitStack
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_meanrisk._common import Floats, InputError, nearest
from pyomo_meanrisk.problem.matrix.labels import Labels, Names
from pyomo_meanrisk.problem.matrix.program import FEASIBILITY, INTEGRALITY, Program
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
                _check_is_scenario(model, variables, source, index, columns)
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


def _check_is_scenario(
    model: Any, variables: Mapping[str, Any], source: Source, index: int, columns: Floats
) -> None:
    """Refuse a model that does not have the numbers of the scenario `index`."""
    program = source.program(index)
    labels = source.labels(index)
    _check_objective(model, program, source.first_stage_names().sign, columns)
    row_keys = _keys(labels.rows, source.row_lists)
    _check_constraints(model, program, row_keys, source.row_lists, columns)
    _check_bounds(variables, program, labels)


def _check_objective(model: Any, program: Program, sign: int, columns: Floats) -> None:
    """Refuse a model whose objective is not that of a scenario's `program` at the solution."""
    expected = sign * (program.cost @ columns + program.offset)
    magnitude = np.abs(program.cost) @ np.abs(columns) + abs(program.offset)
    found = pyo.value(compiler.active_objective(model))
    if abs(found - expected) > _ROUNDING * magnitude:
        raise InputError(f"its objective would be {found:.10g}, and not {expected:.10g}.")


def _check_constraints(
    model: Any, program: Program, row_keys: list[str], row_lists: Set[str], columns: Floats
) -> None:
    """Refuse a model whose constraints have other slacks than the rows of `program`.

    Rows with the same key are compared in the order of their slacks. The model may have further
    constraints, if the solution meets them.
    """
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    found = defaultdict(list)
    for key, constraint in zip(
        _keys(Names.of(constraints, {}), row_lists), constraints, strict=True
    ):
        found[key].append(min(constraint.lslack(), constraint.uslack()))

    activities = program.matrix @ columns
    slacks = np.minimum(activities - program.row_lower, program.row_upper - activities)
    magnitudes = abs(program.matrix) @ np.abs(columns) + np.where(np.isinf(slacks), 0, abs(slacks))
    expected = defaultdict(list)
    tolerances: dict[str, float] = defaultdict(float)
    for key, slack, magnitude in zip(row_keys, slacks.tolist(), magnitudes.tolist(), strict=True):
        expected[key].append(slack)
        tolerances[key] = max(tolerances[key], _ROUNDING * magnitude + FEASIBILITY)

    for key, own_slacks in expected.items():
        model_slacks = found.pop(key, [])
        if len(model_slacks) != len(own_slacks):
            raise InputError(f"its constraint {key} is missing, or has another number of rows.")
        for one, other in zip(sorted(model_slacks), sorted(own_slacks), strict=True):
            if not math.isclose(one, other, rel_tol=0, abs_tol=tolerances[key]):
                raise InputError(f"its constraint {key} has other numbers.")
    for key, model_slacks in found.items():
        if min(model_slacks) < -FEASIBILITY:
            raise InputError(f"it has a further constraint {key}, which the solution breaks.")


def _keys(names: Any, row_lists: Set[str]) -> list[str]:
    """Return the names of rows. A ConstraintList's all have its own, as their order may vary."""
    pairs = zip(names.stems, names.printed(), strict=True)
    return [stem if stem in row_lists else name for stem, name in pairs]


def _check_bounds(variables: Mapping[str, Any], program: Program, labels: Labels) -> None:
    """Refuse a model whose free variables have other bounds than the columns of `program`."""
    names = [*labels.first_stage, *labels.recourse]
    for name, lower, upper in zip(names, program.lower, program.upper, strict=True):
        variable = variables[name]
        if variable.fixed or lower == upper == variable.value:
            continue
        model_lower, model_upper = _bounds(variable)
        if not _is_near(model_lower, lower) or not _is_near(model_upper, upper):
            raise InputError(f"its variable {name} has other bounds.")


def _bounds(variable: Any) -> tuple[float, float]:
    lower, upper = variable.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _is_near(one: float, other: float) -> bool:
    """Return whether two values of a variable are the same to a solver."""
    return math.isclose(one, other, rel_tol=INTEGRALITY, abs_tol=INTEGRALITY)
