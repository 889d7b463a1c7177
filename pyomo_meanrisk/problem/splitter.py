"""Scenarios from one Pyomo model with risk blocks, found from its constraint structure."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from .._common import Floats, InputError, some_of
from ..blocks import RiskBlockBase, Statement, statement_of
from . import compiler
from .compiler import Row
from .family import Family
from .goals import GoalReader
from .labels import Labels, Names
from .partition import partition
from .source import Heading, Source
from .stock import Stock


class ModelSource(Source):
    """Splits a model when it is created; later changes to the model do not reach it."""

    def __init__(self, model: Any, first_stage: Any) -> None:
        if not model.is_constructed():
            raise InputError("The model is abstract. Call create_instance() first.")
        #: The risk blocks. All are over the same costs, and the first one speaks for them.
        self.statements = _statements(model)
        first = self.statements[0]
        self._probabilities = first.probabilities()
        self.first_stage = list({id(v): v for v in _variables(model, first_stage)}.values())
        self._heading = Heading(tuple(v.name for v in self.first_stage), first.sign)
        self.names = [str(key) for key in first.block.scenarios]
        if len(set(self.names)) < len(self.names):
            raise InputError(f"Two scenario keys of {first.block.name} print the same.")
        with PauseGC():
            #: Each scenario's cost or profit, as the blocks have it.
            self.costs = [compiler.linear_row(f, f.expr) for f in first.outcomes.values()]
            reader = GoalReader(self.statements, self.costs, self.first_stage)
            for other in self.statements:
                _check_alike(first, other, self.costs, reader)
            own = {id(row) for statement in self.statements for row, _ in statement.rows}
            rows = compiler.constraint_rows(model, skip=own)
            #: The constraints that cap a risk or a mean.
            self.caps = [row.component for row in rows if reader.uses_a_block(row)]
            self.limits = tuple(map(reader.limit, self.caps))
            self.goal = reader.goal(compiler.active_objective(model), bool(self.limits))
            self.outside_cost, caps = self.goal.outside_cost, set(map(id, self.caps))
            self._split(model, [row for row in rows if id(row.component) not in caps])

    def heading(self) -> Heading:
        return self._heading

    def families(self, indices: Sequence[int], check: Callable[[], None]) -> list[Family]:
        return self._stock.families(indices)

    def stated(self, indices: Sequence[int]) -> Floats:
        return self._probabilities[indices]

    def labels(self, index: int) -> Labels:
        return self._labels[index]

    def _split(self, model: Any, rows: list[Row]) -> None:
        first, first_stage = self.statements[0], self.first_stage
        parts, self.doubt = partition(model, first.block, self.costs, rows, first_stage)
        #: Each scenario's constraints, in the order of its rows.
        self.constraints = [[row.component for row in part] for part in parts]
        assembler = compiler.Assembler(model.component_data_objects(pyo.Var), first_stage)
        #: Each scenario's second-stage variables, in the order of its columns.
        self.recourse: list[list[Any]] = []
        self._stock, self._labels, known = Stock(), [], dict[int, str]()
        for index, (cost, part) in enumerate(zip(self.costs, parts, strict=True)):
            self.recourse.append(recourse := assembler.recourse([cost, *part]))
            names = Names.of(recourse, known), Names.of(self.constraints[index], known)
            self._labels.append(Labels(self._heading.first_stage, *names, {}))
            program = assembler.program(cost, part, recourse, first.sign)
            self._stock.add(index, program, len(first_stage), self._labels[-1].kinds())


def _statements(model: Any) -> list[Statement]:
    blocks = [b for b in model.block_data_objects(active=True) if isinstance(b, RiskBlockBase)]
    if not blocks:
        raise InputError("The model must hold an active risk block, but holds none.")
    for block in blocks:
        for edit in statement_of(block).edits():
            raise InputError(
                f"{edit}, so {block.name} no longer states just its measure, and decomposition "
                "would drop that. Undo it, or give the whole model to a MILP solver."
            )
    return list(map(statement_of, blocks))


def _check_alike(first: Statement, other: Statement, costs: list[Row], reader: GoalReader) -> None:
    """Refuse a block whose distribution is not that of the `first`, which has these `costs`."""
    theirs = (
        {key: compiler.linear_row(f, f.expr) for key, f in other.outcomes.items()}
        if other is not first
        else dict(zip(first.outcomes, costs, strict=True))
    )
    for row in filter(reader.uses_a_block, theirs.values()):
        raise InputError(
            f"{row.component.name} holds another risk block's variables, so the measure is nested. "
            "Only two stages can be decomposed: give the whole model to a MILP solver."
        )
    if other is first:
        return
    ours = dict(zip(first.outcomes, costs, strict=True))
    if ours.keys() != theirs.keys() or first.sign != other.sign:
        fault = "different scenarios, or a cost and a profit"
    elif odd := [key for key in ours if not _is_same(ours[key], theirs[key])]:
        fault = f"different costs in scenario {some_of(odd)}"
    else:
        p = dict(zip(theirs, other.probabilities(), strict=True))
        if np.allclose([p[key] for key in ours], first.probabilities(), rtol=1e-9, atol=0):
            return
        fault = "different probabilities"
    raise InputError(
        f"{first.block.name} and {other.block.name} have {fault}. Decomposition needs all risk "
        "blocks over the same costs: deactivate one, or give the whole model to a MILP solver."
    )


def _is_same(one: Row, other: Row) -> bool:
    ours, theirs = (
        {0: row.constant, **dict(zip(map(id, row.variables), row.coefficients, strict=True))}
        for row in (one, other)
    )
    return ours.keys() == theirs.keys() and all(math.isclose(ours[k], theirs[k]) for k in ours)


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
