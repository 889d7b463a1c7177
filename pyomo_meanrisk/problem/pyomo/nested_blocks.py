"""Split one Pyomo model whose risk blocks are nested into the paths of its scenario tree.

The blocks give the tree and its measure (`block_tree`). The variables and rows are given to its
nodes (`node_assignment`). Each path is then laid out as a program, like the model of one scenario.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from pyomo_meanrisk._common import Floats, InputError
from pyomo_meanrisk.blocks import decomposing, implied_values
from pyomo_meanrisk.measures import figures_of
from pyomo_meanrisk.problem.matrix.labels import Names
from pyomo_meanrisk.problem.source import FirstStageNames
from pyomo_meanrisk.problem.trees.paths import PathNode

from . import compiler
from .block_tree import BlockNode, BlockTree
from .compiled_scenarios import CompiledScenarios
from .compiler import Row
from .first_stage_argument import listed_variables
from .goals import Goal
from .model_checks import check_model, check_variables_are_on_model, checked_statements, risk_blocks
from .node_assignment import Assignment, assign


def has_nested_blocks(model: Any) -> bool:
    """Return whether the cost of one of a model's risk blocks uses another."""
    check_model(model)
    if len(risk_blocks(model)) < 2:
        return False
    statements = checked_statements(model)
    inner = {id(variable) for statement in statements for variable, _ in statement.variables}
    costs = (cost for statement in statements for cost in statement.outcomes.values())
    with decomposing(statements):
        rows = (compiler.linear_row(cost, cost.expr) for cost in costs)
        return any(not inner.isdisjoint(map(id, row.variables)) for row in rows)


class NestedModel:
    """One model with nested blocks, as a `source` of a tree and as the `goal` of its objective."""

    def __init__(self, model: Any, first_stage: Any) -> None:
        statements = checked_statements(model)
        listed = listed_variables(model, first_stage)
        with PauseGC(), decomposing(statements):
            objective = compiler.active_objective(model)
            self._tree = BlockTree(statements, objective)
            root = self._tree.nodes[0]
            self.goal = Goal(self._tree.measure(), factor=root.discount, outside_cost=None)

            block_rows = {id(row) for each in statements for row, _ in each.rows}
            rows = compiler.constraint_rows(model, skip=block_rows)
            costs = [node.cost for node in self._tree.nodes]
            check_variables_are_on_model(model, [*costs, *rows], objective)
            for row in rows:
                self._tree.refuse_limit(row)

            used = (variable for row in (*costs, *rows) for variable in row.variables)
            order = {
                id(each): each for each in (*listed, *model.component_data_objects(pyo.Var), *used)
            }
            assignment = assign(self._tree.nodes, rows, listed, list(order.values()))
            #: The root's variables: those that are listed, and then any that its rows add.
            self.first_stage_variables = assignment.variables[root]
            #: Each scenario's later variables, in the order of its columns.
            self._recourse: list[list[Any]] = []
            self.source = self._compile(assignment, listed_count=len(listed))
        self.source.build_all()

    def solution(
        self, x: Sequence[float], later: Callable[[int], Floats]
    ) -> list[tuple[Any, float]]:
        """Return every variable with its value, given those of the root and of each scenario."""
        pairs = list(zip(self.first_stage_variables, x, strict=True))
        for index, variables in enumerate(self._recourse):
            pairs += zip(variables, later(index).tolist(), strict=True)
        by_id = {id(variable): (variable, value) for variable, value in pairs}

        values = list(by_id.values())
        outcome_of: dict[BlockNode, float] = {}
        for node in reversed(self._tree.nodes):
            terms = zip(node.cost.variables, node.cost.coefficients, strict=True)
            outcome_of[node] = node.cost.constant + sum(c * by_id[id(each)][1] for each, c in terms)
            if (statement := node.statement) is not None:
                outcomes = np.array([outcome_of[child] for child in node.children])
                values += implied_values(statement, outcomes)
                p = statement.probabilities()
                _, _, objective = figures_of(statement.measure, outcomes, p, statement.sign)
                outcome_of[node] += node.discount * objective
        return values

    def _compile(self, assignment: Assignment, listed_count: int) -> CompiledScenarios:
        """Lay each path out as a program."""
        leaves = self._tree.leaves()
        names = [str(leaf.keys) for leaf in leaves]
        if len(set(names)) < len(names):
            raise InputError("Two scenario keys of one of the nested blocks print the same.")
        root_names = tuple(variable.name for variable in self.first_stage_variables)
        source = CompiledScenarios(
            FirstStageNames(root_names, self._tree.sign, supplementary=root_names[listed_count:]),
            names,
            probabilities=np.array([leaf.probability for leaf in leaves]),
        )
        assembler = compiler.Assembler((), self.first_stage_variables)
        known_stems: dict[int, str] = {}
        for leaf in leaves:
            path = leaf.path()
            recourse = [variable for node in path[1:] for variable in assignment.variables[node]]
            rows = [row for node in path for row in assignment.rows[node]]
            recourse_names = Names.of(recourse, known_stems)
            spelled = iter(recourse_names)
            inner_nodes = tuple(
                PathNode(
                    node.keys, tuple(sorted(next(spelled) for _ in assignment.variables[node]))
                )
                for node in path[1:-1]
            )
            self._recourse.append(recourse)
            source.add(
                program=assembler.program(_whole_cost(path), rows, recourse, self._tree.sign),
                recourse=recourse_names,
                rows=Names.of([row.component for row in rows], known_stems),
                path=inner_nodes,
                rows_by_node=tuple(len(assignment.rows[node]) for node in path),
            )
        return source


def _whole_cost(path: list[BlockNode]) -> Row:
    """Return the discounted sum of the costs on a path, in the units of the root's block."""
    variables = {}
    coefficients: defaultdict[int, float] = defaultdict(float)
    constant = 0.0
    factor = 1 / path[0].discount
    for node in path:
        for variable, coefficient in zip(node.cost.variables, node.cost.coefficients, strict=True):
            variables[id(variable)] = variable
            coefficients[id(variable)] += factor * coefficient
        constant += factor * node.cost.constant
        factor *= node.discount
    return Row(
        path[-1].cost.component, list(variables.values()), list(coefficients.values()), constant
    )
