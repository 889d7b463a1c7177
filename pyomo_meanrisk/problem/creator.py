"""Scenarios from a ``scenario_creator`` in mpi-sppy's convention."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from .._common import InputError, ScenarioError, finite_number, some_of
from . import compiler
from .program import Scenario
from .source import Source


class CreatorSource(Source):
    """Calls the creator once a scenario, and keeps the matrices in place of the model."""

    def __init__(
        self, creator: Callable[..., Any], names: Iterable[Any], options: dict[str, Any]
    ) -> None:
        if isinstance(names, str) or not isinstance(names, Iterable):
            raise InputError(f"The scenario names must be a list, got {names!r}.")
        self._creator, self._keys, self._options = creator, list(names), options
        self.names = [str(key) for key in self._keys]
        if not self.names:
            raise InputError("There are no scenario names: a problem needs at least one scenario.")
        if twice := [name for name, count in Counter(self.names).items() if count > 1]:
            raise InputError(f"The scenario name {some_of(twice)} is listed more than once.")
        self._compiled: dict[int, Scenario] = {}
        self._labels: dict[tuple[str, ...], tuple[str, ...]] = {}

    def scenario(self, index: int) -> Scenario:
        if index not in self._compiled:
            self._compile(index, self._create(index))
        return self._compiled[index]

    def model(self, index: int) -> tuple[Any, list[Any]]:
        model = self._create(index)
        if index not in self._compiled:
            self._compile(index, model)
        # The creator may hand out a model that it keeps.
        model = model.clone()
        by_name = {variable.name: variable for variable in model.component_data_objects(pyo.Var)}
        return model, [by_name[name] for name in self._compiled[index].recourse]

    def _create(self, index: int) -> Any:
        try:
            return self._creator(self._keys[index], **self._options)
        except Exception as error:
            raise ScenarioError(
                f"scenario_creator failed for scenario {self.names[index]!r}: "
                f"{type(error).__name__}: {error}"
            ) from error

    def _compile(self, index: int, model: Any) -> None:
        try:
            scenario = _read(model)
        except InputError as error:
            raise InputError(f"Scenario {self.names[index]!r}: {error}") from None
        # Scenarios mostly have the same variable names, and one copy serves them all.
        first, second = (
            self._labels.setdefault(names, names)
            for names in (scenario.first_stage, scenario.recourse)
        )
        self._compiled[index] = replace(scenario, first_stage=first, recourse=second)


def _read(model: Any) -> Scenario:
    if not isinstance(model, BlockData) or not model.is_constructed():
        raise InputError(
            f"scenario_creator must return a concrete Pyomo model, got {type(model).__name__}."
        )
    nodes = getattr(model, "_mpisppy_node_list", None)
    if not nodes:
        raise InputError(
            "The model has no _mpisppy_node_list, so its first stage is unknown. "
            "Call mpisppy.utils.sputils.attach_root_node in scenario_creator."
        )
    if len(nodes) > 1:
        raise InputError(
            f"The model is multistage: its _mpisppy_node_list has the node {nodes[1].name!r} "
            "after the root. Only two-stage models can be decomposed."
        )
    objective = compiler.active_objective(model)
    stated = getattr(model, "_mpisppy_probability", None)
    uniform = stated is None or (isinstance(stated, str) and stated == "uniform")
    if not uniform and not isinstance(stated, str):
        stated = pyo.value(stated, exception=False)
    return compiler.assemble(
        compiler.linear_row(objective, objective.expr),
        compiler.constraint_rows(model),
        list({id(variable): variable for variable in nodes[0].nonant_vardata_list}.values()),
        None if uniform else finite_number("Its probability", stated),
        1 if objective.sense == pyo.minimize else -1,
    )
