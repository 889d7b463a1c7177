"""Solve a sub-MIP: the extensive form within a box of first-stage decisions.

The solver works on it in the background, for a limited time. If all scenarios together are too
large for that, the sub-MIP has only a sample of them, which leans toward the costly ones. Its
solution may then be infeasible in the others, and is repaired before it is offered.

The *pool* holds the scenarios, with their probabilities ``p``, and solves them.
"""

from collections.abc import Generator

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.scheduling.background_solve import BackgroundSolve
from pyomo_meanrisk.scheduling.steps import Step, Wait
from pyomo_meanrisk.search.progress import Progress
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.search.tolerances import NOISE
from pyomo_meanrisk.subproblems.solvers.request import Request

from .repair import repair_and_offer

#: The most entries and columns of a sub-MIP before presolve, which bounds the solver's memory.
_MOST_NONZEROS = 1_200_000
#: The time of an LP grows faster than its number of scenarios. So the number that fits into a
#: given time is taken to grow only with this power of that time.
_SCENARIOS_BY_TIME_EXPONENT = 2 / 3
#: Fixing variables wins some of that back. It is taken to make an LP this many times quicker.
_SPEED_UP_BY_FIXING = 10
#: The sample's ranks, from the costliest scenario down, grow with this power. So it is densest in
#: the tail, which a measure weighs most and a decision most easily neglects.
_TAIL_EXPONENT = 1.5

#: A sub-MIP need only be solved well enough to close a good part of the search's gap. So its own
#: gap is the present one divided by this.
_PRESENT_GAP_DIVISOR = 20
#: A sub-MIP's gap is at least the requested one divided by this: more accuracy would not show.
_REQUESTED_GAP_DIVISOR = 2
#: A sub-MIP's gap is at most this, since the search's gap may be wide only for a weak bound.
_WIDEST_GAP = 0.005
#: A sub-MIP's absolute gap is just below what the search can tell apart.
_ABSOLUTE_GAP = NOISE / 2


def extensive_form_is_small(search: Search) -> bool:
    """Return whether the extensive form with all scenarios is small enough for a sub-MIP."""
    return search.pool.nonzeros <= _MOST_NONZEROS


def solve_sub_mip(search: Search, box: Box, seconds: float) -> Generator[Wait | Step, None, float]:
    """Offer the best decision in `box` that the solver finds within `seconds`.

    Return the seconds that the solver has used.
    """
    pool = search.pool
    sample_size = _affordable_scenarios(search, seconds)
    is_sampled = sample_size < len(pool.p)
    if is_sampled:
        form = search.sampled_form(_stratified_sample(search, sample_size))
    else:
        form = search.extensive_form()

    request = Request(gap=_gap(search.progress), absolute_gap=_ABSOLUTE_GAP, seconds=seconds)
    solve = BackgroundSolve(search, form, box, request=request)
    yield solve

    # With all scenarios, the background solve has offered its solutions as they came.
    values = solve.solution.values
    if is_sampled and values is not None:
        decision = pool.first_stage.snap(values[: len(box.lower)])
        yield from repair_and_offer(search, decision)
    return solve.seconds


def _affordable_scenarios(search: Search, seconds: float) -> int:
    """Return how many scenarios a sub-MIP can have that is to be solved within `seconds`."""
    pool = search.pool
    by_size = _MOST_NONZEROS * len(pool.p) / max(pool.nonzeros, 1)
    lp_count = search.cache.lps_within(_SPEED_UP_BY_FIXING * seconds)
    by_time = lp_count**_SCENARIOS_BY_TIME_EXPONENT
    return max(int(min(by_size, by_time)), 1)


def _gap(progress: Progress) -> float:
    """Return the relative gap to which a sub-MIP is solved."""
    tightest = progress.gap / _REQUESTED_GAP_DIVISOR
    gap = max(tightest, progress.relative_gap / _PRESENT_GAP_DIVISOR)
    return min(gap, _WIDEST_GAP)


def _stratified_sample(search: Search, size: int) -> Floats:
    """Return probabilities that are positive for at most `size` scenarios.

    The scenarios are sorted by falling cost and cut into strata, which widen toward the cheap end.
    The costliest scenario of each stratum gets the probability of the stratum.
    """
    p = search.pool.p
    order = np.argsort(-_estimated_costs(search), kind="stable")
    order = order[p[order] > 0]
    relative_ranks = (np.arange(size) / size) ** _TAIL_EXPONENT
    stratum_starts = np.unique((len(order) * relative_ranks).astype(int))
    sample = np.zeros(len(p))
    sample[order[stratum_starts]] = np.add.reduceat(p[order], stratum_starts)
    return sample


def _estimated_costs(search: Search) -> Floats:
    """Return the scenario costs of the incumbent, or else lower bounds on them, or else zeros."""
    best = search.progress.best
    if best is not None:
        return best.upper
    if search.cache.cost_lower_bounds is not None:
        return search.cache.cost_lower_bounds
    return np.zeros(len(search.pool.p))
