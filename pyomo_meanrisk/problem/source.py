"""What a place that scenarios come from has to offer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from .._common import Floats
from .program import Scenario
from .pyomo_forms import scenario_model


class Source(ABC):
    """Builds scenarios one at a time, so that a rank can hold just its own."""

    names: Sequence[str]
    #: Coefficients and constant of a first-stage cost that is outside the measure, to minimize.
    outside_cost: tuple[Floats, float] | None = None

    @abstractmethod
    def scenario(self, index: int) -> Scenario:
        """The scenario in matrix form."""

    def model(self, index: int) -> tuple[Any, list[Any]]:
        """A model in mpi-sppy's convention that may be changed, and its recourse variables."""
        model = scenario_model(self.names[index], self.scenario(index))
        return model, list(model.y.values())
