"""What the leading rank asks of the LPs of some nodes, and what it gets back."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats

from .cuts import FutureCuts

_NO_SLOPES = np.zeros(0)


class Answer(NamedTuple):
    """The outcome of a node's LP at one state of its parent. The default stands for a failure."""

    #: The values of the LP's columns, if it is feasible.
    point: Floats | None = None
    #: A proven lower bound on the node's value, and its slopes in the parent's state.
    bound: float = -math.inf
    slopes: Floats = _NO_SLOPES
    #: If the LP is infeasible: the slopes and the constant of a cut that the state violates.
    feasibility_cut: Floats | None = None


class NodeBatch(NamedTuple):
    """Nodes that have one future, and programs of one family."""

    family: int
    #: The number of the future and its cuts. Leaves have neither.
    future: int | None
    cuts: FutureCuts | None
    #: By node: the number of its program, and the state of its parent.
    programs: list[int]
    states: list[Floats]
