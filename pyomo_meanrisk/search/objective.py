"""The function that a search minimizes.

With the scenario costs f(x) of a first-stage decision x, the objective is::

    formula(f(x)) + outside · x      subject to      cap(f(x)) ≤ 0  for each cap.

The *formula* is the mean-risk measure as a sum of terms: a multiple of the mean, a constant, and

- *hinges*, which are convex. They charge for the excess  max(f_j − t, 0)  over a threshold t, as
  the expected excess, the semideviation and CVaR do.
- *jumps*, which are not convex. They count the scenarios with  f_j > t.  A jump is a *chance*, the
  probability of exceeding a fixed t, or a quantile, the value at risk.

A *cap* is a user's limit on a risk, written as a formula that must not be positive. `outside` is
the part of the first-stage cost that the user has put outside the measure.

Every formula is monotone: it never falls when a scenario's cost rises. So lower bounds on the costs
give a lower bound on the objective, and the costs of any feasible recourse give an upper one.

An objective is always minimized, and is in the scaled units of the *pool*, the loaded scenarios.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.measures import Cap, Formula, Limit
from pyomo_meanrisk.measures.linear import Range
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.problem.matrix.program import FEASIBILITY
from pyomo_meanrisk.subproblems.cost_unit import power_of_two
from pyomo_meanrisk.subproblems.pool import Pool

from .tolerances import BEYOND_NOISE

#: An objective whose terms all have a weight below this is scaled up, or solvers' absolute
#: tolerances would be too coarse for it.
_SMALLEST_ORDINARY_WEIGHT = 1 / 8
#: An objective whose weights are all above this is scaled down, or they would be too fine.
_LARGEST_ORDINARY_WEIGHT = 1024
#: A probability is measured in steps of the rarest scenario's, but of at least this. In finer
#: steps, a probability of 1 would be a huge number.
_RAREST_PROBABILITY = 1e-7

#: A scenario whose cost moves the objective by no more than this gets no upper bound on that cost,
#: since the bound divides by the slope.
_LEAST_SLOPE = 1e-12
#: Upper bounds on costs allow for this relative error in the incumbent, so as not to cut it off.
_INCUMBENT_SLACK = 1e-6
#: Lower bounds on costs allow for this relative error in the LPs that have proven them.
_LOWER_BOUND_SLACK = 1e-9

#: Every scenario gets this share of its probability as a weight, so that one that does not
#: matter at the present costs is not neglected for good.
_BASE_WEIGHT = 0.1
#: For that base weight, a rare scenario counts with this share of the average probability.
_LEAST_RELATIVE_PROBABILITY = 1e-3


class StatedObjective(NamedTuple):
    """An objective in the user's terms, which hold whatever units the scenarios are loaded in."""

    #: The measure.
    formula: Formula
    #: Whether the first-stage cost outside the measure counts.
    with_outside_cost: bool
    #: The limits on risks.
    limits: Sequence[Limit]


