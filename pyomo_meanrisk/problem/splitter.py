"""Scenarios from one Pyomo model with a risk block, found from its constraint structure."""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.visitor import replace_expressions

from .._common import InputError, some_of
from ..blocks import RiskBlockBase
from . import compiler
from .compiler import Row
from .program import Scenario
from .source import Source


class ModelSource(Source):
    """Splits a model when it is created; later changes to the model do not reach it."""

    def __init__(self, model: Any, first_stage: Any) -> None:
        if not model.is_constructed():
            raise InputError("The model is abstract. Call create_instance() first.")
        self.block = _risk_block(model)
        self.first_stage = list({id(v): v for v in _variables(model, first_stage)}.values())
        keys, sign = list(self.block.scenarios), self.block._sign
        self.names = [str(key) for key in keys]
        if len(set(self.names)) < len(keys):
            raise InputError(f"Two scenario keys of {self.block.name} print the same.")
        #: The model's objective is `factor` times the problem's.
        self.factor = self._read_objective(model)

        #: Each scenario's cost or profit, as the block has it.
        self.costs = costs = [compiler.linear_row(f, f.expr) for f in self.block._f.values()]
        rows = compiler.constraint_rows(model, skip=self.block) + self._rows_added_to_block()
        self._refuse_block_variables([*costs, *rows])
        parts = _partition(keys, costs, rows, self.first_stage)
        #: Each scenario's second-stage variables, in the order of its columns.
        self.recourse = [
            compiler.recourse_variables([cost, *part], self.first_stage)
            for cost, part in zip(costs, parts, strict=True)
        ]
        self._scenarios = [
            compiler.assemble(cost, part, self.first_stage, self.block.probability[key], sign)
            for key, cost, part in zip(keys, costs, parts, strict=True)
        ]

    def scenario(self, index: int) -> Scenario:
        return self._scenarios[index]

    def _read_objective(self, model: Any) -> float:
        """Read  factor · block.objective + a first-stage cost, and return the factor."""
        block, stand_in = self.block, pyo.Var()
        stand_in.construct()
        objective = compiler.active_objective(model)
        expression = replace_expressions(objective.expr, {id(block.objective): stand_in})
        row = compiler.linear_row(objective, expression)
        self._refuse_block_variables([row])
        terms = {id(v): a for v, a in zip(row.variables, row.coefficients, strict=True)}
        factor = terms.pop(id(stand_in), 0.0)
        if not factor:
            raise InputError(f"The objective {objective.name} does not use {block.objective.name}.")
        if (factor > 0) != (objective.sense == block.sense):
            raise InputError(
                f"The objective {objective.name} has the wrong sense: {block.name} holds a "
                f"{block._f.local_name}, so its objective must be {block.sense.name}d."
            )
        if later := compiler.recourse_variables([row], [*self.first_stage, stand_in]):
            raise InputError(
                f"The objective {objective.name} has the second-stage variable {later[0].name} "
                f"outside the risk block. Move the term into {block._f.name}, or list the "
                "variable in first_stage."
            )
        if terms or row.constant:
            scale = block._sign / factor
            coefficients = np.array([terms.get(id(v), 0.0) for v in self.first_stage])
            self.outside_cost = scale * coefficients, scale * row.constant
        return factor

    def _rows_added_to_block(self) -> list[Row]:
        """Constraints that the user hung on the block itself: they are no part of the measure."""
        own = ("mean_definition", "v_covers_")
        return [
            compiler.constraint_row(constraint)
            for constraint in self.block.component_data_objects(
                pyo.Constraint, True, descend_into=False
            )
            if not constraint.parent_component().local_name.startswith(own)
        ]

    def _refuse_block_variables(self, rows: Iterable[Row]) -> None:
        own = {id(v) for v in self.block.component_data_objects(pyo.Var)}
        for row in rows:
            for variable in row.variables:
                if id(variable) in own:
                    raise InputError(
                        f"{row.component.name} uses {variable.name}, which links all scenarios. "
                        f"To decompose, use the block only through {self.block.objective.name} "
                        "in the objective."
                    )


def _risk_block(model: Any) -> RiskBlockBase:
    blocks = [b for b in model.block_data_objects(active=True) if isinstance(b, RiskBlockBase)]
    if len(blocks) != 1:
        found = some_of(block.name for block in blocks) or "none"
        raise InputError(f"The model must hold exactly one active risk block, but holds {found}.")
    return blocks[0]


