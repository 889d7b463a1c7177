"""Scenarios from one Pyomo model with a risk block, found from its constraint structure."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.visitor import replace_expressions

from .._common import Floats, InputError, some_of
from ..blocks import RiskBlockBase
from . import compiler
from .compiler import Row
from .family import Family
from .labels import Labels, Names
from .partition import partition
from .source import Heading, Source
from .stock import Stock


class ModelSource(Source):
    """Splits a model when it is created; later changes to the model do not reach it."""

    def __init__(self, model: Any, first_stage: Any) -> None:
        if not model.is_constructed():
            raise InputError("The model is abstract. Call create_instance() first.")
        self.block = block = _risk_block(model)
        for edit in block._edits():
            raise InputError(
                f"{edit}, so {block.name} no longer states just its measure, and decomposition "
                "would drop that. Undo it, or give the whole model to a MILP solver."
            )
        self.measure, self._probabilities = block.measure, block._probabilities()
        self.first_stage = list({id(v): v for v in _variables(model, first_stage)}.values())
        self._heading = Heading(tuple(v.name for v in self.first_stage), block._sign)
        self.names = [str(key) for key in block.scenarios]
        if len(set(self.names)) < len(self.names):
            raise InputError(f"Two scenario keys of {block.name} print the same.")
        #: The model's objective is `factor` times the problem's.
        self.factor = self._read_objective(model)
        with PauseGC():
            self._split(model)

    def heading(self) -> Heading:
        return self._heading

    def families(self, indices: Sequence[int], check: Callable[[], None]) -> list[Family]:
        return self._stock.families(indices)

    def stated(self, indices: Sequence[int]) -> Floats:
        return self._probabilities[indices]

    def labels(self, index: int) -> Labels:
        return self._labels[index]

    def _split(self, model: Any) -> None:
        block, first_stage = self.block, self.first_stage
        #: Each scenario's cost or profit, as the block has it.
        self.costs = [compiler.linear_row(f, f.expr) for f in block._f.values()]
        rows = compiler.constraint_rows(model, skip={id(row) for row, _ in block._rows})
        self._refuse_block_variables([*self.costs, *rows])
        parts, self.doubt = partition(model, block, self.costs, rows, first_stage)
        assembler = compiler.Assembler(model.component_data_objects(pyo.Var), first_stage)
        #: Each scenario's second-stage variables, in the order of its columns.
        self.recourse: list[list[Any]] = []
        self._stock, self._labels, known = Stock(), [], dict[int, str]()
        for index, (cost, part) in enumerate(zip(self.costs, parts, strict=True)):
            self.recourse.append(recourse := assembler.recourse([cost, *part]))
            names = Names.of(recourse, known), Names.of((row.component for row in part), known)
            self._labels.append(Labels(self._heading.first_stage, *names, {}))
            program = assembler.program(cost, part, recourse, block._sign)
            self._stock.add(index, program, len(first_stage), tuple(n.kinds() for n in names))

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
        early = set(map(id, [*self.first_stage, stand_in]))
        if later := [v for v in row.variables if id(v) not in early]:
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

    def _refuse_block_variables(self, rows: Iterable[Row]) -> None:
        own = {id(variable) for variable, _ in self.block._variables}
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
