"""Read the argument ``later_stages``, which makes a tree of a deterministic model's scenarios.

Its k-th item lists the variables of stage k + 1, in any form that ``first_stage`` takes. Scenarios
whose keys agree in the first k places share those variables.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk.problem.pyomo.scenario_reader import node_variables
from pyomo_meanrisk.problem.trees.paths import Path, PathNode

from .first_stage_rule import FirstStageRule


class LaterStages:
    """The stages between the first and the last."""

    def __init__(self, later_stages: Any = None) -> None:
        if later_stages is None:
            later_stages = []
        is_component = hasattr(later_stages, "ctype")
        is_listing = isinstance(later_stages, Iterable) and not is_component
        if not is_listing or isinstance(later_stages, str | Mapping | set | frozenset):
            raise InputError(
                "later_stages must list the variables of each stage in order, as in "
                f'[["y"], ["z"]]. Got {later_stages!r}.'
            )
        self._rules = [
            FirstStageRule(listed, argument=f"later_stages[{k}]")
            for k, listed in enumerate(later_stages)
        ]

    def __len__(self) -> int:
        return len(self._rules)

    def check_keys(self, keys: Sequence[Any]) -> None:
        """Refuse scenario keys that do not say which nodes their scenarios pass."""
        for key in keys if self._rules else ():
            if not isinstance(key, tuple) or len(key) < len(self):
                raise InputError(
                    f"With {len(self) + 2} stages, a scenario's key must be a tuple of what is "
                    f'learned after each stage, such as ("dry", "cold"). The key {key!r} does not '
                    f"have the {len(self)} or more places that later_stages needs."
                )
            if any(isinstance(place, float) and math.isnan(place) for place in key[: len(self)]):
                raise InputError(
                    f"The key {key!r} has an empty place, so its node is unknown. In a table, "
                    "repeat a node's label in each of its rows."
                )

    def variables_in(self, model: Any, leading: list[Any]) -> list[tuple[str, ...]]:
        """Append each stage's variables to the `leading` ones, and return their names by stage."""
        names = []
        for rule in self._rules:
            listed = rule.variables_in(model)
            earlier = set(map(id, leading))
            for variable in listed:
                if id(variable) in earlier:
                    raise InputError(
                        f"{rule.argument} lists {variable.name}, which is in an earlier stage too."
                    )
            names.append(node_variables(listed, leading))
        return names


def path_of(key: Any, variables: Sequence[tuple[str, ...]]) -> Path:
    """Return the path of the scenario with this key, whose later stages have these variables."""
    return tuple(PathNode(key[: k + 1], names) for k, names in enumerate(variables))
