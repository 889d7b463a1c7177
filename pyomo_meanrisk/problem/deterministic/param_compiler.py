"""Compile a model once, for all values of some of its Params.

The result is one program, in which the numbers that depend on those Params are placeholders, and a
`Calculation` that gives those numbers. A *place* is the position of a number in the vector into
which `flatten` lays a program out.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_mutable_parameters

from pyomo_meanrisk._common import InputError, Integers
from pyomo_meanrisk.problem.matrix.family import PARTS, starts_of
from pyomo_meanrisk.problem.pyomo import compiler
from pyomo_meanrisk.problem.pyomo.compiler import Row
from pyomo_meanrisk.problem.pyomo.scenario_reader import CompiledModel, fixed_recourse

from .calculation import Calculation, Number, Varying
from .symbolic import LinearForm, SymbolicReader

#: What the program has where a number varies. It is never used, and a matrix keeps its entry.
_PLACEHOLDER = 1.0


class Parametric(NamedTuple):
    """A model whose numbers at the `places` are the `numbers` of a `calculation`."""

    compiled: CompiledModel
    calculation: Calculation
    places: Integers
    numbers: list[Varying]


class _VaryingRow(NamedTuple):
    """A constraint with a varying Param:  lower ≤ the terms of `form` ≤ upper."""

    form: LinearForm
    lower: Number
    upper: Number


class ParamCompiler:
    """Compiles `model`, in which the k-th of the `params` is the k-th column of a table.

    An item of `params` is None if the model has no object for it.
    """

    def __init__(self, model: Any, params: list[Any]) -> None:
        self._model = model
        self._calculation = Calculation(len(params))
        self._varying = {
            id(param): Varying(k) for k, param in enumerate(params) if param is not None
        }
        self._reader = SymbolicReader(self._calculation, self._varying)
        #: The numbers that vary, each with its part and its position in that part.
        self._found: list[tuple[str, int, Varying]] = []

    def compile(self, first_stage: list[Any]) -> Parametric:
        """Return the model with the variables `first_stage` in its leading columns."""
        self._refuse_params_that_hold_params()
        objective = compiler.active_objective(self._model)
        sign = compiler.objective_sign(objective)
        cost_form = self._reader.read(objective, objective.expr)
        cost = _row(objective, cost_form, cost_form.constant)
        rows, varying_rows = self._read_constraints()

        all_variables = list(self._model.component_data_objects(pyo.Var))
        assembler = compiler.Assembler(all_variables, first_stage, self._known_bounds)
        recourse = assembler.recourse([cost, *rows])
        program = assembler.program(cost, rows, recourse, sign)

        variables = [*first_stage, *recourse]
        column_of = {id(variable): k for k, variable in enumerate(variables)}
        self._note_cost(cost_form, sign, column_of)
        self._note_bounds(variables)
        for i, row in varying_rows.items():
            self._note_row(i, row, program.matrix, column_of)

        starts = dict(zip(PARTS, starts_of(program).tolist(), strict=False))
        places = np.array([starts[part] + at for part, at, _ in self._found], dtype=int)
        constraints = [row.component for row in rows]
        fixed = fixed_recourse(all_variables, first_stage)
        compiled = CompiledModel(self._model, program, first_stage, recourse, constraints, fixed)
        numbers = [number for _, _, number in self._found]
        return Parametric(compiled, self._calculation, places, numbers)

    def _refuse_params_that_hold_params(self) -> None:
        """Refuse a Param whose value is a varying Param. No expression would show its use."""
        for param in self._model.component_objects(pyo.Param):
            for holder in param.sparse_values() if param.mutable else ():
                held = holder(exception=False)
                if isinstance(held, NumericValue) and self._has_varying_param(held):
                    raise InputError(
                        f"The value of the Param {holder.name} is {held}, which varies by "
                        f"scenario. Make {holder.name} an Expression."
                    )

    def _has_varying_param(self, expression: Any) -> bool:
        return any(id(param) in self._varying for param in identify_mutable_parameters(expression))

    def _read_constraints(self) -> tuple[list[Row], dict[int, _VaryingRow]]:
        """Return all rows with placeholders, and by position those that have a varying Param."""
        rows: list[Row] = []
        varying_rows = {}
        for constraint in compiler.active_constraints(self._model):
            if self._has_varying_param(constraint.expr):
                varying = varying_rows[len(rows)] = self._varying_row(constraint)
                rows.append(_row(constraint, varying.form, 0.0, varying.lower, varying.upper))
            else:
                rows.append(compiler.constraint_row(constraint))
        return rows, varying_rows

    def _varying_row(self, constraint: Any) -> _VaryingRow:
        """Read a constraint, and move the constant of its body to its limits."""
        try:
            lower, body, upper = constraint.to_bounded_expression()
        except ValueError as error:
            raise InputError(
                f"{constraint.name} has a bound that cannot be used: {error}"
            ) from None
        form = self._reader.read(constraint, body)

        def limit(bound: Any, default: float) -> Number:
            number = self._reader.read_bound(constraint, bound, default)
            if number == default:
                return default
            return self._calculation.subtract(number, form.constant)

        return _VaryingRow(form, limit(lower, -math.inf), limit(upper, math.inf))

    def _bounds(self, variable: Any) -> tuple[Number, Number]:
        """Return the bounds of a variable that is not fixed."""
        lower = self._reader.read_bound(variable, variable.lower, -math.inf)
        upper = self._reader.read_bound(variable, variable.upper, math.inf)
        return lower, upper

    def _known_bounds(self, variable: Any) -> tuple[float, float]:
        """Return the bounds of a variable, with a placeholder for one that varies."""
        lower, upper = self._bounds(variable)
        return _known(variable, lower), _known(variable, upper)

    def _note_cost(self, form: LinearForm, sign: int, column_of: dict[int, int]) -> None:
        """Note the varying numbers of the objective, which the program minimizes."""
        multiply = self._calculation.multiply
        self._note("offset", 0, multiply(float(sign), form.constant))
        for key, (_, coefficient) in form.terms.items():
            self._note("cost", column_of[key], multiply(float(sign), coefficient))

    def _note_bounds(self, variables: list[Any]) -> None:
        for column, variable in enumerate(variables):
            if not variable.fixed:
                lower, upper = self._bounds(variable)
                self._note("lower", column, lower)
                self._note("upper", column, upper)

    def _note_row(self, i: int, row: _VaryingRow, matrix: Any, column_of: dict[int, int]) -> None:
        self._note("row_lower", i, row.lower)
        self._note("row_upper", i, row.upper)
        start, end = matrix.indptr[i : i + 2].tolist()
        entry_of_column = {int(matrix.indices[k]): k for k in range(start, end)}
        for key, (_, coefficient) in row.form.terms.items():
            self._note("entries", entry_of_column[column_of[key]], coefficient)

    def _note(self, part: str, at: int, number: Number) -> None:
        """Note the number at a position in one of the `PARTS`, if it varies."""
        if isinstance(number, Varying):
            self._found.append((part, at, number))


def _row(
    component: Any,
    form: LinearForm,
    constant: Number,
    lower: Number = -math.inf,
    upper: Number = math.inf,
) -> Row:
    """Return the row with the terms of `form`, and with placeholders for the numbers that vary."""
    variables = [variable for variable, _ in form.terms.values()]
    coefficients = [_known(component, coefficient) for _, coefficient in form.terms.values()]
    known_constant = _known(component, constant)
    if not math.isfinite(known_constant + sum(coefficients)):
        raise InputError(f"{component.name} has a coefficient that is NaN or infinite.")
    limits = (_known(component, lower), _known(component, upper))
    return Row(component, variables, coefficients, known_constant, *limits)


def _known(component: Any, number: Number) -> float:
    """Return a number of a component, or the placeholder if it varies."""
    if isinstance(number, Varying):
        return _PLACEHOLDER
    if math.isnan(number):
        raise InputError(f"{component.name} has a number that is undefined, such as 1 / 0.")
    return number
