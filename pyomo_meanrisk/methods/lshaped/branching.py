"""Pseudo-cost branching (Bénichou and others 1971) on the first stage.

A variable's two pseudo-costs are the average gains in the bound per unit by which branching has
pushed it down and up. Times the distances to the next integers, they predict the gains of the two
children. The variable with the greatest score is chosen::

    score = pseudo-cost down · (x − ⌊x⌋)  ·  pseudo-cost up · (⌈x⌉ − x)

There is no strong branching to initialize the pseudo-costs. Each starts at the average of all
variables, and its own observations soon outweigh that.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Flags, Floats
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.search.tree import Node

#: The rows of the arrays that hold one value per direction and variable.
_DOWN = 0
_UP = 1

#: A gain that is counted in before any is observed. It keeps all pseudo-costs positive, so that the
#: first choice is the most fractional variable.
_INITIAL_GAIN = 1e-6
#: A variable's own observation weighs this many times as much as the average of all variables,
#: which is only meant to stand in until there is one.
_OBSERVATION_WEIGHT = 10
#: A shorter push counts as this long, so that a nearly integer value gives no huge gain per unit.
_SHORTEST_DISTANCE = 0.01


class Branching(NamedTuple):
    """The branching that has made a node. The node carries it until its gain has been recorded."""

    #: The variable that was branched on.
    column: int
    #: That variable's fractional value in the parent.
    value: float
    #: The parent's bound at the time.
    parent_bound: float


class PseudoCosts:
    """Records what branching on each variable has gained, and chooses the next one by that."""

    def __init__(self, integer: Flags) -> None:
        self._integer = integer
        #: By direction and variable, the sum of the observed gains per unit.
        self._gains = np.zeros((2, len(integer)))
        #: By direction and variable, the number of observations.
        self._counts = np.zeros((2, len(integer)))

    def split(self, node: Node[Branching], x: Floats) -> tuple[tuple[Box, Box], Branching]:
        """Split the node's box in two, so that neither part holds the fractional point `x`.

        Returns the two boxes, and the record that their nodes are to carry. The box that is nearer
        to `x` comes last, which makes the tree search it first.
        """
        distances = np.array([x - np.floor(x), np.ceil(x) - x])
        predicted_gains = self._pseudo_costs() * distances
        scores = predicted_gains[_DOWN] * predicted_gains[_UP]
        column = int(np.argmax(np.where(self._integer, scores, -1)))

        value = x[column]
        down, up = node.box.split(column, math.floor(value), math.ceil(value))
        is_nearer_to_up = distances[_DOWN, column] >= 0.5
        boxes = (down, up) if is_nearer_to_up else (up, down)
        return boxes, Branching(column, value, parent_bound=node.bound)

    def record_gain(self, node: Node[Branching], bound: float) -> None:
        """Record what the node's `bound` gains on its parent's. Only a node's first call counts."""
        branching = node.state
        node.state = None
        if branching is None:
            return
        gain = bound - branching.parent_bound
        if not math.isfinite(gain):
            return

        column = branching.column
        if node.box.lower[column] > branching.value:
            direction = _UP
            distance = abs(node.box.lower[column] - branching.value)
        else:
            direction = _DOWN
            distance = abs(node.box.upper[column] - branching.value)
        self._gains[direction, column] += max(gain, 0) / max(distance, _SHORTEST_DISTANCE)
        self._counts[direction, column] += 1

    def _pseudo_costs(self) -> Floats:
        """Return the expected gain per unit, by direction and variable."""
        overall_average = (self._gains.sum() + _INITIAL_GAIN) / (self._counts.sum() + 1)
        gains = self._gains + overall_average / _OBSERVATION_WEIGHT
        counts = self._counts + 1 / _OBSERVATION_WEIGHT
        return gains / counts
