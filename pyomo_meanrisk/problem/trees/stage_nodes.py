"""Find the nodes of a tree from its scenarios' paths, and check that the paths agree."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats, InputError, Integers, some_of

from .paths import Path, PathNode

#: A stated probability may be off by this share, as 0.33 is for a third, or 0.17 for a sixth.
_ROUNDED_PROBABILITY = 0.021


class StageNodes(NamedTuple):
    """The nodes of one stage, in the order of their parents."""

    #: The node of each scenario.
    node_of: Integers
    #: By node: the first scenario through it, its parent, and its probability given the parent.
    scenario_of: Integers
    parents: Integers
    probabilities: Floats


def nodes_of_first_stage(scenario_count: int) -> StageNodes:
    """Return the first stage, whose only node is on every path."""
    only = np.zeros(1, dtype=int)
    return StageNodes(np.zeros(scenario_count, dtype=int), only, only, np.ones(1))


def nodes_of_next_stage(before: StageNodes, choices: Integers, probabilities: Floats) -> StageNodes:
    """Return the stage in which scenarios stay together if they were, and make the same choice.

    `choices` and `probabilities` are by scenario.
    """
    keys = before.node_of * (int(choices.max()) + 1) + choices
    _, scenario_of, node_of = np.unique(keys, return_index=True, return_inverse=True)
    parents = before.node_of[scenario_of]
    own = np.bincount(node_of, probabilities)
    of_parent = np.bincount(parents, own)[parents]
    # Below a node that cannot happen, any probabilities will do.
    equal_shares = 1 / np.bincount(parents)[parents]
    conditional = np.divide(own, of_parent, out=equal_shares, where=of_parent > 0)
    return StageNodes(node_of, scenario_of, parents, conditional)


def nodes_by_stage(
    paths: Sequence[Path], names: Sequence[str], probabilities: Floats
) -> list[StageNodes]:
    """Return the nodes of every stage. A path that ends early goes on through nodes of its own."""
    _check_same_stages(paths, names)
    by_stage = [nodes_of_first_stage(len(paths))]
    for depth in range(max(map(len, paths)) + 1):
        number_of: dict[Hashable, int] = {}
        choices = []
        for index, path in enumerate(paths):
            key = ("node", path[depth].key) if depth < len(path) else ("leaf", index)
            choices.append(number_of.setdefault(key, len(number_of)))
        stage_nodes = nodes_of_next_stage(by_stage[-1], np.array(choices), probabilities)
        nodes = {index: path[depth] for index, path in enumerate(paths) if depth < len(path)}
        _check_same_nodes(nodes, by_stage[-1], names)
        _check_probabilities(nodes, stage_nodes, names, probabilities)
        by_stage.append(stage_nodes)
    return by_stage


def _check_same_stages(paths: Sequence[Path], names: Sequence[str]) -> None:
    """Refuse a node that has more nodes above it on one path than on another."""
    first_seen: dict[Hashable, tuple[int, int]] = {}
    for index, path in enumerate(paths):
        for stage, node in enumerate(path, start=2):
            first, first_stage = first_seen.setdefault(node.key, (index, stage))
            if stage != first_stage:
                raise InputError(
                    f"The node {node.key!r} is in stage {first_stage} of scenario "
                    f"{names[first]!r}, and in stage {stage} of {names[index]!r}. Give each node a "
                    "name of its own, and list every node on a scenario's path."
                )


def _check_same_nodes(nodes: dict[int, PathNode], before: StageNodes, names: Sequence[str]) -> None:
    """Refuse scenarios that give a node different parents or variables. `nodes` is by scenario."""
    parents = before.node_of.tolist()
    first_through: dict[Hashable, int] = {}
    for index, node in nodes.items():
        first = first_through.setdefault(node.key, index)
        if parents[first] != parents[index]:
            raise InputError(
                f"Scenarios {names[first]!r} and {names[index]!r} give the node {node.key!r} "
                "different parents. Give each node a name of its own."
            )
        if nodes[first].variables != node.variables:
            unmatched = sorted(set(nodes[first].variables) ^ set(node.variables))
            raise InputError(
                f"Scenarios {names[first]!r} and {names[index]!r} differ in the variables of their "
                f"node {node.key!r}: only one has {some_of(unmatched)}."
            )


def _check_probabilities(
    nodes: dict[int, PathNode], stage_nodes: StageNodes, names: Sequence[str], probabilities: Floats
) -> None:
    """Refuse a node whose stated probability is not what those of its scenarios add up to."""
    parent_of = stage_nodes.parents[stage_nodes.node_of]
    parent_can_happen = (np.bincount(parent_of, probabilities) > 0)[parent_of].tolist()
    implied = stage_nodes.probabilities[stage_nodes.node_of].tolist()
    for index, node in nodes.items():
        if node.probability is None or not parent_can_happen[index]:
            continue
        if not math.isclose(node.probability, implied[index], rel_tol=_ROUNDED_PROBABILITY):
            raise InputError(
                f"Scenario {names[index]!r} gives the node {node.key!r} the conditional "
                f"probability {node.probability:g}, but the scenarios' probabilities make that "
                f"{implied[index]:g}. Set each scenario's probability to the product of the "
                "conditional ones on its path."
            )
