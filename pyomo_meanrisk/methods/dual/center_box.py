"""The center box: a small box around the root's proposals, where the extensive form is easy.

This belongs to dual decomposition, a branch and bound whose nodes are boxes of first-stage
decisions. A *proposal* is the first stage that one Lagrangian subproblem chooses. Lagrangian bounds
quickly prune boxes that are far from the proposals, but close slowly on continuous variables near
the optimum. A MILP solver is the other way round: inside a small box, presolve and its cuts settle
most of every scenario.

So the root is branched into the center box and the boxes around it. All of them stay in the tree,
and the extensive form over the center box is also solved in the background. Its bound holds for
every node inside that box. This is no part of the algorithm of Märkert and Schultz (2004).
"""

import math

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.scheduling.background_solve import BYTES_PER_ENTRY, BackgroundSolve
from pyomo_meanrisk.scheduling.steps import Role, Step, Work
from pyomo_meanrisk.search.proposals import spread
from pyomo_meanrisk.search.saved_state import Arrays, UserUnits
from pyomo_meanrisk.search.search import Search

#: The name under which a checkpoint has the box.
_PART = "dual/center_box"
#: The most boxes around the center box. More would cost more to prune than the center box saves.
_MAX_OUTER_BOXES = 30
#: Up to this number of scenarios, the center box has its full size.
_FULL_SIZE_SCENARIOS = 256
#: With more scenarios, its continuous sides shrink as this power of their number. Scenarios slow
#: the MILP solver down more than they do the subproblems, so it gets less of the space.
_SHRINKING_POWER = -0.25
#: A continuous side reaches at least this fraction of the variable's scale from the center, so that
#: the box has room even where the proposals agree.
_MIN_RADIUS = 0.5


def has_few_free_variables(box: Box) -> bool:
    """Return whether every center box in `box` leaves few enough boxes around it."""
    free_count = np.count_nonzero(box.lower < box.upper)
    most_outer_boxes = 2 * free_count  # One below and one above the center box, in each variable.
    return bool(most_outer_boxes <= _MAX_OUTER_BOXES)


class CenterBox:
    """The box within about one standard deviation of the proposals, and its background solve.

    With the weighted mean m and standard deviation σ of a variable's proposals, its side is m ± r,
    rounded if the variable is integer. For S scenarios::

        integer:     r = σ
        continuous:  r = min(shrinking, 1) · max(σ, _MIN_RADIUS · scale)
        shrinking = (S / _FULL_SIZE_SCENARIOS) ^ _SHRINKING_POWER
    """

    def __init__(self, search: Search, box: Box, bound: float = -math.inf) -> None:
        self.box = box
        #: The scheduler's step that solves the extensive form over the box.
        self.step = Step(
            "center_box",
            self._solve(search),
            role=Role.ASSISTANT,
            method="dual",
            memory=BYTES_PER_ENTRY * search.pool.nonzeros,
        )
        self._integer = search.pool.first_stage.integer
        #: The best bound that the background solve has proven so far.
        self._bound = bound
        search.saved_state.keep(_PART, lambda: self._saved_form(UserUnits(search)))

    @classmethod
    def around(
        cls, search: Search, proposals: Floats, weights: Floats, scale: Floats
    ) -> "CenterBox":
        """Place the box around the weighted `proposals`. `scale` is their usual spread."""
        pool = search.pool
        first_stage = pool.first_stage
        center, deviation = spread(proposals, weights)
        scenario_count = len(pool.p)
        shrinking = scenario_count**_SHRINKING_POWER / _FULL_SIZE_SCENARIOS**_SHRINKING_POWER
        continuous_radius = min(shrinking, 1) * np.maximum(deviation, _MIN_RADIUS * scale)
        radius = np.where(first_stage.integer, deviation, continuous_radius)
        return cls(
            search, Box(first_stage.snap(center - radius), first_stage.snap(center + radius))
        )

    @classmethod
    def resumed(cls, search: Search) -> "CenterBox | None":
        """Return the box that a checkpoint has, with its bound. The solver's tree starts afresh."""
        saved = search.saved_state.resumed(_PART)
        if saved is None or not search.pool.uses_highs:
            return None
        units = UserUnits(search)
        box = Box(*units.x_from_user(saved["box"]))
        return cls(search, box, float(units.objective_from_user(saved["bound"])))

    def bound_over(self, box: Box) -> float:
        """Return the background solve's bound if `box` lies in the center box, and else −inf."""
        corners = np.array([box.lower, box.upper])
        if self.box.holds(corners).all():
            return self._bound
        return -math.inf

    def carve(self, box: Box) -> tuple[Box, ...]:
        """Cut `box` into the center box, which comes first, and the boxes around it.

        Returns no boxes if there would be too many, or if the center box fills `box`.
        """
        outer_boxes = []
        rest = box
        # Integer variables go first. Their outer boxes are pruned at once, and what they cut off
        # stays out of all later boxes.
        for column in np.argsort(~self._integer, kind="stable"):
            lower = self.box.lower[column]
            upper = self.box.upper[column]
            # Integer ranges are split between two integers. Continuous ones share their end.
            spacing = 1.0 if self._integer[column] else 0.0
            if rest.lower[column] < lower:
                below, rest = rest.split(column, lower - spacing, lower)
                outer_boxes.append(below)
            if rest.upper[column] > upper:
                rest, above = rest.split(column, upper, upper + spacing)
                outer_boxes.append(above)
        if not outer_boxes or len(outer_boxes) > _MAX_OUTER_BOXES:
            return ()
        return (rest, *outer_boxes)

    def _solve(self, search: Search) -> Work:
        """Start the solver on the extensive form over the box, and wait until it ends."""
        if search.progress.prunes(self._bound):
            return
        yield BackgroundSolve(search, search.extensive_form(), self.box, self._update_bound)

    def _saved_form(self, units: UserUnits) -> Arrays:
        return {
            "box": units.x_to_user(np.array(self.box)),
            "bound": np.array(units.objective_to_user(self._bound)),
        }

    def _update_bound(self, bound: float, _nodes: int) -> None:
        self._bound = max(self._bound, bound)
