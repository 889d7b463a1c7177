"""Split one Pyomo model that holds risk blocks into its scenarios.

The user has written the extensive form, and names only the first-stage variables. A risk block
gives each scenario's cost and probability. From there the split takes four steps:

1. Read the costs, and all constraints but those with which the blocks state their measures.
2. Read the measure from the objective, and the limits from the constraints that use a block
   (`goals`).
3. Give every other constraint to the scenario whose cost reaches it through second-stage variables
   (`partition`).
4. Lay each scenario out as a program (`compiler`).

Whatever the split would drop or misread is refused with an error that names it.
"""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_meanrisk._common import MAX_SCENARIOS, InputError, some_of
from pyomo_meanrisk.blocks import Statement, decomposing
from pyomo_meanrisk.problem.matrix.labels import Names
from pyomo_meanrisk.problem.shared_rows import SharedRows, WithSharedRows
from pyomo_meanrisk.problem.source import FirstStageNames

from . import compiler
from .compiled_scenarios import CompiledScenarios
from .compiler import Row
from .first_stage_argument import listed_variables
from .goals import Goal, GoalReader
from .model_checks import check_model, check_variables_are_on_model, checked_statements
from .partition import Partition, partition

#: Two blocks have the same probabilities if those differ by this share, which is rounding.
_SAME_PROBABILITY_TOLERANCE = 1e-9


class SplitModel:
    """One model, split into scenarios.

    Besides the `source` to solve, it keeps the Pyomo components behind each row and column, so that
    a solution can be loaded back into the model.
    """

    #: The model's scenarios, with any rows that they share.
    source: WithSharedRows
    #: What the model's objective asks for.
    goal: Goal

    def __init__(self, model: Any, first_stage: Any) -> None:
        check_model(model)
        #: What each risk block states. All are over the same costs, so the first speaks for them.
        self.statements = checked_statements(model)
        statement = self.statements[0]
        #: The first-stage variables, in the order of the columns.
        self.first_stage_variables = listed_variables(model, first_stage)
        names = tuple(variable.name for variable in self.first_stage_variables)
        #: The scenarios without the shared rows.
        self.scenarios = CompiledScenarios(
            first_stage_names=FirstStageNames(names, statement.sign),
            names=_scenario_names(statement),
            probabilities=statement.probabilities(),
        )
        #: Each scenario's constraints, in the order of its rows.
        self.constraints: list[list[Any]] = []
        #: Each scenario's second-stage variables, in the order of its columns.
        self.recourse: list[list[Any]] = []

        with PauseGC(), decomposing(self.statements):
            #: Each scenario's cost or profit, as the blocks have it.
            self.costs = list(_cost_rows(statement).values())
            block_rows = {id(row) for each in self.statements for row, _ in each.rows}
            rows = compiler.constraint_rows(model, skip=block_rows)
            plain_rows = self._read_goal_and_limits(model, rows)
            parts = partition(
                model=model,
                block=statement.block,
                costs=self.costs,
                rows=plain_rows,
                first_stage=self.first_stage_variables,
            )
            self.scenarios.doubt = parts.doubt
            self._compile(model, parts)

    def _read_goal_and_limits(self, model: Any, rows: list[Row]) -> list[Row]:
        """Read the objective and the `rows` that use a risk block. Return the other rows."""
        objective = compiler.active_objective(model)
        check_variables_are_on_model(model, [*self.costs, *rows], objective)
        reader = GoalReader(self.statements, self.costs, self.first_stage_variables)
        _check_blocks_agree(self.statements, self.costs)

        limit_constraints = [row.component for row in rows if reader.uses_a_block(row)]
        self.scenarios.limits = tuple(map(reader.limit, limit_constraints))
        self.goal = reader.goal(objective, has_limits=bool(limit_constraints))
        self.scenarios.outside_cost = self.goal.outside_cost
        return [row for row in rows if not reader.uses_a_block(row)]

    def _compile(self, model: Any, parts: Partition) -> None:
        """Lay each scenario's rows out as a program, and the shared rows as one more."""
        all_variables = model.component_data_objects(pyo.Var)
        assembler = compiler.Assembler(all_variables, self.first_stage_variables)
        sign = self.statements[0].sign
        known_stems: dict[int, str] = {}
        for cost, rows in zip(self.costs, parts.scenario_rows, strict=True):
            recourse = assembler.recourse([cost, *rows])
            constraints = [row.component for row in rows]
            self.recourse.append(recourse)
            self.constraints.append(constraints)
            self.scenarios.add(
                program=assembler.program(cost, rows, recourse, sign),
                recourse=Names.of(recourse, known_stems),
                rows=Names.of(constraints, known_stems),
            )
        if not parts.shared_rows:
            self.source = WithSharedRows(self.scenarios, shared=None)
            return

        variables = assembler.recourse(parts.shared_rows)
        constraints = [row.component for row in parts.shared_rows]
        no_cost = Row(component=None, variables=[], coefficients=[], constant=0.0)
        names = self.scenarios.names
        shared = SharedRows(
            program=assembler.program(no_cost, parts.shared_rows, variables, sign),
            variables=Names.of(variables, known_stems),
            rows=Names.of(constraints, known_stems),
            row_scenarios=[None if j is None else names[j] for j in parts.shared_row_scenarios],
        )
        self.source = WithSharedRows(self.scenarios, shared)
        # One scenario, the host, holds the shared rows after its own.
        self.recourse[self.source.host] += variables
        self.constraints[self.source.host] += constraints


