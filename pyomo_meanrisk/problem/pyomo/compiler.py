"""Read linear Pyomo expressions and constraints into a `Program`, leaving the model as it is.

It takes two steps. Each constraint and each cost becomes a `Row` of variables and coefficients. An
`Assembler` then numbers the variables and lays the rows out as a sparse matrix.

Pyomo's own `LinearStandardFormCompiler` drops unused columns and raises an error on a constant
infeasible row, so rows are read with `generate_standard_repn`, after a shortcut for plain sums.

This code runs once for every coefficient of every scenario. That is why it looks types up in sets
in place of calling `isinstance`, and why its inner loops call few functions. Pyomo variables are
not hashable, so sets and dicts hold their ids.
"""

import math
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.expression import ExpressionData, ScalarExpression
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr import (
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    SumExpression,
)
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn
from scipy import sparse

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk.problem.matrix.program import FEASIBILITY, Program

#: The kinds of active component that a model may have. Any other may restrict the model.
_SUPPORTED_COMPONENTS = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)
_APPLY = 'Apply TransformationFactory("{}") to the model first.'
#: What the user can do about an unsupported component, by the name of its class.
_ADVICE = {
    "Disjunct": _APPLY.format("gdp.bigm"),
    "Disjunction": _APPLY.format("gdp.bigm"),
    "LogicalConstraint": _APPLY.format("core.logical_to_linear"),
    "PiecewiseLinearFunction": _APPLY.format("contrib.piecewise.incremental"),
    "SOSConstraint": 'State it with binaries: for a Piecewise, choose pw_repn="INC".',
}

# The types of expression node that the shortcut for plain sums knows.
_NUMBER_TYPES = {int, float, np.float64, np.int64}
_VARIABLE_TYPES = {VarData, ScalarVar}
_SUM_TYPES = {LinearExpression, SumExpression}
#: The types of node that are a multiple of their one argument, with that multiple.
_WRAPPER_FACTORS = {NegationExpression: -1, ExpressionData: 1, ScalarExpression: 1}

#: A linear expression: its variables, their coefficients, and a constant.
_Terms = tuple[Sequence[Any], Sequence[float], float]
#: The lower and the upper bound of a variable, which are None where it has none.
_Bounds = tuple[float | None, float | None]
#: The lower and the upper bound of a variable, and whether it is an integer.
_Domain = tuple[float, float, bool]


class Row(NamedTuple):
    """A constraint or an objective:  lower ≤ coefficients · variables + constant ≤ upper."""

    #: The Pyomo constraint, objective or expression that the row was read from.
    component: Any
    #: Distinct variables, none of which is fixed.
    variables: Sequence[Any]
    coefficients: Sequence[float]
    #: The constant term, which includes the terms of fixed variables.
    constant: float
    lower: float = -math.inf
    upper: float = math.inf


def linear_row(component: Any, expression: Any) -> Row:
    """Read `expression`, which `component` holds, as a row without limits."""
    variables, coefficients, constant = _linear_terms(component, expression)
    return Row(component, variables, coefficients, constant)


def constraint_row(constraint: Any) -> Row:
    """Read one constraint."""
    try:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    except ValueError as error:
        raise InputError(f"{constraint.name} has a bound that cannot be used: {error}") from None
    if lower is None:
        lower = -math.inf
    if upper is None:
        upper = math.inf
    variables, coefficients, constant = _linear_terms(constraint, body)
    if not variables and any(variable.value for variable in identify_variables(body)):
        # All variables are fixed. Values that were fixed from a solver's answer meet their rows
        # only to its tolerance, which must not make the problem infeasible.
        nearest_feasible = min(max(constant, lower), upper)
        if abs(nearest_feasible - constant) <= FEASIBILITY:
            constant = nearest_feasible
    return Row(constraint, variables, coefficients, constant, lower, upper)


def constraint_rows(model: Any, skip: Container[int] = ()) -> list[Row]:
    """Read every active constraint of `model`, apart from those whose id is in `skip`."""
    return [constraint_row(each) for each in active_constraints(model) if id(each) not in skip]


