"""Read linear Pyomo expressions and constraints into a `Scenario`, leaving the model as it is."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.repn import generate_standard_repn
from scipy import sparse

from .._common import InputError
from .program import Program, Scenario

_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)


class Row(NamedTuple):
    """A constraint or an objective: lower ≤ coefficients · variables + constant ≤ upper."""

    component: Any
    variables: Sequence[Any]
    coefficients: Sequence[float]
    constant: float
    lower: float = -math.inf
    upper: float = math.inf


def linear_row(component: Any, expression: Any) -> Row:
    """Read `expression`, which `component` holds. Fixed variables count as constants."""
    try:
        repn = generate_standard_repn(expression, quadratic=False)
    except ValueError as error:
        raise InputError(f"{component.name} cannot be evaluated: {error}") from None
    if repn.nonlinear_expr is not None:
        raise InputError(
            f"{component.name} is nonlinear, and decomposition needs a linear model. "
            "Linearize it, or give a model with a risk block to a nonlinear solver."
        )
    if not all(map(math.isfinite, (repn.constant, *repn.linear_coefs))):
        raise InputError(f"{component.name} has a coefficient that is NaN or infinite.")
    return Row(component, repn.linear_vars, repn.linear_coefs, repn.constant)


def constraint_row(constraint: Any) -> Row:
    """Read one constraint."""
    try:
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    except ValueError as error:
        raise InputError(f"{constraint.name} has a bound that cannot be used: {error}") from None
    row = linear_row(constraint, body)
    return row._replace(lower=_or(lower, -math.inf), upper=_or(upper, math.inf))


def constraint_rows(model: Any, skip: Any = None) -> list[Row]:
    """Read every active constraint of `model`, apart from those of the block `skip`."""
    rows: list[Row] = []
    for block in model.block_data_objects(active=True):
        _refuse_other_components(block)
        if block is skip:
            continue
        constraints = block.component_data_objects(pyo.Constraint, True, descend_into=False)
        rows += map(constraint_row, constraints)
    return rows


def active_objective(model: Any) -> Any:
    """The model's one active objective."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        names = ", ".join(objective.name for objective in objectives) or "none"
        raise InputError(f"The model must have exactly one active objective, but has: {names}.")
    return objectives[0]


def recourse_variables(rows: Iterable[Row], first_stage: Sequence[Any]) -> list[Any]:
    """The other variables that `rows` use, in order of appearance."""
    first = {id(variable) for variable in first_stage}
    return list({id(v): v for row in rows for v in row.variables if id(v) not in first}.values())


def assemble(
    cost: Row, rows: Sequence[Row], first_stage: Sequence[Any], probability: float | None, sign: int
) -> Scenario:
    """Lay rows out as a scenario's matrix."""
    recourse = recourse_variables([cost, *rows], first_stage)
    variables = [*first_stage, *recourse]
    column = {id(variable): k for k, variable in enumerate(variables)}
    objective = np.zeros(len(variables))
    objective[[column[id(v)] for v in cost.variables]] = cost.coefficients
    matrix = sparse.csr_array(
        (
            np.array([a for row in rows for a in row.coefficients], dtype=float),
            np.array([column[id(v)] for row in rows for v in row.variables], dtype=np.int32),
            np.cumsum([0, *(len(row.variables) for row in rows)], dtype=np.int32),
        ),
        shape=(len(rows), len(variables)),
    )
    lower, upper, integer = np.array([_domain(v) for v in variables]).reshape(-1, 3).T.copy()
    program = Program(
        sign * objective,
        matrix,
        np.array([row.lower - row.constant for row in rows], dtype=float),
        np.array([row.upper - row.constant for row in rows], dtype=float),
        lower,
        upper,
        integer > 0,
        sign * float(cost.constant),
    )
    names = [tuple(variable.name for variable in stage) for stage in (first_stage, recourse)]
    return Scenario(program, names[0], names[1], probability, sign)


def _domain(variable: Any) -> tuple[float, float, bool]:
    if variable.fixed:
        if variable.value is None:
            raise InputError(f"{variable.name} is fixed but has no value.")
        return variable.value, variable.value, False
    integer = variable.is_integer()
    if not integer and not variable.is_continuous():
        raise InputError(
            f"{variable.name} must be continuous or integer, not in {variable.domain}."
        )
    lower, upper = variable.bounds
    return _or(lower, -math.inf), _or(upper, math.inf), integer


def _refuse_other_components(block: Any) -> None:
    """Disjunctions, SOS sets and logical constraints restrict the model, so none may be dropped."""
    for ctype in block.collect_ctypes(active=True, descend_into=False):
        if issubclass(ctype, ActiveComponent) and ctype not in _UNDERSTOOD:
            name = next(block.component_objects(ctype, True, descend_into=False)).name
            raise InputError(
                f"{name} is a {ctype.__name__}, and decomposition needs linear constraints. "
                "Transform the model first."
            )


def _or(bound: float | None, default: float) -> float:
    return default if bound is None else bound