def _variables(model: Any, given: Any) -> Iterable[Any]:
    """Flatten ``first_stage=``: variables, slices, blocks, names, and lists of those."""
    if isinstance(given, str):
        if (found := model.find_component(given)) is None:
            raise InputError(f"first_stage names {given!r}, which is not in the model.")
        given = found
    if isinstance(given, IndexedComponent_slice):
        given = list(given)
    if not isinstance(given, ComponentBase):
        if not isinstance(given, Iterable):
            raise InputError(f"first_stage must list the first-stage variables, got {given!r}.")
        for item in given.values() if isinstance(given, Mapping) else given:
            yield from _variables(model, item)
    elif given.ctype not in (pyo.Var, pyo.Block):
        raise InputError(
            f"first_stage must list variables, but {given.name} is a {given.ctype.__name__}."
        )
    elif given.model() is not model.model():
        raise InputError(f"first_stage lists {given.name}, which belongs to another model.")
    else:
        for item in given.values() if given.is_indexed() else [given]:
            yield from [item] if given.ctype is pyo.Var else item.component_data_objects(pyo.Var)


def _partition(
    keys: Sequence[Any], costs: list[Row], rows: list[Row], first_stage: Sequence[Any]
) -> list[list[Row]]:
    """Give each scenario the first-stage rows, and the rows that its cost reaches."""
    graph = _Graph([*costs, *rows], first_stage, keys)
    graph.spread({j: j for j in range(len(costs))})
    shared = []
    position = {key: j for j, key in enumerate(keys)}
    for k, row in enumerate(rows, len(costs)):
        if not graph.recourse[k]:
            shared.append(row)
        elif k not in graph.owner:
            # No cost depends on these rows. They only restrict the first stage, and any scenario
            # can do that; the one in their index is where a user will look for their variables.
            graph.spread({k: _scenario_in_index(row.component, position)})
    parts = [list(shared) for _ in costs]
    for k, row in enumerate(rows, len(costs)):
        if k in graph.owner:
            parts[graph.owner[k]].append(row)
    return parts


def _scenario_in_index(component: Any, position: dict[Any, int]) -> int:
    while component is not None:
        index = component.index()
        for part in (index, *(index if isinstance(index, tuple) else ())):
            if part in position:
                return position[part]
        component = component.parent_block()
    return 0


class _Graph:
    """Rows, joined where they share a second-stage variable."""

    def __init__(self, rows: list[Row], first_stage: Sequence[Any], keys: Sequence[Any]) -> None:
        first = {id(variable) for variable in first_stage}
        self.rows, self.keys = rows, keys
        self.recourse = [[v for v in row.variables if id(v) not in first] for row in rows]
        self.users = defaultdict(list)
        for k, variables in enumerate(self.recourse):
            for variable in variables:
                self.users[id(variable)].append(k)
        self.owner: dict[int, int] = {}
        self.reached_by: dict[int, tuple[Any, int]] = {}

    def spread(self, seeds: dict[int, int]) -> None:
        """Search outward from all seeds at once, so that a link shows as its shortest chain."""
        self.owner.update(seeds)
        queue = deque(seeds)
        while queue:
            k = queue.popleft()
            for variable in self.recourse[k]:
                for other in self.users.pop(id(variable), ()):
                    if other not in self.owner:
                        self.owner[other], self.reached_by[other] = self.owner[k], (variable, k)
                        queue.append(other)
                    elif self.owner[other] != self.owner[k]:
                        raise self._link(k, variable, other)

    def _link(self, one: int, variable: Any, other: int) -> InputError:
        chain = [*reversed(self._trail(one)), variable.name, *self._trail(other)]
        names = [self.keys[self.owner[k]] for k in (one, other)]
        return InputError(
            f"Scenarios {names[0]!r} and {names[1]!r} are linked through {' - '.join(chain)}. "
            "Remove the constraint that joins them, or list the variable that they share in "
            "first_stage."
        )

    def _trail(self, k: int) -> list[str]:
        """The rows and variables from row `k` back to its scenario's cost."""
        names = [self.rows[k].component.name]
        while k in self.reached_by:
            variable, k = self.reached_by[k]
            names += [variable.name, self.rows[k].component.name]
        return names
