"""Flatten the steep cuts of a penalty, so that a MILP master can be trusted with them.

A penalty of 1e8 gives optimality cuts with slopes of 1e8 or more. Branch and bound on such rows
cuts off the optimum now and then, however they are scaled. So a steep cut c is replaced by its
convex combination with a *gentle* cut g of the same scenario, which is one that is not steep::

    θ  ≥  g(x) + λ · (c(x) − g(x)),      0 < λ < 1

That is valid because both cuts are. It is about what a lower penalty would give, and so it mostly
rules out the same decisions. Where it does not, the master cannot close the gap.

A cut in one array has its slopes first, and its constant last.
"""

from functools import cached_property

import numpy as np

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.search.search import Search

from .master import NoBoundFromCuts

#: No cut counts as steep up to this slope.
_HARMLESS_SLOPE = 1e5
#: Where costs are large, a slope is also harmless up to this many times the usual cost. That is the
#: cost of the cheapest scenario, or of the median first-stage variable if that is greater.
_HARMLESS_SLOPE_PER_COST = 1e3


class CutFlattener:
    """Replaces steep optimality cuts by weaker ones that a MILP solver can handle."""

    def __init__(self, search: Search) -> None:
        self._search = search
        #: Whether any cut has been weakened.
        self.has_flattened = False

    def flatten(self, cuts: Floats, scenarios: Integers, x: Floats) -> Floats:
        """Return the `cuts` of these `scenarios`, with the steep ones flattened near `x`.

        Raises `NoBoundFromCuts` if a scenario has no gentle cut, and no lower bound on its cost.
        """
        steepness = _steepness(cuts[:, :-1])
        if not np.any(steepness > _HARMLESS_SLOPE):
            return cuts  # That is the usual case, and it takes no LPs for the scenarios' costs.

        flattened = cuts.copy()
        for row in np.flatnonzero(steepness > self._greatest_gentle_slope):
            share = self._greatest_gentle_slope / steepness[row]
            gentle_cut = self._highest_gentle_cut(scenarios[row], x)
            flattened[row] = share * cuts[row] + (1 - share) * gentle_cut
            self.has_flattened = True
        return flattened

    @cached_property
    def _greatest_gentle_slope(self) -> float:
        """The greatest slope of a gentle cut."""
        floors = self._search.cost_lower_bounds()
        finite_floors = floors[np.isfinite(floors)]
        # Only the cheapest scenario counts, since any other may pay the penalty in every case.
        least_cost = abs(finite_floors.min()) if finite_floors.size else 0.0
        first_stage_costs = self._search.pool.cost_coefficients.first_stage
        median_first_stage_cost = float(np.quantile(first_stage_costs, 0.5, method="lower"))
        usual_cost = max(least_cost, median_first_stage_cost)
        return max(_HARMLESS_SLOPE, _HARMLESS_SLOPE_PER_COST * usual_cost)

    def _highest_gentle_cut(self, scenario: int, x: Floats) -> Floats:
        """Return a scenario's highest gentle cut at `x`. A lower bound on its cost is one too."""
        stored = self._search.evaluator.cuts.of_scenario(scenario)
        floor = np.append(np.zeros(len(x)), self._search.cost_lower_bounds()[scenario])
        cuts = np.vstack([stored, floor])
        is_gentle = _steepness(cuts[:, :-1]) <= self._greatest_gentle_slope
        candidates = cuts[is_gentle & np.isfinite(cuts[:, -1])]
        if len(candidates) == 0:
            raise NoBoundFromCuts
        return candidates[np.argmax(candidates @ np.append(x, 1))]


def _steepness(slopes: Floats) -> Floats:
    """Return the greatest magnitude in each row of `slopes`."""
    return np.abs(slopes).max(axis=1, initial=0)
