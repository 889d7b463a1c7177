"""The problem and the options that the hub and both spokes work from.

The hub and each spoke is a *cylinder*, and together they are a *wheel*. mpi-sppy constructs the
cylinders itself, and passes them only a dictionary of options. So all that our cylinders need is
one `WheelSetting`, which is stored in that dictionary.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from mpisppy.utils.sputils import attach_root_node

from pyomo_meanrisk.measures import Formula, Limit
from pyomo_meanrisk.problem.source import Source
from pyomo_meanrisk.subproblems.parallel.clock import Clock
from pyomo_meanrisk.subproblems.precautions import Precautions

from .messages import Findings, Mailbox
from .watcher import Watcher

#: The key under which a `WheelSetting` travels in mpi-sppy's options.
SETTING_KEY = "meanrisk"


@dataclass(eq=False)
class WheelSetting:
    """A mean-risk problem and the options for solving it, as one MPI rank knows them."""

    #: The scenarios. Their common first stage and their probabilities must be known already.
    source: Source
    #: The measure to optimize.
    formula: Formula
    #: Which of the three Lagrangian bounds the Lagrangian spoke computes.
    bound: str
    #: The relative gap at which the wheel ends.
    gap: float
    #: The name of the solver for the scenarios.
    solver: str
    #: The user's options for that solver.
    solver_options: Mapping[str, Any] | None
    #: The number of threads on each rank.
    workers: int
    #: The limits that a decision has to meet.
    limits: tuple[Limit, ...] = ()
    #: The numerical precautions with which the spokes load the scenarios.
    precautions: Precautions = field(default_factory=Precautions)
    #: The clock whose deadline ends the wheel.
    clock: Clock = field(default_factory=Clock)
    #: Connects the spokes to the first rank's search. A user's own wheel has none.
    mailbox: Mailbox | None = None
    #: Keeps that search up to date, and ends the wheel. Only the first rank has one.
    watcher: Watcher | None = None
    #: What the spokes start from.
    start: Findings = field(default_factory=Findings)
    #: Whether the Lagrangian spoke sends the state of its bundle method, for a checkpoint.
    sends_bundle: bool = False
    #: By scenario name, the second-stage variables of the models that this rank has built.
    recourse_variables: dict[str, list[Any]] = field(default_factory=dict)

    @property
    def managed(self) -> bool:
        """Whether `solve` runs the wheel, and so judges the gap and reports the solution itself."""
        return self.mailbox is not None

    @cached_property
    def index_of(self) -> dict[str, int]:
        """The index of each scenario, by its name."""
        return {name: index for index, name in enumerate(self.source.names)}

    def local_indices(self, opt: Any) -> list[int]:
        """Return the indices of the scenarios that mpi-sppy's object `opt` holds on this rank."""
        return [self.index_of[name] for name in opt.local_scenario_names]

    def scenario_creator(self, name: str) -> Any:
        """Build a scenario's Pyomo model for mpi-sppy.

        The model gets its checked probability, and the first-stage bounds that all scenarios share.
        """
        index = self.index_of[name]
        model, recourse_variables = self.source.model(index)
        self.recourse_variables[name] = recourse_variables
        model._mpisppy_probability = float(self.source.probabilities[index])

        first_stage = model._mpisppy_node_list[0].nonant_vardata_list
        box = self.source.first_stage.box
        for variable, lower, upper in zip(first_stage, box.lower, box.upper, strict=True):
            if not variable.fixed:
                variable.bounds = (float(lower), float(upper))
                # mpi-sppy needs a value even for a variable that this scenario does not use.
                variable.set_value(float(np.clip(0, lower, upper)), skip_validation=True)
        return model

    def first_stage_creator(self, name: str) -> Any:
        """Build a model of the first stage alone, for a cylinder that only keeps values in it."""
        first_stage = self.source.first_stage
        values = np.clip(0, *first_stage.box).tolist()
        model = pyo.ConcreteModel(name)
        model.x = pyo.Var(range(len(values)), initialize=dict(enumerate(values)))
        sense = pyo.minimize if first_stage.sign > 0 else pyo.maximize
        model.objective = pyo.Objective(expr=0.0, sense=sense)
        attach_root_node(model, 0.0, [model.x])
        model._mpisppy_probability = float(self.source.probabilities[self.index_of[name]])
        return model
