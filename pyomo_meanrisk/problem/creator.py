"""Scenarios from a ``scenario_creator`` in mpi-sppy's convention."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from .._common import MAX_SCENARIOS, Floats, InputError, ScenarioError, finite_number, some_of
from . import compiler
from .family import Family
from .labels import Labels, Names
from .source import Heading, Sampler, Source
from .stock import Stock


class CreatorSource(Source):
    """Calls the creator once a scenario, and keeps its numbers in place of the model."""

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
        #: Whether the scenarios are equally likely, whatever they state.
        self._is_sample = False
        self._heading: Heading | None = None
        self._stock, self._stated = Stock(), np.full(len(self.names), np.nan)
        self._names: dict[int, tuple[Names, Names, Names, Floats]] = {}
        #: Scenarios mostly have the same names, and one copy serves them all.
        self._copies: dict[Names, Names] = {}

    def heading(self) -> Heading:
        if self._heading is None:
            self._compile(0, self._create(0))
        assert self._heading is not None
        return self._heading

    def adopt(self, heading: Heading) -> None:
        self._heading = heading

    def families(self, indices: Sequence[int], check: Callable[[], None]) -> list[Family]:
        self.heading()
        for index in indices:
            if index not in self._stock:
                check()
                self._compile(index, self._create(index))
        return self._stock.families(indices)

    def stated(self, indices: Sequence[int]) -> Floats:
        return np.full(len(indices), np.nan) if self._is_sample else self._stated[indices]

    def further(
        self, names_creator: Callable[[int], Iterable[Any]], size: int, count: int, seed: int
    ) -> Sampler:
        """A `sampler` of the names that follow its own, if the creator has that many."""
        own, needed = self.sampler(size, count, seed), size * count
        if np.ptp(self.probabilities) > 1e-9 * self.probabilities.max():
            return own._replace(
                origin=f"{own.origin}, which are not equally likely, and so no sample"
            )
        start = len(self.names) + seed % max(MAX_SCENARIOS // needed, 1) * needed
        try:
            keys = list(names_creator(start + needed))[start:]
            if not set(self.names).isdisjoint(map(str, keys)):
                raise ValueError("its names repeat")
            self._creator(keys[needed - 1], **self._options)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            return own._replace(
                origin=f"{own.origin}, since the module has too few others ({cause})"
            )

        def draw(k: int) -> Source:
            sample = CreatorSource(self._creator, keys[k * size : (k + 1) * size], self._options)
            sample._heading, sample._is_sample = self.heading(), True
            return sample

        return Sampler(f"the module's further scenarios, from {keys[0]} on", draw)

    def labels(self, index: int) -> Labels:
        if index not in self._names:
            self.program(index)
        recourse, rows, fixed, values = self._names[index]
        fixings = dict(zip(fixed, values.tolist(), strict=True))
        return Labels(self.heading().first_stage, recourse, rows, fixings)

    def model(self, index: int) -> tuple[Any, list[Any]]:
        first_stage, model = self.heading().first_stage, self._create(index)
        if index not in self._stock:
            self._compile(index, model)
        # The creator may hand out a model that it keeps.
        model = model.clone()
        by_name = {variable.name: variable for variable in model.component_data_objects(pyo.Var)}
        root = model._mpisppy_node_list[0]
        root.nonant_vardata_list = [by_name[name] for name in first_stage]
        root.nonant_ef_suppl_vardata_list = []
        return model, [by_name[name] for name in self.labels(index).recourse]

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
            with PauseGC():
                self._read(index, model)
        except InputError as error:
            raise InputError(f"Scenario {self.names[index]!r}: {error}") from None

    def _read(self, index: int, model: Any) -> None:
        root, known = _root(model), dict[int, str]()
        objective = compiler.active_objective(model)
        sign = 1 if objective.sense == pyo.minimize else -1
        first_stage = self._first_stage(root, sign, known)
        cost, rows = compiler.linear_row(objective, objective.expr), compiler.constraint_rows(model)
        variables = list(model.component_data_objects(pyo.Var))
        assembler = compiler.Assembler(variables, first_stage)
        recourse, early = assembler.recourse([cost, *rows]), set(map(id, first_stage))
        fixed = [v for v in variables if v.fixed and v.value is not None and id(v) not in early]
        columns, constraints, fixings = (
            self._copies.setdefault(names := Names.of(components, known), names)
            for components in (recourse, [row.component for row in rows], fixed)
        )
        self._stated[index] = _probability(model)
        program = assembler.program(cost, rows, recourse, sign)
        self._stock.add(index, program, len(first_stage), (columns.stems, constraints.stems))
        self._names[index] = (
            columns,
            constraints,
            fixings,
            np.array([v.value for v in fixed], float),
        )

    def _first_stage(self, root: Any, sign: int, known: dict[int, str]) -> list[Any]:
        """A model's first-stage variables, matched by name to those of the first scenario."""
        listed, more = (
            dict(zip(Names.of(variables, known), variables, strict=True))
            for variables in (root.nonant_vardata_list, root.nonant_ef_suppl_vardata_list)
        )
        by_name = listed | more
        if self._heading is None:
            self._heading = Heading(tuple(by_name), sign, tuple(by_name)[len(listed) :])
        pair = f"It and scenario {self.names[0]!r}"
        if sign != self._heading.sign:
            raise InputError(f"{pair} differ in sense: one minimizes and one maximizes.")
        if odd := sorted(by_name.keys() ^ set(self._heading.first_stage)):
            raise InputError(
                f"{pair} differ in their first-stage variables: only one has {some_of(odd)}."
            )
        return [by_name[name] for name in self._heading.first_stage]


def _root(model: Any) -> Any:
    if not isinstance(model, BlockData) or not model.is_constructed():
        raise InputError(
            f"scenario_creator must return a concrete Pyomo model, got {type(model).__name__}."
        )
    nodes = getattr(model, "_mpisppy_node_list", None)
    if not nodes:
        raise InputError(
            "The model has no _mpisppy_node_list, so its first stage is unknown. "
            "Call mpisppy.utils.sputils.attach_root_node in scenario_creator, or for a PySP deck "
            "take the scenario_creator of mpisppy.utils.pysp_model.PySPModel."
        )
    if len(nodes) > 1:
        raise InputError(
            f"The model is multistage: its _mpisppy_node_list has the node {nodes[1].name!r} "
            "after the root. Only two-stage models can be decomposed. For more stages, nest risk "
            "blocks in one model, a block a node, and give that to a MILP solver."
        )
    return nodes[0]


def _probability(model: Any) -> float:
    stated = getattr(model, "_mpisppy_probability", None)
    if stated is None or (isinstance(stated, str) and stated == "uniform"):
        return math.nan
    if not isinstance(stated, str):
        stated = pyo.value(stated, exception=False)
    return finite_number("Its probability", stated)
