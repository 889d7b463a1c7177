"""Aggregate the scenarios' optimality cuts into rows of the LP master.

The L-shaped method of Van Slyke and Wets (1969) sums all scenarios' cuts into one. The multicut
method of Birge and Louveaux (1988) keeps one cut per scenario, which takes fewer iterations but a
larger master. Here the scenarios are divided into groups, and each group gets the sum of its cuts.
That is the partial aggregation of Trukhanov, Ntaimo and Schaefer (2010), but with groups that stay
fixed.

Let scenario j have the probability p_j, and let c_j be its highest cut at the current point. A
group G, of probability p_G, has two kinds of rows:

- Its mean cost θ is at least the mean of the cuts::

      p_G θ  ≥  Σ p_j c_j(x)              over j in G

- A *hinge* is a convex term that charges w_j per unit of scenario j's cost above a threshold t, as
  CVaR and the semideviation do. The excess of a group's mean cost understates its scenarios' mean
  excess, so the group's excess v, which is charged w_G per unit, gets rows of its own::

      w_G v  ≥  Σ w_j (c_j(x) − t)        over those j in G whose cut is now above t

Groups of one scenario need only the first kind. Throughout, z is the part of the master's solution
that follows x: the θ of all groups, and then t and the v of each hinge, as `linearize` lays them
out.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.measures import Hinge
from pyomo_meanrisk.measures.linear import Linearization, stretches
from pyomo_meanrisk.search.benders.cut_lp import CutOrigin
from pyomo_meanrisk.search.benders.cuts import RELATIVE_ROUNDING, HighestCuts
from pyomo_meanrisk.search.objective import Objective
from pyomo_meanrisk.search.tolerances import NOISE

#: A row that is violated by no more than this is not added. It is a fraction of what solvers can
#: tell apart, so that the rows which are left out do not keep a gap open.
_LEAST_VIOLATION = NOISE / 4
#: The rows of one kind that are left out may together be worth this share of the negligible error.
#: The rest is for the other kinds: a group has rows for its mean cost and for its excesses.
_ERROR_SHARE_PER_KIND = 0.5


class ScenarioGroups:
    """A division of the scenarios into `count` groups of consecutive ones, of about equal size.

    Only scenarios with a positive probability are counted, so every group has some.
    """

    def __init__(self, p: Floats, count: int) -> None:
        possible_scenarios = np.flatnonzero(p > 0)
        first_positions = len(possible_scenarios) * np.arange(count) // count
        first_members = possible_scenarios[first_positions]
        self.count = count
        #: Each group's first scenario, and then the number of scenarios.
        self.starts = np.append(first_members, len(p))
        self.starts[0] = 0
        #: Whether some group has several scenarios that can happen.
        self.merges_scenarios = count < len(possible_scenarios)
        #: Each group's probability.
        self.p = self.sums(p)
        #: The unit of each group's column for its mean cost. It is above 1 for a very rare group,
        #: whose objective coefficient would otherwise be lost in the solver's tolerance.
        self.units = stretches(self.p)

    def sums(self, values: Floats) -> Floats:
        """Return each group's sum of `values`, which are by scenario."""
        return np.add.reduceat(values, self.starts[:-1])

    def members(self, group: int) -> Integers:
        """Return the scenarios of one group."""
        return np.arange(self.starts[group], self.starts[group + 1])


class AggregatedCuts(NamedTuple):
    """Rows for the master:  rows · (x, z) ≥ lower."""

    rows: Floats
    lower: Floats
    #: What each row is a sum of. Empty unless origins are recorded.
    origins: list[CutOrigin]


class _HingeColumns(NamedTuple):
    """A hinge of the objective or of a limit on risk, and where it stands in z."""

    hinge: Hinge
    #: The column of the threshold t. The groups' excesses follow it.
    threshold_column: int
    #: The charge for a unit of each group's excess column.
    excess_weights: Floats


class _RowKind(NamedTuple):
    """One candidate row per group, all for the mean or all for one hinge.

    Summing over its scenarios j, the row of group g is::

        z[columns[g]] + threshold_coefficients[g] t  ≥  Σ scenario_weights[j] c_j(x) / divisors[g]
    """

    #: By scenario, the weight of its cut in the sum.
    scenario_weights: Floats
    #: By group, the column of z that the row bounds: its mean cost or its excess.
    columns: Integers
    #: By group, what the sum is divided by, so that this column has the coefficient 1.
    divisors: Floats
    #: The column of t, which has no meaning where all `threshold_coefficients` are zero.
    threshold_column: int
    #: By group, the coefficient of t.
    threshold_coefficients: Floats
    #: About how much the objective rises with a unit of each group's column.
    objective_rates: Floats


