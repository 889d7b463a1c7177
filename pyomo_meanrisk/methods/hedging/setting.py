"""The problem and the options that the hub and both spokes work from.

The hub and each spoke is a *cylinder*, and together they are a *wheel*. mpi-sppy constructs the
cylinders itself, and passes them only a dictionary of options. So all that our cylinders need is
one `WheelSetting`, which is stored in that dictionary.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_meanrisk.measures import Formula, Limit
from pyomo_meanrisk.problem.source import Source
from pyomo_meanrisk.subproblems.parallel.clock import Clock
from pyomo_meanrisk.subproblems.precautions import Precautions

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
    #: Whether the wheel is run by `solve`, which judges the gap and reports the solution itself.
    managed: bool = False
    #: Called on the hub's first rank with the bound, the incumbent's objective and the iteration.
    #: Returns True to end the wheel.
    watch: Callable[[float, float, int], bool] | None = None
    #: By scenario name, the second-stage variables of the models that this rank has built.
    recourse_variables: dict[str, list[Any]] = field(default_factory=dict)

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
