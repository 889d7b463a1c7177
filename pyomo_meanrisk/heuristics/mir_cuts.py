"""Mixed-integer rounding (MIR) cuts on the first stage, made from feasibility cuts.

In an LP, a fraction of a facility can serve a small demand that really takes all of it. The proof
that a scenario is infeasible at some x is an inequality in x alone. Its mixed-integer rounding
(Nemhauser and Wolsey 1990) holds for all integer decisions, and is stronger than anything that the
scenario's LP implies. Marchand and Wolsey (2001) round sums of rows too, but they build the sums
heuristically, while here they come from the dual rays of infeasible scenario LPs.

This file runs a cutting-plane loop: find the cheapest fractional first stage, cut it off, and
repeat until its cost stalls. That applies to integer variables that only ever help the recourse,
such as capacities. Every master and extensive form gets the cuts, since a solver would take far
longer to find their like. The cuts themselves are derived by the task `SeparateMirCuts`, which runs
in the *pool* of scenarios.
"""

from dataclasses import replace

import numpy as np

from pyomo_meanrisk._common import Flags, Floats
from pyomo_meanrisk._switches import is_on
from pyomo_meanrisk.scheduling.steps import Work
from pyomo_meanrisk.search.benders.cut_lp import CutLp
from pyomo_meanrisk.search.proposals import Proposals
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.subproblems.tasks.mir_separation import SeparateMirCuts

from .locks import count_locks

#: A first incumbent is more urgent than the cuts, and may show that there is little to gain. So the
#: loop waits until rounding has found one or has failed. It waits no longer than until the run is
#: this many times as old as at first, since the extensive form waits for the cuts in turn.
_LONGEST_WAIT_FACTOR = 20
#: Below this relative gap, the cuts have too little to gain.
_SMALL_GAP = 0.02
#: The cuts raise only the first-stage cost, so that must explain at least this share of the gap.
_LEAST_SHARE_OF_GAP = 0.1

#: Progress is judged over this many rounds, since a single one may gain nothing by chance.
_STALL_ROUNDS = 4
#: The loop ends once those rounds have gained no more than this share of what all rounds have.
_STALL_SHARE = 0.005

#: One round asks as many scenarios as have their LPs solved in this time, so that it stays short.
_ROUND_SECONDS = 0.3
#: The most scenarios in a round, since each one takes several LPs and their roundings.
_MOST_SCENARIOS = 32
#: The most cuts that one round keeps, since each one enlarges every master and extensive form.
_MOST_CUTS = 100
#: Cuts that agree to this many decimals count as one.
_DECIMALS = 6


def mir_cuts(search: Search) -> Work:
    """Strengthen the first stage with MIR cuts, unless an earlier search has done so."""
    cache = search.cache
    clock = search.pool.clock
    separator = MirSeparator(search)
    assert cache.expected_value_problem is not None
    if cache.has_sought_mir_cuts or not separator.applies:
        return

    end_of_wait = _LONGEST_WAIT_FACTOR * clock.now

    def may_begin() -> bool:
        has_incumbent = search.progress.best is not None
        return has_incumbent or cache.has_rounding_failed or clock.now > end_of_wait

    yield may_begin

    cost = cache.expected_value_problem.cost[: len(cache.start)] + search.objective.outside
    if _is_promising(search, cost):
        yield from _cutting_plane_loop(search, separator, cost)
        cache.has_sought_mir_cuts = True


def _is_promising(search: Search, cost: Floats) -> bool:
    """Return whether the gap is wide, and a fair part of it is in the first-stage `cost`."""
    progress = search.progress
    if progress.best is None or progress.bound == -np.inf:
        return True
    cost_above_relaxation = cost @ (progress.best.x - search.cache.start)
    gap = progress.incumbent - progress.bound
    is_wide = progress.relative_gap >= _SMALL_GAP
    return bool(is_wide and cost_above_relaxation >= _LEAST_SHARE_OF_GAP * gap)


def _cutting_plane_loop(search: Search, separator: "MirSeparator", cost: Floats) -> Work:
    """Cut off the fractional first stage of least `cost`, again and again, until that cost stalls.

    The last fractional points then become the *proposals*, the first stages from which other
    heuristics start.
    """
    pool = search.pool
    cuts = search.evaluator.cuts
    relaxation = CutLp(pool, replace(pool.first_stage_rows, cost=cost), cuts)
    points: list[Floats] = []
    while True:
        x = pool.call(relaxation.lp.solve).values
        if x is None:
            return
        points.append(x)
        if _has_stalled(np.array(points) @ cost):
            search.cache.proposals = Proposals.equally_weighted(np.array(points[-_STALL_ROUNDS:]))
            return
        separator.cut(x)
        if not cuts.mir_cuts:
            return  # The problem seems to have no such cuts.
        relaxation.take_feasibility_cuts()
        yield None


def _has_stalled(values: Floats) -> bool:
    """Return whether the last rounds have added little to the LP's `values`, one for each round."""
    if len(values) <= _STALL_ROUNDS:
        return False
    recent_gain = values[-1] - values[-1 - _STALL_ROUNDS]
    return bool(recent_gain <= _STALL_SHARE * np.ptp(values))


class MirSeparator:
    """Separates MIR cuts: chooses the scenarios to derive them from, and the cuts to keep."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._rng = np.random.default_rng(0)

        first_stage = search.pool.first_stage
        locks = count_locks(search, only_recourse_rows=True)
        #: For a variable that helps the recourse in one direction only, its bound in the other
        #: direction. It is infinite for all other variables.
        self._least_helpful_bound = np.select(
            [locks.only_down, locks.only_up],
            [first_stage.box.lower, first_stage.box.upper],
            default=np.inf,
        )
        has_candidates = bool((np.isfinite(self._least_helpful_bound) & first_stage.integer).any())
        is_allowed = search.pool.precautions.takes_shortcuts and is_on("mir_cuts")
        #: Whether cuts are looked for at all.
        self.applies = has_candidates and is_allowed

    def cut(self, x: Floats) -> None:
        """Add the deepest cuts against the first stage `x` that some random scenarios give."""
        if not self.applies:
            return
        chosen = self._draw_scenarios()
        seed = int(self._rng.integers(2**31))
        # A scenario is made infeasible by moving from x toward this point.
        bound = self._least_helpful_bound
        least_helpful_point = np.where(np.isfinite(bound), bound, x)
        found = self._search.pool.run(SeparateMirCuts(x, least_helpful_point, chosen, seed))

        distinct = {}
        for inequality in found:
            coefficients = np.append(inequality.slopes, inequality.least)
            distinct[coefficients.round(_DECIMALS).tobytes()] = inequality
        deepest_first = sorted(distinct.values(), key=lambda inequality: -inequality.depth(x))
        for inequality in deepest_first[:_MOST_CUTS]:
            # From  slopes · x ≥ least  to the stored form,  −slopes · x + least ≤ 0.
            self._search.evaluator.cuts.add_mir_cut(np.append(-inequality.slopes, inequality.least))

    def _draw_scenarios(self) -> Flags:
        """Choose as many random scenarios as a round has time for, and at least one per worker."""
        pool = self._search.pool
        affordable = self._search.cache.lps_within(_ROUND_SECONDS)
        count = max(min(affordable, _MOST_SCENARIOS), pool.capacity)
        random_ranks = self._rng.permutation(len(pool.p))
        return random_ranks < count