def active_constraints(model: Any) -> Iterator[Any]:
    """Yield the active constraints of `model`, and refuse whatever else may restrict it."""
    for block in model.block_data_objects(active=True):
        _refuse_unsupported_components(block)
        yield from block.component_data_objects(pyo.Constraint, active=True, descend_into=False)


def active_objective(model: Any) -> Any:
    """Return the model's active objective, and refuse a model that has none or several."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        names = ", ".join(objective.name for objective in objectives) or "none"
        raise InputError(f"The model must have exactly one active objective, but has: {names}.")
    return objectives[0]


def objective_sign(objective: Any) -> int:
    """Return 1 for an objective that is minimized, and −1 for one that is maximized."""
    return 1 if objective.sense == pyo.minimize else -1


def nonlinear(component: Any) -> InputError:
    """Return the error for a constraint or an objective that is not linear."""
    return InputError(
        f"{component.name} is nonlinear, and decomposition needs a linear model. "
        "Linearize it, or give a model with a risk block to a nonlinear solver."
    )


def _stated_bounds(variable: Any) -> _Bounds:
    return variable.bounds


class Assembler:
    """Lays rows of one model out as scenario programs, with the first stage in front.

    Second-stage columns keep the order of the model's `variables`, so that it does not depend on
    which coefficients happen to be zero. `bounds_of` reads the bounds of a variable.
    """

    def __init__(
        self,
        variables: Iterable[Any],
        first_stage: Sequence[Any],
        bounds_of: Callable[[Any], _Bounds] = _stated_bounds,
    ) -> None:
        self._bounds_of = bounds_of
        self._first_stage = first_stage
        self._first_stage_ids = {id(variable) for variable in first_stage}
        #: Each variable's position in the model, by its id.
        self._position = {id(variable): k for k, variable in enumerate(variables)}
        self._first_stage_domains = [_domain(variable, bounds_of) for variable in first_stage]
        #: The cache of `_recourse_domain`.
        self._domains: dict[tuple[int, int, int], _Domain] = {}

    def recourse(self, rows: Iterable[Row]) -> list[Any]:
        """Return the second-stage variables that `rows` use, in the order of the model."""
        used = {id(variable): variable for row in rows for variable in row.variables}
        ids = [key for key in used if key not in self._first_stage_ids]
        ids.sort(key=lambda key: self._position.get(key, math.inf))
        return [used[key] for key in ids]

    def program(
        self, cost: Row, rows: Sequence[Row], recourse: Sequence[Any], sign: int
    ) -> Program:
        """Return the program that minimizes `sign` times `cost`, subject to `rows`.

        Its columns are the first stage, followed by the variables `recourse`.
        """
        variables = [*self._first_stage, *recourse]
        column_of = {id(variable): k for k, variable in enumerate(variables)}
        objective = np.zeros(len(column_of))
        objective[[column_of[id(variable)] for variable in cost.variables]] = cost.coefficients

        domains = [*self._first_stage_domains, *map(self._recourse_domain, recourse)]
        # The copy makes each of the three arrays contiguous.
        lower, upper, is_integer = np.array(domains, dtype=float).reshape(-1, 3).T.copy()
        return Program(
            cost=sign * objective,
            matrix=_matrix(rows, column_of),
            row_lower=np.array([row.lower - row.constant for row in rows], dtype=float),
            row_upper=np.array([row.upper - row.constant for row in rows], dtype=float),
            lower=lower,
            upper=upper,
            integer=is_integer > 0,
            offset=sign * float(cost.constant),
        )

    def _recourse_domain(self, variable: Any) -> _Domain:
        """Return the domain of a variable that is not fixed.

        Most variables share the very objects that state their domain and bounds, so the answer is
        cached under the ids of those.
        """
        key = (id(variable._domain), id(variable._lb), id(variable._ub))
        domain = self._domains.get(key)
        if domain is None:
            domain = self._domains[key] = _domain(variable, self._bounds_of)
        return domain


def _linear_terms(component: Any, expression: Any) -> _Terms:
    """Read an expression, or refuse it under the name of the `component` that holds it."""
    terms = _read_plain_sum(expression)
    if terms is None:
        terms = _read_with_pyomo(component, expression)
    _, coefficients, constant = terms
    if not math.isfinite(constant + sum(coefficients)):
        raise InputError(f"{component.name} has a coefficient that is NaN or infinite.")
    return terms


def _read_plain_sum(expression: Any) -> _Terms | None:
    """Read a sum of numbers and of multiples of distinct free variables. Otherwise return None.

    Most rows are such sums, and Pyomo's general reader takes long over them.
    """
    variables = []
    coefficients = []
    constant = 0.0
    # The subexpressions that are still to be read, each with the factor in front of it.
    stack = [(1.0, expression)]
    while stack:
        factor, node = stack.pop()
        terms = node.args if type(node) in _SUM_TYPES else [node]
        for term in terms:
            kind = type(term)
            coefficient = factor
            if kind is MonomialTermExpression and type(term.args[0]) in _NUMBER_TYPES:
                number, term = term.args
                kind = type(term)
                coefficient = factor * number
            if kind in _VARIABLE_TYPES and coefficient and not term.fixed:
                variables.append(term)
                coefficients.append(coefficient)
            elif kind in _NUMBER_TYPES:
                constant += coefficient * term
            elif kind in _SUM_TYPES:
                stack.append((coefficient, term))
            elif kind in _WRAPPER_FACTORS:
                stack.append((_WRAPPER_FACTORS[kind] * coefficient, term.args[0]))
            else:
                return None
    if len(set(map(id, variables))) < len(variables):
        return None
    return variables, coefficients, constant


def _read_with_pyomo(component: Any, expression: Any) -> _Terms:
    """Read any linear expression, and refuse a nonlinear one."""
    try:
        repn = generate_standard_repn(expression, quadratic=False)
    except ValueError as error:
        raise InputError(f"{component.name} cannot be evaluated: {error}") from None
    if repn.nonlinear_expr is not None:
        raise nonlinear(component)
    return repn.linear_vars, repn.linear_coefs, repn.constant


def _matrix(rows: Sequence[Row], column_of: dict[int, int]) -> sparse.csr_array:
    """Return the coefficients of `rows` as a matrix, given each variable's column by its id."""
    entries = np.array([entry for row in rows for entry in row.coefficients], dtype=float)
    variables = chain.from_iterable(row.variables for row in rows)
    columns = np.array(list(map(column_of.get, map(id, variables))), dtype=np.int32)
    row_starts = np.cumsum([0, *(len(row.variables) for row in rows)], dtype=np.int32)
    matrix = sparse.csr_array((entries, columns, row_starts), shape=(len(rows), len(column_of)))
    matrix.sort_indices()
    return matrix


