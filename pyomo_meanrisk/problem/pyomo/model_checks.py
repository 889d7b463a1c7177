"""Refuse one model, by name, where splitting it into scenarios would drop or misread a part."""

from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import identify_variables
from pyomo.core.kernel.base import ICategorizedObject
from pyomo.dae import DerivativeVar

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk.blocks import RiskBlockBase, Statement, statement_of

from .compiler import Row


def check_model(model: Any) -> None:
    """Refuse what is not a constructed, algebraic model of ``pyomo.environ``."""
    if isinstance(model, ICategorizedObject):
        raise InputError(
            "The model is a pyomo.kernel model, which cannot hold a risk block. Build it as a "
            "ConcreteModel of pyomo.environ."
        )
    if not isinstance(model, BlockData):
        raise InputError(f"Expected a Pyomo ConcreteModel, got {type(model).__name__}.")
    if not model.is_constructed():
        raise InputError("The model is abstract. Call create_instance() first.")
    derivative = next(model.component_objects(DerivativeVar, active=True), None)
    if derivative is not None:
        raise InputError(
            f"{derivative.name} is a derivative, and the model is not discretized. Apply "
            'TransformationFactory("dae.finite_difference") or "dae.collocation" first.'
        )


def risk_blocks(model: Any) -> list[RiskBlockBase]:
    """Return a model's active risk blocks."""
    return [
        block for block in model.block_data_objects(active=True) if isinstance(block, RiskBlockBase)
    ]


def checked_statements(model: Any) -> list[Statement]:
    """Return what each active risk block states, and refuse a block that the user has edited."""
    blocks = risk_blocks(model)
    if not blocks:
        raise InputError("The model must hold an active risk block, but holds none.")
    for block in blocks:
        edit = next(iter(statement_of(block).edits()), None)
        if edit is not None:
            raise InputError(
                f"{edit}, so {block.name} no longer states just its measure, and decomposition "
                "would drop that. Undo it, or give the whole model to a MILP solver."
            )
    return [statement_of(block) for block in blocks]


def check_variables_are_on_model(model: Any, rows: Iterable[Row], objective: Any) -> None:
    """Refuse a row or an objective with a variable that was deleted from the model or replaced.

    No row defines the variables of a replaced risk block, so a cap on them would hold nothing.
    """
    known = set(map(id, model.component_data_objects(pyo.Var)))
    in_objective = identify_variables(objective.expr, include_fixed=False)
    users: list[tuple[Any, Iterable[Any]]] = [(objective, in_objective)]
    users += [(row.component, row.variables) for row in rows]
    for component, variables in users:
        for variable in variables:
            if id(variable) not in known and not _is_on(model.model(), variable):
                raise InputError(
                    f"{component.name} uses {_describe(variable)}, which is not on the model. "
                    "That happens when a risk block or a variable is deleted or made anew, as by "
                    f"a notebook cell that runs again. State {component.name} again with the "
                    "model's present components, or delete it."
                )


def _is_on(root: Any, variable: Any) -> bool:
    """Return whether a variable is part of the model `root`."""
    return variable.parent_component() is not None and variable.model() is root


def _describe(variable: Any) -> str:
    """Return words for a variable in a message. A deleted one may have lost its name."""
    if variable.parent_component() is None:
        return "a variable"
    return f"the variable {variable.name}"
