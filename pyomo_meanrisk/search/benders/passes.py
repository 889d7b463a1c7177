"""Passes: solve the scenario LPs at one first-stage point, and store the Benders cuts they give.

A *pass* is the subproblem step of the L-shaped method at one point. The textbook's solves every
scenario, and this one solves as few as it can. It starts from the lower bounds that the stored cuts
give on the scenario costs, and raises them in growing batches. The first batch solves no LP, and
only tries the dual solutions of earlier passes. Later ones begin with the scenarios that weigh most
in the objective.

The objective is monotone in the costs, so its value at the lower bounds is a lower bound too. Once
that reaches the caller's target, the point is ruled out and the pass stops. This is the idea of an
oracle with on-demand accuracy (Wolf, Fábián, Koberstein and Suhl 2014), applied after every batch.
A pass can also be told to stop after a sample, and then estimates what the rest would give.

The *pool* holds the scenarios, and solves their LPs on its threads and MPI ranks.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from pyomo_meanrisk._common import Flags, Floats
from pyomo_meanrisk.search.batches import BATCH_GROWTH
from pyomo_meanrisk.search.objective import Objective
from pyomo_meanrisk.subproblems.pool import Pool
from pyomo_meanrisk.subproblems.recourse.lp_results import (
    FeasibilityCut,
    FeasibleRecourse,
    LpResults,
    OptimalityCuts,
)
from pyomo_meanrisk.subproblems.tasks.recourse_lps import SolveRecourseLps

from .cuts import RELATIVE_ROUNDING, Cuts

#: The first batch of LPs is this share of what the last pass needed. Successive passes tend to be
#: alike, so a few batches reach that number without overshooting it by much.
_FIRST_BATCH_SHARE_OF_LAST_PASS = 0.25
#: The least share of all scenarios in the first batch, because every batch has an overhead.
_SMALLEST_FIRST_BATCH = 0.002
#: The greatest share of all scenarios in the first batch, to rule out a poor point cheaply.
_LARGEST_FIRST_BATCH = 0.03
#: A pass that has solved more than this share of the scenarios does not stop for being a sample.
#: The rest costs less than what is done, and makes the pass exact.
_LARGEST_SAMPLE_SHARE = 0.5
#: A cut within this relative distance of a feasible cost proves it optimal, up to rounding.
_OPTIMALITY_TOLERANCE = 1e-9


@dataclass(eq=False)
class Pass:
    """What the scenario LPs have shown at one first-stage point."""

    #: The point.
    x: Floats
    #: Proven lower bounds on the scenario costs. +inf stands for infeasible recourse.
    lower: Floats
    #: By scenario, whether it needs no further LP at this point.
    solved: Flags
    #: The objective at those lower bounds, and so a lower bound on the objective at `x`.
    value: float = -math.inf
    #: The LP solutions that are feasible recourse, integrality included.
    feasible_recourse: list[FeasibleRecourse] = field(default_factory=list)
    #: The cuts of the scenarios that were found to have infeasible recourse.
    feasibility_cuts: list[FeasibilityCut] = field(default_factory=list)
    #: The scenarios with a positive probability whose LP is unbounded.
    unbounded: list[int] = field(default_factory=list)
    #: Whether every LP was solved to optimality, so that `value` is that of the LP relaxation.
    exact: bool = False
    #: The time that the pass took.
    seconds: float = 0.0
    #: An estimate of the value that solving all LPs would give. It is not a bound.
    estimated_value: float = -math.inf

    @property
    def finished(self) -> bool:
        """Whether the pass is at its end: all LPs are solved, or one is infeasible or unbounded."""
        return bool(self.feasibility_cuts or self.unbounded or self.solved.all())


class Passes:
    """Makes passes over the scenarios of one pool, and keeps the store of their cuts."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        #: The cuts of all passes so far.
        self.cuts = Cuts(len(pool.p), len(pool.first_stage.integer))
        #: The number of scenario LPs that have been solved.
        self.lps = 0
        #: The share of the scenarios in the next pass's first batch of LPs.
        self._first_batch_share = _LARGEST_FIRST_BATCH

    def make(
        self,
        x: Floats,
        objective: Objective,
        target: float,
        sample_size: float,
        with_recourse: bool,
        feasible_costs: Floats | float,
    ) -> Pass:
        """Solve scenario LPs at `x` in growing batches, and store their cuts.

        Parameters
        ----------
        x
            The first-stage point, which may be fractional.
        objective
            What turns the scenario costs into one value, and says which scenarios matter most.
        target
            Stop once the objective at `x` is proven to reach this. With +inf, go on.
        sample_size
            Stop once this many scenarios are solved. With +inf, go on.
        with_recourse
            Whether to keep the second-stage values of feasible recourse, and not only its cost.
        feasible_costs
            The costs of feasible recourse at `x` where some is known, and +inf elsewhere. A
            scenario needs no LP if its cuts already reach that cost.
        """
        pool = self._pool
        began = pool.clock.now
        scenario_count = len(pool.p)

        old_bounds = self.cuts.at(x).values
        tolerances = _OPTIMALITY_TOLERANCE * (1 + np.abs(np.nan_to_num(old_bounds)))
        result = Pass(
            x,
            lower=old_bounds.copy(),
            solved=old_bounds + tolerances >= feasible_costs,
            value=objective.value(x, old_bounds),
        )
        # While some scenario has no cut, a sample could give no finite estimate.
        has_lower_bound = result.value > -math.inf
        if not has_lower_bound:
            sample_size = scenario_count

        new_cuts = _NewCuts(scenario_count)
        failed = np.zeros(scenario_count, dtype=bool)
        batch_share = 0.0  # A batch of no LPs tries the dual solutions of earlier passes.
        try:
            while not _may_stop(result, target, sample_size):
                importance = np.where(result.solved, 0, objective.weights(result.lower))
                task = SolveRecourseLps(x, result.lower, importance, batch_share, with_recourse)
                self._record_batch(pool.run(task), result, new_cuts, failed)
                result.value = objective.value(x, result.lower)
                batch_share = self._next_batch_share(batch_share, target)
        finally:
            # The cuts are valid even if the time limit has interrupted the pass.
            optimality_cuts = new_cuts.best_by_scenario(result.lower)
            if optimality_cuts is not None:
                self.cuts.add(x, optimality_cuts)

        self._adapt_first_batch(result.solved)
        has_lp_without_optimum = bool(result.feasibility_cuts or failed.any())
        result.exact = bool(result.solved.all()) and not has_lp_without_optimum
        result.seconds = pool.clock.now - began
        result.estimated_value = _estimate_value(result, old_bounds, objective)
        return result

    def solve_some(self, x: Floats, objective: Objective, chosen: Flags) -> bool:
        """Solve the LPs of the `chosen` scenarios at `x`, and store their cuts.

        Returns whether all of them have an optimum.
        """
        # No cut can fall short of a cost of −inf, so the other scenarios need no LP.
        costs = np.where(chosen, math.inf, -math.inf)
        return self.make(x, objective, math.inf, math.inf, False, costs).exact

    def _record_batch(
        self, batch: LpResults, result: Pass, new_cuts: "_NewCuts", failed: Flags
    ) -> None:
        """Enter one batch in the pass's `result`, in its `new_cuts`, and in its `failed` LPs."""
        self.lps += batch.lps
        result.feasible_recourse += batch.feasible_recourse
        for scenarios in batch.solved:
            result.solved[scenarios] = True
        for scenarios in batch.failed:
            failed[scenarios] = True
        for scenarios in batch.unbounded:
            result.unbounded += [j for j in scenarios.tolist() if self._pool.p[j] > 0]
        for optimality_cuts in batch.optimality_cuts:
            new_cuts.add(optimality_cuts, result.lower)
        for feasibility_cut in batch.feasibility_cuts:
            result.feasibility_cuts.append(feasibility_cut)
            result.lower[feasibility_cut.scenarios] = math.inf
            self.cuts.add_feasibility_cut(result.x, feasibility_cut)

    def _next_batch_share(self, last_share: float, target: float) -> float:
        """Return the share of all scenarios to solve in the batch after one of `last_share`."""
        has_solved_lps = last_share > 0
        if has_solved_lps and target == math.inf:
            # There is no target to stop at, so further small batches would save nothing.
            return 1.0
        return max(self._first_batch_share, last_share * BATCH_GROWTH)

    def _adapt_first_batch(self, solved: Flags) -> None:
        """Size the next pass's first batch by the scenarios that this pass has `solved`."""
        if solved.any():
            share = _FIRST_BATCH_SHARE_OF_LAST_PASS * solved.mean()
            share = np.clip(share, _SMALLEST_FIRST_BATCH, _LARGEST_FIRST_BATCH)
            self._first_batch_share = float(share)


