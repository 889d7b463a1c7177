"""While no decision meets the limits, search around the one that comes nearest."""

import numpy as np

from ..search import Search
from ..steps import Work, a_while
from .polishing import polish
from .small_forms import solve_within
from .surroundings import Surroundings

#: A solve gets the time of this many scenario LPs, and at least that many seconds.
_LPS, _SECONDS = 10, 3.0


def easing(search: Search) -> Work:
    """Until there is an incumbent."""
    progress, objective = search.progress, search.objective
    surroundings, seconds = Surroundings(search, 2), max(_SECONDS, _LPS * search.memory.lp_seconds)
    while objective.caps and progress.best is None:
        misses = [each for each in search.evaluator.known() if np.isfinite(each.lower).all()]
        if nearest := min(misses, key=lambda each: objective.excess(each.lower), default=None):
            yield from polish(search, nearest)
        if nearest is None or surroundings.exhausted:
            yield a_while(search.pool.clock)
        elif progress.best is None:
            job = yield from solve_within(search, surroundings.around(nearest.x), seconds)
            surroundings.adapt(job.seconds / seconds, improved=False)
