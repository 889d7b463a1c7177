"""Give each row of one model to its scenario."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from .._common import InputError
from .compiler import Row
from .indexing import Indexing

#: The owner of rows that hold in every scenario.
_EVERY = -1


def partition(
    model: Any, block: Any, costs: list[Row], rows: list[Row], first_stage: Sequence[Any]
) -> tuple[list[list[Row]], str | None]:
    """Each scenario's rows, and the question to ask if the place of some is only a guess.

    A scenario has the rows that its cost reaches through second-stage variables. Any other row
    only restricts the first stage, so the optimum is the same wherever it goes. It goes to the
    scenario in its index, and to every scenario if there is none.
    """
    graph = _Graph([*costs, *rows], first_stage, list(block.scenarios))
    graph.spread({j: j for j in range(len(costs))})
    indexing, doubt = Indexing(model, block, first_stage), None
    parts: list[list[Row]] = [[] for _ in costs]
    for k, row in enumerate(rows, len(costs)):
        if k not in graph.owner:
            group = graph.spread({k: _EVERY})
            members = [graph.rows[i].component for i in group]
            members += [variable for i in group for variable in graph.recourse[i]]
            owner, unclear = indexing.scenario_of(members)
            graph.owner.update(dict.fromkeys(group, _EVERY if owner is None else owner))
            doubt = doubt or (_question(unclear, block) if unclear is not None else None)
        for part in parts if graph.owner[k] == _EVERY else [parts[graph.owner[k]]]:
            part.append(row)
    return parts, doubt


def _question(component: Any, block: Any) -> str:
    return (
        f"Which scenario does {component.name} belong to, if any? No cost reaches it, and the "
        "model uses the scenarios' numbers for something else as well. Index what belongs to a "
        f"scenario by one Set, and give that to {block.name} as scenarios=."
    )


class _Graph:
    """Rows, joined where they share a second-stage variable."""

    def __init__(self, rows: list[Row], first_stage: Sequence[Any], keys: Sequence[Any]) -> None:
        first = {id(variable) for variable in first_stage}
        self.rows, self.keys = rows, keys
        self.recourse = [[v for v in row.variables if id(v) not in first] for row in rows]
        self.users = defaultdict(list)
        for k, variables in enumerate(self.recourse):
            for variable in variables:
                self.users[id(variable)].append(k)
        self.owner: dict[int, int] = {}
        self.reached_by: dict[int, tuple[Any, int]] = {}

    def spread(self, seeds: dict[int, int]) -> list[int]:
        """Search outward from all seeds at once, so that a link shows as its shortest chain.

        Returns the rows that were reached.
        """
        self.owner.update(seeds)
        queue = list(seeds)
        for k in queue:
            for variable in self.recourse[k]:
                for other in self.users.pop(id(variable), ()):
                    if other not in self.owner:
                        self.owner[other], self.reached_by[other] = self.owner[k], (variable, k)
                        queue.append(other)
                    elif self.owner[other] != self.owner[k]:
                        raise self._link(k, variable, other)
        return queue

    def _link(self, one: int, variable: Any, other: int) -> InputError:
        chain = [*reversed(self._trail(one)), variable.name, *self._trail(other)]
        names = [self.keys[self.owner[k]] for k in (one, other)]
        return InputError(
            f"Scenarios {names[0]!r} and {names[1]!r} are linked through {' - '.join(chain)}. "
            "Remove the constraint that joins them, or list the variable that they share in "
            "first_stage."
        )

    def _trail(self, k: int) -> list[str]:
        """The rows and variables from row `k` back to its scenario's cost."""
        names = [self.rows[k].component.name]
        while k in self.reached_by:
            variable, k = self.reached_by[k]
            names += [variable.name, self.rows[k].component.name]
        return names
