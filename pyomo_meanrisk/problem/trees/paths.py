"""What a scenario's own model says about its path through the tree."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Integers
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.matrix.labels import Labels


class PathNode(NamedTuple):
    """A node between the root and a leaf, as one scenario states it."""

    #: What tells the node from the others of its stage. Messages show it.
    key: Hashable
    #: The names of the variables that all scenarios through the node share, in alphabetical order.
    variables: tuple[str, ...]
    #: The probability of the node given its parent, if the scenario states one.
    probability: float | None = None


#: A scenario's nodes after the root and before its leaf. With two stages there are none.
Path = tuple[PathNode, ...]


class PathGroup(NamedTuple):
    """Scenarios of one shape, which have the variables of each stage in the same columns."""

    #: The programs of the scenarios' whole paths.
    family: Family
    #: Each member's path.
    paths: list[Path]
    #: The columns of the root, those of each node on the path, and those of the leaf.
    columns: list[Integers]
    #: The names of the first member.
    labels: Labels


def path_groups(
    family: Family, paths: Mapping[int, Path], labels: Mapping[int, Labels]
) -> list[PathGroup]:
    """Split a family into groups, given each member's path and names by its index."""
    members = family.members.tolist()
    positions_by_columns: dict[tuple[tuple[int, ...], ...], list[int]] = {}
    # Most scenarios have the very same object for their names, which is then searched only once.
    known: dict[Hashable, tuple[tuple[int, ...], ...]] = {}
    for position, index in enumerate(members):
        variables = tuple(node.variables for node in paths[index])
        key = (id(labels[index].recourse), variables)
        if key not in known:
            known[key] = _columns_by_stage(labels[index], variables)
        positions_by_columns.setdefault(known[key], []).append(position)

    return [
        PathGroup(
            family=family.select(np.array(positions)),
            paths=[paths[members[position]] for position in positions],
            columns=[np.array(each, dtype=int) for each in columns],
            labels=labels[members[positions[0]]],
        )
        for columns, positions in positions_by_columns.items()
    ]


def _columns_by_stage(
    labels: Labels, variables: Sequence[Sequence[str]]
) -> tuple[tuple[int, ...], ...]:
    """Return the columns of the root, of each node's `variables`, and of all the rest."""
    first = len(labels.first_stage)
    left = {name: first + k for k, name in enumerate(labels.recourse)}
    of_nodes = [tuple(left.pop(name) for name in names) for names in variables]
    return (tuple(range(first)), *of_nodes, tuple(left.values()))
