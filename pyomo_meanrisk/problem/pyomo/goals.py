"""Read what one model asks of its risk blocks: a measure in the objective, limits in constraints.

A user combines a block's `objective`, `risk` and `mean` in ordinary Pyomo expressions, such as
``m.risk.mean + 0.3 * m.cvar.risk``. Decomposition drops the blocks' own variables and rows, so it
has to recognize each such expression as

    a · E f  +  Σ w_k · risk_k(f)  +  slopes · x  +  constant,

where f are the scenario costs and x is the first stage. To see `objective` and `risk` as units, a
stand-in variable takes the place of each before the expression is read.

Scenarios can be optimized one by one only if the result never falls when a scenario's cost rises.
An objective or a limit that could gain from wasting money is therefore refused.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import replace_expressions

from pyomo_meanrisk._common import Floats, InputError
from pyomo_meanrisk.blocks import Statement
from pyomo_meanrisk.measures import Expectation, Limit, Measure, Sum, mean_weight_of

from . import compiler
from .compiler import Row

#: Two coefficients cancel if they differ by this share, which is rounding.
_CANCELLATION_TOLERANCE = 1e-9


class Goal(NamedTuple):
    """The model's objective, as  factor · (the measure's objective + a first-stage cost)."""

    measure: Measure
    #: Turns the objective value and the duals of a solve into those of the model.
    factor: float
    #: The coefficients and the constant of the first-stage cost, to be minimized, if there is one.
    outside_cost: tuple[Floats, float] | None


class _Combination(NamedTuple):
    """An expression as  mean · E f + the weighted risks + slopes · x + constant,  for costs f."""

    #: The weight of the expected cost.
    mean: float
    #: Each risk's weight, and the measure whose risk it is.
    risks: list[tuple[float, Measure]]
    #: The coefficients of the first-stage variables.
    slopes: Floats
    constant: float
    #: If the costs enter only through one block's `objective`: that block, and the coefficient.
    only_objective: tuple[Statement, float] | None

    def as_measure(self, factor: float) -> Sum | None:
        """Return `factor` times the mean and the risks, or None if a higher cost can lower it."""
        parts = tuple((factor * weight, measure) for weight, measure in self.risks)
        if not all(weight > 0 for weight, _ in parts):
            return None
        mean_weight = factor * self.mean + 0.0  # Adding zero turns −0.0 into 0.0.
        try:
            return Sum(parts, mean_weight)
        except InputError:
            return None


class GoalReader:
    """Reads the objective and the constraints that use a model's risk blocks.

    `statements` describe the blocks, all of which are over the scenario costs `costs`.
    """

    def __init__(
        self, statements: Sequence[Statement], costs: Sequence[Row], first_stage: Sequence[Any]
    ) -> None:
        self._statements = statements
        self._costs = costs
        self._first_stage = first_stage
        #: 1 if the blocks hold costs, and −1 if they hold profits.
        self._sign = statements[0].sign
        #: The block of each of the blocks' own variables, by the variable's id.
        self._statement_of_variable = {
            id(variable): statement
            for statement in statements
            for variable, _ in statement.variables
        }
        #: The variable that stands in for each block's `objective` and `risk`, by the id of those.
        self._stand_ins: dict[int, Any] = {}
        for statement in statements:
            for name in ("objective", "risk"):
                expression = statement.block.component(name)
                if expression is not None:
                    self._stand_ins[id(expression)] = new_stand_in()

    def uses_a_block(self, row: Row) -> bool:
        """Return whether a row has one of the blocks' own variables."""
        return not self._statement_of_variable.keys().isdisjoint(map(id, row.variables))

    def goal(self, objective: Any, has_limits: bool) -> Goal:
        """Read the model's objective. Only a model that `has_limits` may leave the costs out."""
        subject = f"The objective {objective.name}"
        statement = self._statements[0]
        block = statement.block
        combination = self._read(subject, objective, objective.expr)
        if not (combination.mean or combination.risks or has_limits):
            raise InputError(f"{subject} does not use {block.objective.name}.")
        direction = 1 if objective.sense == pyo.minimize else -1
        measure: Measure | None = combination.as_measure(direction)
        if measure is None:
            raise InputError(
                f"{subject} has the wrong sense, or could gain from wasting money: {block.name} "
                f"holds a {statement.outcomes.local_name}, so its objective must be "
                f"{block.sense.name}d, and every risk must count against it."
            )

        # Where a plain measure says the same as the sum, the result reports that one.
        if combination.only_objective is not None:
            only_statement, factor = combination.only_objective
            measure = only_statement.measure
        elif combination.mean and not combination.risks:
            measure = Expectation()
            factor = self._sign * combination.mean
        else:
            factor = float(direction * self._sign)

        scale = self._sign / factor
        if not (combination.slopes.any() or combination.constant):
            return Goal(measure, factor, outside_cost=None)
        return Goal(measure, factor, (scale * combination.slopes, scale * combination.constant))

    def limit(self, constraint: Any) -> Limit:
        """Read a constraint that uses a block as a limit on a measure."""
        name = constraint.name
        lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
        combination = self._read(name, constraint, body)
        if combination.slopes.any():
            variable = self._first_stage[int(np.flatnonzero(combination.slopes)[0])]
            raise InputError(
                f"{name} has the variable {variable.name} beside a risk or a mean. To decompose, "
                "cap those by a number, or move the variable into the costs."
            )

        # Bring the constraint into the form  measure ≤ at_most.
        direction = 1 if lower is None else -1
        right_hand_side = upper if lower is None else lower
        is_one_sided = (lower is None) != (upper is None)
        measure = combination.as_measure(direction) if is_one_sided else None
        if measure is None:
            raise InputError(
                f"{name} could be met by wasting money in some scenario. To decompose, cap a risk "
                "or a mean cost only from above, and a mean profit only from below."
            )
        return self._plainest_limit(measure, direction * (right_hand_side - combination.constant))

    def _plainest_limit(self, measure: Sum, at_most: float) -> Limit:
        """Return the limit  measure ≤ at_most,  on the sum's only term if it has just one."""
        if measure.mean_weight and not measure.parts:
            mean = self._sign * at_most / measure.mean_weight
            if self._sign > 0:
                return Limit(Expectation(), at_most=mean)
            return Limit(Expectation(), at_least=mean)
        if len(measure.parts) == 1 and not measure.mean_weight:
            weight, only_measure = measure.parts[0]
            return Limit(only_measure, at_most=at_most / weight)
        return Limit(measure, at_most=at_most)

    def _read(self, subject: str, component: Any, expression: Any) -> _Combination:
        """Read the `expression` that `component` holds. Error messages begin with `subject`."""
        row = compiler.linear_row(component, replace_expressions(expression, self._stand_ins))
        # The coefficients by their variable's id. Each is removed once it is accounted for.
        terms = dict(zip(map(id, row.variables), row.coefficients, strict=True))

        mean = 0.0
        risks = []
        objectives_used = []
        uses_risk_or_mean = False
        for statement in self._statements:
            block = statement.block
            measure = statement.measure
            on_objective = self._pop_stand_in(terms, block.component("objective"))
            on_risk = self._pop_stand_in(terms, block.component("risk"))
            on_mean = terms.pop(id(block.mean), 0.0)
            mean += self._sign * (on_objective * mean_weight_of(measure) + on_mean)
            risk_weight = self._sign * on_objective * measure.weight + on_risk
            if risk_weight and measure.terms():
                risks.append((risk_weight, measure))
            if on_objective:
                objectives_used.append((statement, on_objective))
            if on_risk or on_mean:
                uses_risk_or_mean = True
        self._refuse_inner_variables(subject, row, terms)

        on_written_mean, constant = self._take_expected_cost(subject, row, terms)
        only_objective = None
        if len(objectives_used) == 1 and not uses_risk_or_mean and not on_written_mean:
            only_objective = objectives_used[0]
        return _Combination(
            mean=mean + self._sign * on_written_mean,
            risks=risks,
            slopes=np.array([terms.get(id(variable), 0.0) for variable in self._first_stage]),
            constant=constant,
            only_objective=only_objective,
        )

    def _pop_stand_in(self, terms: dict[int, float], expression: Any) -> float:
        """Remove a block's `expression` from `terms`, and return its coefficient there, or 0."""
        stand_in = self._stand_ins.get(id(expression))
        return terms.pop(id(stand_in), 0.0)

    def _refuse_inner_variables(self, subject: str, row: Row, terms: dict[int, float]) -> None:
        """Refuse a row whose remaining `terms` have a variable from inside a risk block."""
        for variable in row.variables:
            statement = self._statement_of_variable.get(id(variable))
            if statement is not None and id(variable) in terms:
                raise InputError(
                    f"{subject} uses {variable.name}, which links all scenarios. To decompose, use "
                    f"{statement.block.name} only through its objective, risk and mean."
                )

    def _take_expected_cost(
        self, subject: str, row: Row, terms: dict[int, float]
    ) -> tuple[float, float]:
        """Recognize an expected cost that the user has written out, and subtract it from `terms`.

        Returns the multiple of  Σ p_j f_j  that leaves no second-stage variable in `terms`, and the
        constant of `row` that is left.
        """
        first_stage_ids = set(map(id, self._first_stage))
        if first_stage_ids.issuperset(terms):
            return 0.0, row.constant

        statement = self._statements[0]
        variable_of = {id(variable): variable for variable in row.variables}
        expected: dict[int, float] = {}
        expected_constant = 0.0
        for probability, cost in zip(statement.probabilities().tolist(), self._costs, strict=True):
            expected_constant += probability * cost.constant
            for variable, coefficient in zip(cost.variables, cost.coefficients, strict=True):
                expected[id(variable)] = expected.get(id(variable), 0.0) + probability * coefficient
                variable_of[id(variable)] = variable

        # All ratios should be equal. With their median, an error names a variable that deviates.
        ratios = [
            terms.get(key, 0.0) / coefficient
            for key, coefficient in expected.items()
            if coefficient and key not in first_stage_ids
        ]
        multiple = float(np.quantile(ratios or [0.0], 0.5, method="lower"))
        for key in [*terms, *(expected.keys() - terms.keys())]:
            terms[key] = _subtract(terms.get(key, 0.0), multiple * expected.get(key, 0.0))
            if terms[key] and key not in first_stage_ids:
                raise InputError(
                    f"{subject} has the second-stage variable {variable_of[key].name} outside the "
                    f"risk block, and not as in the mean of {statement.outcomes.name}. Move the "
                    "term into that, or list the variable in first_stage."
                )
        return multiple, _subtract(row.constant, multiple * expected_constant)


def new_stand_in() -> Any:
    """Return a variable of no model, to take the place of one of a block's expressions."""
    stand_in = pyo.Var()
    stand_in.construct()
    return stand_in


def _subtract(value: float, part: float) -> float:
    """Return  value − part,  and exactly 0 if they differ only by rounding."""
    if math.isclose(value, part, rel_tol=_CANCELLATION_TOLERANCE):
        return 0.0
    return value - part