def _may_stop(result: Pass, target: float, sample_size: float) -> bool:
    """Return whether a pass has reached its target, has finished, or has solved its sample."""
    is_below_target = result.value < target or target == math.inf
    if not is_below_target or result.finished:
        return True
    solved_count = result.solved.sum()
    return bool(sample_size <= solved_count <= _LARGEST_SAMPLE_SHARE * len(result.solved))


def _estimate_value(result: Pass, old_bounds: Floats, objective: Objective) -> float:
    """Estimate the objective that a pass would have found by solving all of its scenarios.

    The unsolved scenarios are taken to lie as far above their `old_bounds`, from before the pass,
    as the solved ones did on average. With  rise = lower − old_bounds,  each is estimated at::

        lower_j + max(mean rise of the solved − mean rise of the unsolved, 0)
    """
    solved = result.solved
    is_partial = solved.any() and not solved.all()
    if not (is_partial and math.isfinite(result.value) and np.isfinite(old_bounds).all()):
        return result.value
    rises = result.lower - old_bounds
    # Shared dual solutions have raised the unsolved scenarios' bounds part of the way already.
    missing_rise = max(rises[solved].mean() - rises[~solved].mean(), 0)
    estimated_costs = np.where(solved, result.lower, result.lower + missing_rise)
    return objective.value(result.x, estimated_costs)