@dataclass(frozen=True, eq=False)
class Objective:
    """A formula of the scenario costs, plus a first-stage cost outside it; +inf beyond a cap."""

    #: The measure, as a function of the scenario costs.
    formula: Formula
    #: The probabilities of the distinct scenarios.
    p: Floats
    #: The first-stage costs that are outside the measure.
    outside: Floats
    #: The limits on risks.
    caps: tuple[Cap, ...]
    #: The objective as the user has stated it.
    stated: StatedObjective
    #: The user's value of an objective of 1. It is negative where the user maximizes.
    unit: float
    #: Huge bounds on variables and rows are left out when the scenarios are loaded. A solution in
    #: which some variable reaches this magnitude may break one of them.
    least_omitted_bound: float
    #: If finite, the caps are soft: the objective gains  penalty · Σ max(cap + margin, 0).
    penalty: float = math.inf
    #: How far before its limit a soft cap begins to cost.
    margin: float = 0.0

    @classmethod
    def of(
        cls,
        pool: Pool,
        formula: Formula,
        with_outside_cost: bool = True,
        limits: Sequence[Limit] = (),
    ) -> "Objective":
        """Convert the user's `formula` and `limits` to the sign and units of the `pool`."""
        stated = StatedObjective(formula, with_outside_cost, limits)

        outside = np.zeros(len(pool.first_stage.integer))
        if with_outside_cost and pool.source.outside_cost is not None:
            outside, constant = pool.source.outside_cost
            formula = replace(formula, constant=formula.constant + constant)

        units = pool.units
        formula = formula.in_units(units.sign, units.cost, units.shift)
        formula = formula.with_slack(FEASIBILITY)  # A solver may miss a jump's target by this.
        outside = outside * units.first_stage / units.cost
        caps = [Cap.of(limit, units.sign, units.cost, units.shift, FEASIBILITY) for limit in limits]

        divisor = objective_divisor(formula, outside, pool.p) * pool.precautions.objective_factor
        scaled_formula = Formula(mean=0.0).plus(formula, factor=1 / divisor)
        return cls(
            formula=scaled_formula,
            p=pool.p,
            outside=outside / divisor,
            caps=tuple(caps),
            stated=stated,
            unit=units.sign * units.cost * divisor,
            least_omitted_bound=pool.least_omitted_bound,
        )

    def to_user(self, value: float) -> float:
        """Convert an objective value or a bound to the user's sign and units."""
        return self.unit * value + 0.0  # Adding zero turns −0.0 into 0.0.

    def from_user(self, value: float) -> float:
        """Convert an objective value or a bound from the user's sign and units to the search's."""
        return value / self.unit

    @property
    def formulas(self) -> list[Formula]:
        """The formula of the objective, followed by those of the caps."""
        return [self.formula, *(cap.formula for cap in self.caps)]

    @property
    def is_convex(self) -> bool:
        """Whether the objective and all caps are convex in the scenario costs: none has a jump."""
        return not any(formula.jumps for formula in self.formulas)

    def without_jumps(self) -> "Objective":
        """Return the objective with only its convex terms and its convex caps.

        That is a relaxation, unless it leaves out a quantile, which can be negative.
        """
        convex_caps = tuple(cap for cap in self.caps if not cap.formula.jumps)
        return replace(self, formula=replace(self.formula, jumps=()), caps=convex_caps)

    def value(self, x: Floats, costs: Floats) -> float:
        """Return the objective value of the decision `x` with these scenario `costs`.

        By monotonicity, bounds on the costs give a bound on the objective value.
        """
        value = self.formula.value(costs, self.p) + float(self.outside @ x)
        if self.penalty < math.inf:
            return value + self.penalty * self.excess(costs, self.margin)
        if self.breaks_a_cap(costs):
            return math.inf
        return value

    def breaks_a_cap(self, costs: Floats) -> bool:
        """Return whether these scenario costs, and so any higher ones, are beyond a limit."""
        return any(cap.is_broken(costs, self.p) for cap in self.caps)

    def excess(self, costs: Floats, margin: float = 0.0) -> float:
        """Return the total by which scenario costs exceed the caps, each tightened by `margin`."""
        return sum(max(cap.excess(costs, self.p) + margin, 0) for cap in self.caps)

    def outside_per_expected_cost(self) -> Floats:
        """Return the first-stage costs outside the measure, for use beside one expected cost.

        The objective is at least  multiple · E f + outside · x + constant.  So a risk-neutral
        stand-in for it minimizes  E f + outside · x / multiple.
        """
        multiple = self.formula.expectation_bound().mean
        return self.outside / multiple if multiple != 0 else self.outside

    def least(self, box: Box, lower_bounds: Floats) -> float:
        """Return a lower bound on the objective value of all decisions in `box`.

        `lower_bounds` must bound the scenario costs throughout the box.
        """
        cheapest_corner = np.select([self.outside > 0, self.outside < 0], [box.lower, box.upper])
        return self.value(cheapest_corner, lower_bounds)

    def cost_range(self, box: Box, lower_bounds: Floats, incumbent: float) -> Range:
        """Return bounds on the scenario costs of any decision in `box` as good as the `incumbent`.

        `lower_bounds` L must bound the scenario costs throughout the box. The objective rises with
        the cost f_j at a slope of at least  s p_j,  where s is the formula's least slope. So even
        with all other costs at their lower bounds, a decision as good as the incumbent has::

            f_j  ≤  L_j + (incumbent − least(box, L)) / (s p_j)
        """
        lower_bounds = np.where(lower_bounds < math.inf, lower_bounds, -math.inf)
        upper_bounds = np.full(len(lower_bounds), math.inf)
        room = incumbent - self.least(box, lower_bounds)
        if 0 <= room < math.inf:
            room += BEYOND_NOISE + _INCUMBENT_SLACK * abs(incumbent)
            slopes = self.formula.least_slope * self.p
            is_steep = slopes > _LEAST_SLOPE
            upper_bounds[is_steep] = lower_bounds[is_steep] + room / slopes[is_steep]
        return Range(lower_bounds - _LOWER_BOUND_SLACK * np.abs(lower_bounds), upper_bounds)

    def cutoff(self, incumbent: float) -> float:
        """Return the objective value at which a decision is ruled out; +inf if none can be.

        A broken cap rules a decision out even if there is no incumbent. So with caps the cutoff is
        always finite, and the value +inf of such a decision lies beyond it.
        """
        if self.caps:
            return min(incumbent, sys.float_info.max)
        return incumbent

    def weights(self, costs: Floats) -> Floats:
        """Return a positive weight for each scenario that says how much it matters at `costs`.

        That is a small base weight, plus the subgradients of the objective and the caps::

            weight_j = _BASE_WEIGHT · p_j + ∂formula / ∂f_j + Σ ∂cap / ∂f_j
        """
        weights = _BASE_WEIGHT * np.maximum(self.p, _LEAST_RELATIVE_PROBABILITY / len(self.p))
        if np.isfinite(costs).all():
            for formula in self.formulas:
                slopes, _constant = formula.support(costs, self.p)
                weights = weights + slopes
        return weights


def objective_divisor(formula: Formula, outside: Floats, p: Floats) -> float:
    """Return what to divide an objective by, so that solvers' tolerances fit it as they fit costs.

    That matters where the user has divided the objective by a unit, or where it is a probability.
    A probability counts in steps of the rarest scenario's.
    """
    rarest = max(float(p[p > 0].min()), _RAREST_PROBABILITY)
    weights = [formula.mean, float(np.abs(outside).max(initial=0))]
    weights += [hinge.scale for hinge in formula.hinges]
    weights += [quantile.scale for quantile in formula.quantiles]
    weights += [chance.scale * rarest for chance in formula.chances]
    weights = [weight for weight in weights if weight > 0]
    if not weights:
        return 1.0
    if max(weights) < _SMALLEST_ORDINARY_WEIGHT:
        return power_of_two(max(weights))
    if min(weights) > _LARGEST_ORDINARY_WEIGHT:
        return power_of_two(min(weights))
    return 1.0
