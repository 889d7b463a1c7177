"""A result's way back to its scenarios."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from .._common import Floats, InputError
from ..results import Result
from ..subproblems import Crew, SecondStageValues
from .options import Options


class Recourse:
    """Names the second-stage values of a result's decision."""

    def __init__(
        self, crew: Crew, result: Result, kept: Mapping[int, Floats | None], options: Options
    ) -> None:
        self._source, self._first_stage = crew.source, result.first_stage
        x = np.array(list(result.first_stage.values()))
        self._values = SecondStageValues(crew, x, kept, options.solver, options.solver_options)

    def __call__(self, name: str) -> dict[str, float]:
        """Every variable of a scenario that mpi-sppy would not count as first stage."""
        index = self._index[name]
        values, labels = self.values(index).tolist(), self._source.labels(index)
        shared = {name: self._first_stage[name] for name in self._source.heading().supplementary}
        return {**dict(zip(labels.recourse, values, strict=True)), **shared, **labels.fixed}

    def values(self, index: int) -> Floats:
        """The values of a scenario's second-stage columns."""
        if (values := self._values(index)) is None:
            name = self._source.names[index]
            raise InputError(f"Scenario {name!r} has no optimal recourse at this decision.")
        return values

    @cached_property
    def _index(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self._source.names)}
