"""What a pass reaches: nodes at given states, of which the equal ones count once.

A *visit* is a node's LP at one state of its parent. A *trial state* is a state at which a future is
evaluated, with a visit for each child. Nodes that have the same future and reach the same state
share a trial state, and so everything below it.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.trees.plan import Plan
from pyomo_meanrisk.problem.trees.tree import Tree

from .batches import Answer, NodeBatch
from .stages import Future, StageLps

#: States that agree in this many decimals are equal. The difference is far below what a row may be
#: off by, and above the noise in a solver's values.
_STATE_DECIMALS = 10
#: The most nodes in a batch. Smaller ones share the work more evenly, and end sooner when stopped.
_BATCH_SIZE = 64
#: The same for tiny LPs.
_TINY_BATCH_SIZE = 1024


@dataclass(eq=False, slots=True)
class Visit:
    """A node's LP at one `state` of its parent."""

    program: int
    future: Future | None
    state: Floats
    answer: Answer | None = None
    #: The number of the future's cuts that the answer is known to meet.
    cuts_met: int = 0
    #: Where the present pass goes on from this visit.
    trial: "TrialState | None" = None

    @property
    def point(self) -> Floats:
        """The values of the LP's columns, which must have been found."""
        assert self.answer is not None and self.answer.point is not None
        return self.answer.point

    @property
    def is_infeasible(self) -> bool:
        """Whether the LP is known to be infeasible. Further cuts cannot change that."""
        return self.answer is not None and self.answer.feasibility_cut is not None

    def is_solved(self, stage: StageLps) -> bool:
        """Return whether there is an answer that the cuts since then have not changed."""
        if self.answer is None:
            return False
        if self.future is None or self.is_infeasible:
            return True
        cuts = self.future.cuts
        if self.answer.bound == -math.inf:
            return False  # It was solved without a bound on θ, or in a box that may have grown.
        if self.cuts_met == len(cuts.limits):
            return True
        if not cuts.are_met(self.point[stage.cut_columns], since=self.cuts_met):
            return False
        self.cuts_met = len(cuts.limits)
        return True

    def settle(self, answer: Answer) -> None:
        """Take an answer that was found under all present cuts."""
        self.answer = answer
        self.cuts_met = 0 if self.future is None else len(self.future.cuts.limits)


@dataclass(eq=False, slots=True)
class TrialState:
    """A state at which a future is evaluated."""

    future: Future
    state: Floats
    #: A visit for each child. They are made when a pass first goes on from here.
    children: list[Visit] = field(default_factory=list)
    #: Whether a feasibility cut has ruled the state out.
    is_cut_off: bool = False

    def visit_children(self) -> list[Visit]:
        """Return a visit for each child."""
        if not self.children:
            pairs = zip(self.future.programs, self.future.futures, strict=True)
            self.children = [Visit(program, future, self.state) for program, future in pairs]
        return self.children


class KnownTrialStates:
    """The trial states of one stage that recent passes have reached, with all their answers."""

    def __init__(self, stage: StageLps) -> None:
        self._state_columns = stage.cut_columns[:-1]
        self._recent: dict[tuple[int, bytes], TrialState] = {}
        self._older: dict[tuple[int, bytes], TrialState] = {}

    def reached_by(self, visits: list[Visit]) -> list[TrialState]:
        """Give each of some solved visits its trial state, and return the distinct ones."""
        states = np.array([visit.point for visit in visits])[:, self._state_columns]
        # Adding zero turns −0.0 into 0.0.
        rounded = np.round(states, _STATE_DECIMALS) + 0.0
        reached = {}
        for visit, state, key_of_state in zip(visits, states, rounded, strict=True):
            assert visit.future is not None
            key = (visit.future.number, key_of_state.tobytes())
            trial = self._recent.get(key) or self._older.get(key)
            if trial is None:
                trial = TrialState(visit.future, state.copy())
            visit.trial = reached[key] = self._recent[key] = trial
        return list(reached.values())

    def forget_older(self) -> None:
        """Drop the trial states that have not been reached since the last call."""
        self._older = self._recent
        self._recent = {}


def in_batches(visits: list[Visit], stage: StageLps) -> tuple[list[Visit], list[NodeBatch]]:
    """Sort visits into batches. Return them in their new order, and the batches."""
    families = stage.programs.family_of(np.array([visit.program for visit in visits])).tolist()
    groups = defaultdict(list)
    for visit, family in zip(visits, families, strict=True):
        groups[family, visit.future].append(visit)

    batches = []
    size = _TINY_BATCH_SIZE if stage.is_tiny else _BATCH_SIZE
    for (family, future), members in groups.items():
        for start in range(0, len(members), size):
            some = members[start : start + size]
            batch = NodeBatch(
                family=family,
                future=None if future is None else future.number,
                cuts=None if future is None else future.cuts,
                programs=[visit.program for visit in some],
                states=[visit.state for visit in some],
            )
            batches.append(batch)
    return [visit for members in groups.values() for visit in members], batches


def plan_of(tree: Tree, stages: list[StageLps], layers: list[list[Visit]]) -> Plan:
    """Return the plan of a pass that has left nothing out. `layers` has each stage's visits."""
    tables = [
        np.array([visit.point[stage.incoming : -1] for visit in visits])
        for stage, visits in zip(stages, layers, strict=True)
    ]
    rows = [np.zeros(1, dtype=int)]
    for t, visits in enumerate(layers[:-1]):
        # The children of a trial state stand together in the next layer.
        position = {child: k for k, child in enumerate(layers[t + 1])}
        first_children = [position[each.trial.children[0]] for each in visits if each.trial]
        parents = tree.stages[t + 1].parents
        place_among_siblings = np.arange(len(parents)) - tree.child_starts(t)[parents]
        rows.append(np.array(first_children)[rows[t][parents]] + place_among_siblings)
    return Plan(tables, rows)
