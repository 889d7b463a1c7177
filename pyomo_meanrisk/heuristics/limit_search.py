"""Large neighbourhood search for a first decision that meets the user's limits on risk.

Under tight limits, every decision that has been evaluated may break one. Then there is no incumbent
for the other heuristics to improve. This one starts from the *nearest miss*, the decision that
exceeds the limits least. It polishes that decision, fixes all but a few related variables at its
values, and solves the rest as a sub-MIP, in which the limits are constraints.
"""

import numpy as np

from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.scheduling.steps import Work, poll_later
from pyomo_meanrisk.search.evaluation import Evaluation
from pyomo_meanrisk.search.search import Search

from .fix_and_solve import FixingRule, Outcome, fix_and_solve, time_limit_of
from .neighbourhoods import Neighbourhoods
from .polishing import polish

#: A sub-MIP gets the time of this many scenario LPs. The method lives on many short solves.
_TIME_LIMIT_IN_LPS = 10
#: The seed of the random neighbourhoods. Each heuristic has its own, so that they try other boxes.
_SEED = 2


def limit_search(search: Search) -> Work:
    """Solve sub-MIPs around the decision that exceeds the limits least, until one meets them."""
    yield from fix_and_solve(search, LimitRule(search))


class LimitRule(FixingRule):
    """Frees a few related variables of the decision that comes nearest to meeting the limits."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._neighbourhoods = Neighbourhoods(search, _SEED)
        self._time_limit = time_limit_of(search, _TIME_LIMIT_IN_LPS)
        #: The decision to search around next, if `prepare` has found one.
        self._center: Evaluation | None = None

    def is_finished(self) -> bool:
        """Return whether the problem has no limits, or some decision meets them."""
        has_limits = bool(self._search.objective.caps)
        return not has_limits or self._search.progress.best is not None

    def prepare(self) -> Work:
        """Find and polish the nearest miss. If there is nothing to search, wait for a while."""
        nearest_miss = self._nearest_miss()
        if nearest_miss is not None:
            yield from polish(self._search, nearest_miss)
        if nearest_miss is None or self._neighbourhoods.exhausted:
            self._center = None
            yield poll_later(self._search.pool.clock)
        else:
            self._center = nearest_miss

    def choose_box(self) -> Box | None:
        """Return a random neighbourhood of the nearest miss, unless the limits are met by now."""
        if self._center is None or self.is_finished():
            return None
        return self._neighbourhoods.around(self._center.x)

    def time_limit(self) -> float:
        """Return the time limit, which is the same for every sub-MIP."""
        return self._time_limit

    def learn(self, outcome: Outcome) -> None:
        """Resize the neighbourhood. A sub-MIP that improves is the last, so this one has not."""
        self._neighbourhoods.adapt(outcome.effort, improved=False)

    def _nearest_miss(self) -> Evaluation | None:
        """Return the known decision whose lower bounds on the costs exceed the limits least.

        A decision with an infeasible scenario, or with no bound for one, does not count.
        """
        known = self._search.evaluator.known()
        misses = [each for each in known if np.isfinite(each.lower).all()]
        excess = self._search.objective.excess
        return min(misses, key=lambda miss: excess(miss.lower), default=None)
