"""Consensus fixing: fix what the proposals agree on, and solve the rest as a sub-MIP.

A *proposal* is the first stage that a single scenario would choose. Each integer variable is kept
between its least and its greatest proposed value, rounded outward, which fixes it if all proposals
have the same integer. The sub-MIP is solved again whenever a method has new proposals.

This is a relative of RENS (Berthold 2014), which searches the roundings of one relaxed solution,
and of RINS (Danna, Rothberg and Le Pape 2005), which fixes what a relaxed solution and the
incumbent agree on. Here the many proposals take the place of the one relaxed solution.

With integer recourse, a sub-MIP is easy only if the first stage has little room at all. Then every
variable, continuous or not, is kept within one standard deviation of the proposals' mean.
"""

from collections.abc import Callable

import numpy as np

from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.problem.matrix.program import INTEGRALITY
from pyomo_meanrisk.scheduling.steps import Work
from pyomo_meanrisk.search.proposals import Proposals, spread
from pyomo_meanrisk.search.search import Search

from .fix_and_solve import FixingRule, Outcome, fix_and_solve, time_limit_of

#: A sub-MIP gets the time of at least this many scenario LPs. That is generous, since there is
#: only one sub-MIP for each set of proposals.
_TIME_LIMIT_IN_LPS = 40
#: The sub-MIP gets at least this share of the time so far, since later proposals are better ones.
_SHARE_OF_TIME_SO_FAR = 0.7
#: An incumbent with this relative gap or more has no say: it would only make the box larger.
_TRUSTED_GAP = 0.25
#: The box must fix more than one variable for this many integer ones. Otherwise the sub-MIP is
#: hardly easier than the problem itself.
_INTEGERS_PER_FIXED_VARIABLE = 3


def consensus_fixing(search: Search) -> Work:
    """Solve a sub-MIP over what the proposals leave open, whenever there are new ones."""
    yield from fix_and_solve(search, ConsensusRule(search))


class ConsensusRule(FixingRule):
    """Frees the variables on which the latest proposals disagree."""

    def __init__(self, search: Search) -> None:
        self._search = search
        #: Holds once the proposals behind the last box have been replaced; None before the first.
        self._has_new_proposals: Callable[[], bool] | None = None

    def is_finished(self) -> bool:
        """Return False, since new proposals may come at any time."""
        return False

    def prepare(self) -> Work:
        """Wait for proposals that have not been used yet."""
        if self._has_new_proposals is not None:
            yield self._has_new_proposals
        self._has_new_proposals = self._search.until_new_proposals()

    def choose_box(self) -> Box | None:
        """Return the box around the proposals, or None if it fixes too few variables."""
        proposals = self._search.cache.proposals
        assert proposals is not None
        if self._search.pool.integer_recourse:
            box = self._box_around_mean(proposals)
        else:
            box = self._box_around_all(proposals)
        return box if self._fixes_enough(box) else None

    def time_limit(self) -> float:
        """Return a time limit that grows with the model, and with the length of the run."""
        by_model = time_limit_of(self._search, _TIME_LIMIT_IN_LPS)
        by_run = _SHARE_OF_TIME_SO_FAR * self._search.pool.clock.now
        return max(by_model, by_run)

    def learn(self, outcome: Outcome) -> None:
        """Learn nothing, since the proposals decide the next box."""

    def _box_around_mean(self, proposals: Proposals) -> Box:
        """Return the box within one standard deviation of the proposals' mean."""
        first_stage = self._search.pool.first_stage
        mean, deviation = spread(proposals.x, proposals.weights)
        return Box(first_stage.snap(mean - deviation), first_stage.snap(mean + deviation))

    def _box_around_all(self, proposals: Proposals) -> Box:
        """Return the box that holds the proposals and a good incumbent.

        It is as small as can be in the integer variables, and leaves the continuous ones free.
        """
        first_stage = self._search.pool.first_stage
        progress = self._search.progress
        points = proposals.x
        if progress.best is not None and progress.relative_gap < _TRUSTED_GAP:
            points = np.vstack([points, progress.best.x])
        lower = np.floor(points.min(axis=0) + INTEGRALITY)
        upper = np.ceil(points.max(axis=0) - INTEGRALITY)
        return Box(
            np.where(first_stage.integer, lower, first_stage.box.lower),
            np.where(first_stage.integer, upper, first_stage.box.upper),
        )

    def _fixes_enough(self, box: Box) -> bool:
        """Return whether `box` fixes enough of the variables that the problem leaves free."""
        first_stage = self._search.pool.first_stage
        was_free = first_stage.box.lower < first_stage.box.upper
        is_fixed = box.lower == box.upper
        fixed_count = (was_free & is_fixed).sum()
        return bool(fixed_count > first_stage.integer.sum() / _INTEGERS_PER_FIXED_VARIABLE)