class CutAggregator:
    """Finds the aggregated cuts that a solution of the LP master violates.

    `risk` is the linear program of the objective over the groups. With `records_origins`, each row
    comes with the scenario cuts that it is made of.
    """

    def __init__(
        self,
        objective: Objective,
        groups: ScenarioGroups,
        risk: Linearization,
        records_origins: bool,
    ) -> None:
        self._objective = objective
        self._groups = groups
        self._column_count = len(risk.cost)
        self._records_origins = records_origins
        self._hinges = [
            _HingeColumns(cast(Hinge, term), threshold_column, excess_weights)
            for term, threshold_column, excess_weights in risk.pieces
            if term.is_convex
        ]

    def all_cuts(self, x: Floats, highest: HighestCuts) -> AggregatedCuts:
        """Return every group's rows for the cuts that are `highest` at `x`."""
        # Pretend that the master has put each threshold where it belongs for these cuts, and all
        # other columns at −inf. That violates every row.
        p = self._objective.p
        costs = np.where(p > 0, highest.values, 0)
        z = np.full(self._column_count, -math.inf)
        for hinge, threshold_column, _ in self._hinges:
            z[threshold_column] = hinge.threshold(costs, p)
        return self.violated_cuts(x, z, highest, negligible_error=0.0)

    def violated_cuts(
        self, x: Floats, z: Floats, highest: HighestCuts, negligible_error: float
    ) -> AggregatedCuts:
        """Return the rows that the master's solution (x, z) violates, of the cuts `highest` at `x`.

        A row is left out if its violation is worth too little in the objective::

            violation · objective rate  ≤  _ERROR_SHARE_PER_KIND · negligible_error / groups
        """
        kinds = [self._mean_rows(highest)]
        if self._groups.merges_scenarios:
            kinds += [self._excess_rows(hinge, z, highest) for hinge in self._hinges]

        error_per_row = negligible_error / self._groups.count * _ERROR_SHARE_PER_KIND
        parts = [self._violated_rows(kind, x, z, highest, error_per_row) for kind in kinds]
        return AggregatedCuts(
            rows=np.vstack([part.rows for part in parts]),
            lower=np.concatenate([part.lower for part in parts]),
            origins=[origin for part in parts for origin in part.origins],
        )

    def _mean_rows(self, highest: HighestCuts) -> _RowKind:
        """Describe the rows on the groups' mean costs."""
        objective = self._objective
        groups = self._groups
        # A scenario counts with its probability, or with more if it is in the tail.
        importance = np.maximum(objective.p, objective.weights(highest.values))
        return _RowKind(
            scenario_weights=objective.p,
            columns=np.arange(groups.count),
            divisors=groups.p * groups.units,
            threshold_column=0,
            threshold_coefficients=np.zeros(groups.count),
            objective_rates=groups.sums(importance) * groups.units,
        )

    def _excess_rows(self, columns: _HingeColumns, z: Floats, highest: HighestCuts) -> _RowKind:
        """Describe the rows on the groups' excesses over one hinge's threshold, as it is in `z`."""
        hinge, threshold_column, excess_weights = columns
        is_above = highest.values > z[threshold_column]
        charges = hinge.caps(self._objective.p)  # The w_j.
        scenario_weights = np.where(is_above, charges, 0.0)
        return _RowKind(
            scenario_weights=scenario_weights,
            columns=threshold_column + 1 + np.arange(self._groups.count),
            divisors=excess_weights,
            threshold_column=threshold_column,
            threshold_coefficients=self._groups.sums(scenario_weights) / excess_weights,
            objective_rates=excess_weights,
        )

    def _violated_rows(
        self, kind: _RowKind, x: Floats, z: Floats, highest: HighestCuts, error_per_row: float
    ) -> AggregatedCuts:
        """Return the rows of one kind whose violation at (x, z) is worth over `error_per_row`."""
        planes = highest.weighted_sums(kind.scenario_weights, self._groups.starts)
        planes = planes / kind.divisors[:, None]
        slopes = planes[:, :-1]
        constants = planes[:, -1]

        right_sides = slopes @ x + constants
        violations = right_sides - z[kind.columns]
        if kind.threshold_coefficients.any():
            violations -= kind.threshold_coefficients * z[kind.threshold_column]
        is_violated = violations > _LEAST_VIOLATION + RELATIVE_ROUNDING * np.abs(right_sides)
        matters = kind.objective_rates * violations > error_per_row
        chosen = np.flatnonzero(is_violated & matters)

        on_z = np.zeros((len(chosen), len(z)))
        on_z[:, kind.threshold_column] = kind.threshold_coefficients[chosen]
        on_z[np.arange(len(chosen)), kind.columns[chosen]] = 1
        origins = []
        if self._records_origins:
            origins = [self._origin(kind, group, highest) for group in chosen.tolist()]
        rows = np.hstack([-slopes[chosen], on_z])
        return AggregatedCuts(rows, lower=constants[chosen], origins=origins)

    def _origin(self, kind: _RowKind, group: int, highest: HighestCuts) -> CutOrigin:
        """Return each scenario's part in one group's row."""
        scenarios = self._groups.members(group)
        weights = kind.scenario_weights[scenarios] / kind.divisors[group]
        return CutOrigin(scenarios, weights, weights[:, None] * highest.slopes_of(scenarios))