class _NewCuts:
    """Collects the optimality cuts of one pass, so that only each scenario's best is stored.

    A scenario can get several, because other scenarios' dual solutions may bound it too.
    """

    def __init__(self, scenario_count: int) -> None:
        #: The slopes of all cuts so far, in the blocks in which they have arrived.
        self._slope_blocks: list[Floats] = []
        #: The number of rows in those blocks together.
        self._row_count = 0
        #: By scenario, its best cut's row in the stacked blocks, or −1 if it has no new cut.
        self._best_rows = np.full(scenario_count, -1)

    def add(self, cuts: OptimalityCuts, lower: Floats) -> None:
        """Note the `cuts` that beat the scenarios' bounds `lower`, and raise those in place."""
        rounding = RELATIVE_ROUNDING * np.abs(cuts.values)
        improves = cuts.values - rounding > lower[cuts.scenarios]
        scenarios = cuts.scenarios[improves]
        values = cuts.values[improves]
        rows = cuts.slope_rows[improves]

        # A scenario may occur several times, which a plain assignment would get wrong.
        np.maximum.at(lower, scenarios, values)
        is_best = values == lower[scenarios]
        self._best_rows[scenarios[is_best]] = self._row_count + rows[is_best]
        self._slope_blocks.append(cuts.slopes)
        self._row_count += len(cuts.slopes)

    def best_by_scenario(self, lower: Floats) -> OptimalityCuts | None:
        """Return each scenario's best new cut, whose value is in `lower`. None if there is none."""
        scenarios = np.flatnonzero((self._best_rows >= 0) & np.isfinite(lower))
        if len(scenarios) == 0:
            return None
        return OptimalityCuts(
            scenarios=scenarios,
            values=lower[scenarios],
            slope_rows=self._best_rows[scenarios],
            slopes=np.vstack(self._slope_blocks),
        )
