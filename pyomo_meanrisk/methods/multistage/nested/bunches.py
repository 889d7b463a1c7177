"""Solve the leaves of a batch with the optimal bases of a few of them, as `bunching` explains."""

import numpy as np

from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.subproblems.recourse.bunching import MIN_BUNCH_SIZE, Basis
from pyomo_meanrisk.subproblems.recourse.second_stage import RecourseBounds
from pyomo_meanrisk.subproblems.solvers.lp import Lp

from .batches import Answer, NodeBatch

#: This many bases may solve nothing before bunching is judged by what it has saved.
_FREE_BASES = 3


class Bunches:
    """The leaves of one batch, whose programs have the same costs and the same matrix."""

    def __init__(self, family: Family, batch: NodeBatch, first_program: int) -> None:
        ks = np.array(batch.programs) - first_program
        states = np.array(batch.states)
        own = slice(states.shape[1], None)
        self._cost = family.template.cost
        self._matrix = family.template.matrix.toarray()
        self._offsets = family.table("offset", ks)[:, 0]
        self._bounds = RecourseBounds(
            row_lower=family.table("row_lower", ks),
            row_upper=family.table("row_upper", ks),
            lower=np.hstack([states, family.table("lower", ks)[:, own]]),
            upper=np.hstack([states, family.table("upper", ks)[:, own]]),
        )
        #: By leaf, which of its bounds exist. A dual solution needs those that it rests on.
        self._is_finite = np.isfinite(np.hstack(self._bounds))
        self._is_open = np.ones(len(ks), dtype=bool)
        #: The LPs that the bases have saved, less what they have cost. Bunching ends at 0.
        self._credit = _FREE_BASES * MIN_BUNCH_SIZE

    def later_answers(self, position: int, answer: Answer, lp: Lp) -> dict[int, Answer]:
        """Return by position the answers from the basis with which `lp` has just solved a leaf."""
        if self._credit <= 0:
            return {}
        self._is_open[: position + 1] = False
        is_alike = (self._is_finite == self._is_finite[position]).all(axis=1)
        others = np.flatnonzero(self._is_open & is_alike)
        if len(others) == 0:
            return {}

        assert answer.point is not None
        own = RecourseBounds(*(table[[position]] for table in self._bounds))
        basis = Basis(self._cost, self._matrix, lp.basic_variables(), own, answer.point, lp.duals())
        theirs = RecourseBounds(*(table[others] for table in self._bounds))
        is_feasible, points = basis.solve(theirs, len(others))
        bunch = others[is_feasible]
        points = points[is_feasible]
        values = points @ self._cost + self._offsets[bunch]

        self._is_open[bunch] = False
        self._credit += len(bunch) - MIN_BUNCH_SIZE
        return {
            other: Answer(point, value, answer.slopes)
            for other, point, value in zip(bunch.tolist(), points, values.tolist(), strict=True)
        }
