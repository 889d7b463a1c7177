"""How a method gets its own state into a checkpoint, and back.

A method *keeps* a part under a name, as a function that returns arrays. It asks for the part of
that name when it starts, and gets it only if the search has resumed with the same objective.

The arrays must not depend on how a run has loaded the problem. `UserUnits` converts them: to the
user's units, to the first-stage variables in the order of their names, and to the user's scenarios.
Costs keep the sign in which they are minimized.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.subproblems.pool import Pool

from .objective import Objective

#: One part of a checkpoint: arrays by their names.
Arrays = dict[str, Any]


class SavedState:
    """The parts of one search's checkpoint that belong to its methods."""

    def __init__(self) -> None:
        self._resumed: dict[str, Arrays] = {}
        self._kept: dict[str, Callable[[], Arrays | None]] = {}

    def resume_with(self, parts: dict[str, Arrays]) -> None:
        """Take the parts that an earlier run has saved."""
        self._resumed = parts

    def resumed(self, name: str) -> Arrays | None:
        """Return the part that an earlier run has saved under this name, if there is one."""
        return self._resumed.get(name)

    def keep(self, name: str, capture: Callable[[], Arrays | None]) -> None:
        """Have each save call `capture`, which returns new arrays, or None while it has nothing."""
        self._kept[name] = capture

    def capture(self) -> dict[str, Arrays]:
        """Return all parts. One that no method has taken up stays as it was resumed."""
        parts = dict(self._resumed)
        for name, capture in self._kept.items():
            arrays = capture()
            if arrays is not None:
                parts[name] = arrays
        return parts


class _Loaded(Protocol):
    """What `UserUnits` needs of a `Search`."""

    @property
    def pool(self) -> Pool: ...

    @property
    def objective(self) -> Objective: ...


def columns_by_name(names: Sequence[str]) -> Integers:
    """Return the first-stage columns in the order of their names, which every build shares."""
    return np.array(sorted(range(len(names)), key=names.__getitem__), dtype=int)


class UserUnits:
    """Converts a search's numbers for a checkpoint. The last axis of an array is the first stage.

    A *distinct* scenario stands for all identical ones on its rank, so their number depends on the
    ranks. An array by distinct scenario is saved with `distinct_of_scenario` beside it.
    """

    def __init__(self, search: _Loaded) -> None:
        self._pool = search.pool
        self._units = search.pool.units
        #: The user's amount for a scenario cost of 1, and for an objective value of 1.
        self.cost = self._units.cost
        self.objective = abs(search.objective.unit)
        #: For each of the user's scenarios, the distinct one that stands for it.
        self.distinct_of_scenario = search.pool.merged
        self.distinct_count = len(search.pool.p)
        self.variable_count = len(search.pool.first_stage.names)
        self._order = columns_by_name(search.pool.first_stage.names)

    def saved_of_distinct(self, saved_of_scenario: Integers) -> Integers:
        """Return where a saved array has each of this run's distinct scenarios."""
        positions = np.empty(self.distinct_count, dtype=int)
        positions[self.distinct_of_scenario] = saved_of_scenario
        return positions

    def x_to_user(self, x: Floats) -> Floats:
        return (x * self._units.first_stage)[..., self._order]

    def x_from_user(self, x: Floats) -> Floats:
        return x[..., self._positions] / self._units.first_stage

    def slopes_to_user(self, slopes: Floats, unit: float = 1.0) -> Floats:
        """Convert the slopes of a function of x whose values are in `unit`."""
        converted = slopes.take(self._order, axis=-1)
        converted *= (unit / self._units.first_stage)[self._order]
        return converted

    def slopes_from_user(self, slopes: Floats, unit: float = 1.0) -> Floats:
        return slopes[..., self._positions] * (self._units.first_stage / unit)

    def costs_to_user(self, costs: Floats) -> Floats:
        return self.cost * (costs + self._units.shift)

    def costs_from_user(self, costs: Floats) -> Floats:
        return costs / self.cost - self._units.shift

    def objective_to_user(self, values: Any) -> Any:
        return self.objective * values

    def objective_from_user(self, values: Any) -> Any:
        return values / self.objective

    @cached_property
    def _positions(self) -> Integers:
        """For each first-stage column, its position in the order of the names."""
        return np.argsort(self._order)