class ModelSource(WithSharedRows):
    """The scenarios of one model. It splits the model at once, and keeps only numbers and names."""

    def __init__(self, model: Any, first_stage: Any) -> None:
        split = SplitModel(model, first_stage)
        super().__init__(split.scenarios, split.source.shared)


def _scenario_names(statement: Statement) -> list[str]:
    """Return the scenario keys of a risk block as distinct strings."""
    block = statement.block
    if len(block.scenarios) > MAX_SCENARIOS:
        raise InputError(
            f"{block.name} has {len(block.scenarios):,} scenarios, more than the limit of "
            f"{MAX_SCENARIOS:,}. Build the model on a sample of them."
        )
    names = [str(key) for key in block.scenarios]
    if len(set(names)) < len(names):
        raise InputError(f"Two scenario keys of {block.name} print the same.")
    return names


def _cost_rows(statement: Statement) -> dict[Any, Row]:
    """Read a risk block's cost or profit in each scenario, by the scenario's key."""
    return {key: compiler.linear_row(cost, cost.expr) for key, cost in statement.outcomes.items()}


def _check_blocks_agree(statements: list[Statement], costs: list[Row]) -> None:
    """Refuse a risk block whose distribution is not that of the first's `costs`."""
    first, *others = statements
    first_costs = dict(zip(first.outcomes, costs, strict=True))
    for other in others:
        other_costs = _cost_rows(other)
        difference = _difference(first, first_costs, other, other_costs)
        if difference is not None:
            raise InputError(
                f"{first.block.name} and {other.block.name} have {difference}. Decomposition needs "
                "all risk blocks over the same costs: deactivate one, or give the whole model to a "
                "MILP solver."
            )


def _difference(
    first: Statement, first_costs: dict[Any, Row], other: Statement, other_costs: dict[Any, Row]
) -> str | None:
    """Return in words how the distributions of two risk blocks differ, or None if they agree."""
    if first_costs.keys() != other_costs.keys() or first.sign != other.sign:
        return "different scenarios, or a cost and a profit"
    unequal = [key for key in first_costs if not _are_equal(first_costs[key], other_costs[key])]
    if unequal:
        return f"different costs in scenario {some_of(unequal)}"
    probability_of = dict(zip(other_costs, other.probabilities(), strict=True))
    in_first_order = [probability_of[key] for key in first_costs]
    if np.allclose(in_first_order, first.probabilities(), rtol=_SAME_PROBABILITY_TOLERANCE, atol=0):
        return None
    return "different probabilities"


def _are_equal(one: Row, other: Row) -> bool:
    """Return whether two rows have the same terms and the same constant, up to rounding."""
    one_terms = dict(zip(map(id, one.variables), one.coefficients, strict=True))
    other_terms = dict(zip(map(id, other.variables), other.coefficients, strict=True))
    return (
        one_terms.keys() == other_terms.keys()
        and math.isclose(one.constant, other.constant)
        and all(math.isclose(one_terms[key], other_terms[key]) for key in one_terms)
    )
