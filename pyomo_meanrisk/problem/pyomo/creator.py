"""Scenarios from a ``scenario_creator``, the function with which mpi-sppy builds one model each.

By mpi-sppy's convention ``model._mpisppy_node_list`` holds the nodes on the scenario's path, but
not its leaf. A two-stage model has only the root. Each node lists its "nonanticipative" variables.
``model._mpisppy_probability`` is the scenario's probability, or "uniform".
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import islice, pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from pyomo_meanrisk._common import MAX_SCENARIOS, Floats, InputError, ScenarioError, finite_number
from pyomo_meanrisk.problem.matrix.labels import Names
from pyomo_meanrisk.problem.scenario_names import listed_scenarios, scenario_names
from pyomo_meanrisk.problem.source import FirstStageNames, Sampler, Source, never_stop
from pyomo_meanrisk.problem.trees.paths import PathNode

from .compiler import active_objective, objective_sign
from .recipe import KeptRecipe, Recipe
from .scenario_reader import CompiledModel, ScenarioRecord, compile_model, node_variables
from .separate_models import SeparateModels

#: Probabilities count as equal if they differ by this share of the largest, which is rounding.
_EQUAL_PROBABILITY_TOLERANCE = 1e-9


class CreatorSource(SeparateModels):
    """Calls ``creator(name, **options)`` once per scenario, and stores the model's numbers."""

    knows_stages = False

    def __init__(
        self, creator: Callable[..., Any], names: Iterable[Any], options: dict[str, Any]
    ) -> None:
        if isinstance(names, str) or not isinstance(names, Iterable):
            raise InputError(f"The scenario names must be a list, got {names!r}.")
        keys = listed_scenarios(names)
        super().__init__(scenario_names(keys))
        self._recipe = KeptRecipe(Recipe(creator, keys, options))
        #: Whether the scenarios are equally likely, whatever they state.
        self._is_sample = False

    def __getstate__(self) -> dict[str, Any]:
        if not self._is_built and self._recipe.pickled() is None:
            # Under MPI scenarios are built late, and the copy will have no creator to do that.
            self.families(range(len(self.names)), never_stop)
        return vars(self)

    @property
    def creator(self) -> Callable[..., Any] | None:
        """The ``scenario_creator``, or None if it was lost in pickling."""
        recipe = self._recipe.get()
        return None if recipe is None else recipe.creator

    def stated(self, indices: Sequence[int]) -> Floats:
        if self._is_sample:
            return np.full(len(indices), np.nan)
        return super().stated(indices)

    def sampler_of_further_names(
        self, names_creator: Callable[[int], Iterable[Any]], size: int, count: int, seed: int
    ) -> Sampler:
        """Return a supply of `count` samples with `size` new scenarios each.

        ``names_creator(n)`` gives the first n scenario names, and the samples take those beyond
        this problem's own. If that is not possible, they are drawn from the problem's scenarios,
        and the sampler's `origin` says why.
        """
        fallback = self.sampler(size, count, seed)
        if np.ptp(self.probabilities) > _EQUAL_PROBABILITY_TOLERANCE * self.probabilities.max():
            origin = f"{fallback.origin}, which are not equally likely, and so no sample"
            return fallback._replace(origin=origin)
        needed = size * count
        if needed > MAX_SCENARIOS:
            raise InputError(
                f"{count:,} samples of {size:,} need {needed:,} further scenario names, and the "
                f"limit is {MAX_SCENARIOS:,}. Lower size or replications."
            )
        creator, _, options = self._require_recipe("Further scenarios need")

        # Each seed takes another stretch of names, as far as the limit has room for them.
        stretch = seed % (MAX_SCENARIOS // needed)
        start = len(self.names) + stretch * needed
        try:
            keys = list(islice(names_creator(start + needed), start, start + needed))
            if not set(self.names).isdisjoint(map(str, keys)):
                raise ValueError("its names repeat")
            creator(keys[needed - 1], **options)  # The creator's data may end before the names do.
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            origin = f"{fallback.origin}, since the module has too few others ({cause})"
            return fallback._replace(origin=origin)

        def draw(k: int) -> Source:
            sample = CreatorSource(creator, keys[k * size : (k + 1) * size], options)
            sample._first_stage_names = self.first_stage_names()
            sample._is_sample = True
            return sample

        return Sampler(f"the module's further scenarios, from {keys[0]} on", draw)

    def model(self, index: int) -> tuple[Any, list[Any]]:
        """Return a copy of the creator's own model of a scenario, and its second-stage variables.

        If the creator was lost in pickling, the model is made from the stored numbers.
        """
        if self._recipe.get() is None:
            return super().model(index)
        self.first_stage_names()  # Lets scenario 0 set the order of the first stage.
        compiled, record = self._compile(index)
        if index in self._builder:
            self._check_against_stored(index, record)
        else:
            self._store(index, record)
        recourse = _in_order(compiled.recourse, self.labels(index).recourse)

        # The creator may hand out a model that it keeps. `copies` gets each component's copy by id.
        copies: dict[Any, Any] = {}
        model = compiled.model.clone(copies)
        root = model._mpisppy_node_list[0]
        root.nonant_vardata_list = [copies[id(variable)] for variable in compiled.first_stage]
        root.nonant_ef_suppl_vardata_list = []
        return model, [copies[id(variable)] for variable in recourse]

    def _require_recipe(self, who_needs: str) -> Recipe:
        """Return the creator with its arguments, or raise an error that begins with `who_needs`."""
        recipe = self._recipe.get()
        if recipe is None:
            raise InputError(
                f"{who_needs} the scenario_creator, which this problem lost when it was pickled: "
                "the creator or its arguments do not pickle, or cannot be imported here. Define "
                "it at the top level of a module, or make the problem anew in this process."
            )
        return recipe

    def _build(self, index: int) -> ScenarioRecord:
        _, record = self._compile(index)
        return record

    def _compile(self, index: int) -> tuple[CompiledModel, ScenarioRecord]:
        """Call the creator for one scenario and compile its model. Errors name the scenario."""
        name = self.names[index]
        creator, keys, options = self._require_recipe(f"Scenario {name!r} needs")
        try:
            model = creator(keys[index], **options)
        except Exception as error:
            raise ScenarioError(
                f"scenario_creator failed for scenario {name!r}: {type(error).__name__}: {error}"
            ) from error
        try:
            with PauseGC():
                own_names, variable_named = _declared_first_stage(model)
                first_stage = self._common_first_stage(own_names)
                leading = [variable_named[x] for x in first_stage.names]
                path = tuple(_later_node(node, leading) for node in model._mpisppy_node_list[1:])
                compiled = compile_model(model, leading)
                return compiled, compiled.record(first_stage, _stated_probability(model), path)
        except InputError as error:
            raise InputError(f"Scenario {name!r}: {error}") from None


def _declared_first_stage(model: Any) -> tuple[FirstStageNames, dict[str, Any]]:
    """Return the names that a model's root node lists, and the variables by those names.

    The ordinary variables come before the supplementary ones. One that is listed twice counts once.
    """
    root = _root_node(model)
    sign = objective_sign(active_objective(model))
    ordinary = {id(variable): variable for variable in root.nonant_vardata_list}
    supplementary = {id(variable): variable for variable in root.nonant_ef_suppl_vardata_list}
    variables = (ordinary | supplementary).values()
    names = tuple(Names.of(variables, {}).printed())
    first_stage = FirstStageNames(names, sign, supplementary=names[len(ordinary) :])
    return first_stage, dict(zip(names, variables, strict=True))


def _root_node(model: Any) -> Any:
    """Return the root of a model's scenario tree, and refuse a model that has none."""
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
    numbered = (node for node in nodes if isinstance(getattr(node, "stage", None), Integral))
    for earlier, later in pairwise(numbered):
        if later.stage < earlier.stage:
            raise InputError(
                f"Its _mpisppy_node_list has the node {earlier.name!r} of stage {earlier.stage} "
                f"before {later.name!r} of stage {later.stage}. List the nodes from the root on."
            )
    return nodes[0]


def _later_node(node: Any, leading: list[Any]) -> PathNode:
    """Read a node after the root, and append its variables to the `leading` ones."""
    listed = [*node.nonant_vardata_list, *node.nonant_ef_suppl_vardata_list]
    probability = None
    if node.cond_prob is not None:
        stated = pyo.value(node.cond_prob, exception=False)
        probability = finite_number(f"The probability of the node {node.name!r}", stated)
    return PathNode(node.name, node_variables(listed, leading), probability)


def _stated_probability(model: Any) -> float:
    """Return the probability that a model states, or NaN if it states none."""
    stated = getattr(model, "_mpisppy_probability", None)
    if stated is None or (isinstance(stated, str) and stated == "uniform"):
        return math.nan
    if not isinstance(stated, str):
        stated = pyo.value(stated, exception=False)
    return finite_number("Its probability", stated)


def _in_order(variables: list[Any], names: Sequence[str]) -> list[Any]:
    """Return the variables in the order of an earlier build's `names`, if they have those names."""
    by_name = dict(zip(Names.of(variables, {}), variables, strict=True))
    if by_name.keys() != set(names):
        return variables
    return [by_name[name] for name in names]
