"""How far a cost can be above a threshold: as the user says, or from the variables' bounds."""

import math
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr.visitor import identify_variables
from pyomo.repn import generate_standard_repn

from .._common import InputError, finite_number
from ..measures import Formula
from . import parameters
from .statement import Statement


def add_given(statement: Statement, given: Any) -> None:
    """Add ``big_m``, if the user has given one."""
    if given is None:
        return
    if not Formula.of(statement.measure.terms()).jumps:
        raise InputError(f"{statement.measure} is convex, so big_m= has no use. Leave it out.")
    _check(statement.block, parameters.number_of("big_m=", given))
    parameters.add_parameter(statement.block, "big_m", given, statement.units, _check)


def by_scenario(statement: Statement, target: Any) -> dict[Any, Any]:
    """Each scenario's M over a `target`, or over a threshold that is one of the costs."""
    block, sign, outcomes = statement.block, statement.sign, statement.outcomes
    if block.component("big_m") is not None:
        return dict.fromkeys(outcomes, parameters.stock_component(block, "big_m"))
    ceilings = {key: _highest(statement, f, sign) for key, f in outcomes.items()}
    if target is not None:
        return {key: ceiling - sign * target for key, ceiling in ceilings.items()}
    floors = [-_highest(statement, f, -sign) for f in outcomes.values()]
    lowest = min(floors, key=pyo.value)
    if any(map(parameters.changes, floors)):
        # Not every solver interface knows min or abs. This takes off what falls below today's.
        drops = [pyo.value(lowest) - floor for floor in floors]
        lowest = pyo.Expression(expr=pyo.value(lowest) - sum(d + (d**2) ** 0.5 for d in drops) / 2)
        block.add_component(f"_floor{len(statement.rows)}", lowest)
    return {key: ceiling - lowest for key, ceiling in ceilings.items()}


def _check(_block: Any, value: Any) -> bool:
    if finite_number("big_m", value) <= 0:
        raise InputError(f"big_m must be above 0, got {value}.")
    return True


def _highest(statement: Statement, outcome: Any, sign: int) -> Any:
    """The most that `sign` times an outcome can be. Of a linear one, it follows mutable Params."""
    # What is fixed today may be free at the next solve.
    loose = [v for v in identify_variables(outcome) if v.fixed and v.has_lb() and v.has_ub()]
    for variable in loose:
        variable.unfix()
    try:
        repn = generate_standard_repn(sign * outcome.expr, compute_values=False, quadratic=False)
        rest = 0 if repn.is_linear() else compute_bounds_on_expr(repn.nonlinear_expr)[1]
    finally:
        for variable in loose:
            variable.fix()
    if rest is None or math.isinf(rest):
        raise _asking(statement, f"{outcome.name} has no bound")
    has_variables = next(identify_variables(repn.constant), None) is not None
    total = rest + (pyo.value(repn.constant) if has_variables else repn.constant)
    for coefficient, variable in zip(repn.linear_coefs, repn.linear_vars, strict=True):
        side = "upper" if pyo.value(coefficient) > 0 else "lower"
        if not (variable.has_ub() if side == "upper" else variable.has_lb()):
            raise _asking(statement, f"{variable.name} in {outcome.name} has no {side} bound")
        total = total + coefficient * getattr(variable, side)
    if parameters.changes(total) and statement.units is None:
        return total
    return parameters.in_units("big_m", pyo.value(total), statement.units)


def _asking(statement: Statement, cause: str) -> InputError:
    distance = "a cost can be above" if statement.sign > 0 else "a profit can be below"
    return InputError(
        f"{statement.block.name} needs big_m=, the most that {distance} the target or the value "
        f"at risk. It cannot be derived, because {cause}."
    )