def _domain(variable: Any, bounds_of: Callable[[Any], _Bounds]) -> _Domain:
    """Return a variable's bounds and integrality. A fixed one has its value as both bounds."""
    if variable.fixed:
        if variable.value is None:
            raise InputError(f"{variable.name} is fixed but has no value.")
        return variable.value, variable.value, False
    is_integer = variable.is_integer()
    if not is_integer and not variable.is_continuous():
        raise InputError(
            f"{variable.name} must be continuous or integer, not in {variable.domain}."
        )
    lower, upper = bounds_of(variable)
    if lower is None:
        lower = -math.inf
    if upper is None:
        upper = math.inf
    return lower, upper, is_integer


def _refuse_unsupported_components(block: Any) -> None:
    """Refuse disjunctions, SOS sets and the like: they restrict the model, and would be dropped."""
    for ctype in block.collect_ctypes(active=True, descend_into=False):
        if issubclass(ctype, ActiveComponent) and ctype not in _SUPPORTED_COMPONENTS:
            component = next(block.component_objects(ctype, active=True, descend_into=False))
            advice = _ADVICE.get(ctype.__name__, "Transform the model first.")
            raise InputError(
                f"{component.name} is a {ctype.__name__}, and decomposition needs linear "
                f"constraints. {advice}"
            )
