"""The weights with which the hub turns a mean-risk objective and its limits into an expectation.

A convex risk measure is no expectation, but it is the maximum of Σ q_j f_j(x) over a set of
risk-adjusted probabilities q. So the optimum is a saddle point. Scenario j minimizes
(q_j / p_j) f_j, and after each iteration q takes a projected ascent step. That needs no threshold
variable in the first stage.

The measure is a multiple of the mean plus some *hinges*: terms that charge for cost above the mean
or in a tail. Each hinge is a maximum of linear functions of the costs, and its *risk weights* h
choose one of those. So q is that multiple of p, plus the slopes that each hinge has at its h.

A limit in the form  formula(f) ≤ 0  is a *cap*. It has risk weights of its own, and adds its slopes
to q, times a *limit multiplier* μ ≥ 0 that rises while the cap is broken.

All costs here are in the user's units, with the sign in which they are minimized.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.measures import AboveTarget, Cap, Formula, Limit
from pyomo_meanrisk.search.proposals import spread

#: The least value of q_j / p_j. A scenario whose cost had no weight would report an arbitrary cost.
_MIN_SLOPE = 1e-3
#: A cost that is one standard deviation off moves its risk weight by this fraction of the hinge's
#: scale times its probability. So a weight crosses its range in a few iterations, and not in one.
_ASCENT_STEP = 0.3
#: A cap that is broken by one standard deviation of the costs, or by a probability of 1, raises its
#: multiplier by this. The limit then counts as much as the mean does. No step is longer.
_LIMIT_STEP = 1.0


class ScenarioWeights:
    """The dual variables of a measure and its limits, for scenarios with the probabilities `p`.

    `sign` is 1 where the models minimize a cost, and −1 where they maximize a profit. An excess
    over a fixed target in the `formula` is left out, since it goes into the subproblems as it is.
    """

    def __init__(self, formula: Formula, limits: Sequence[Limit], sign: int, p: Floats) -> None:
        self._p = p
        self._objective = _RiskWeights(Formula(formula.mean, formula.coupled), p)
        self._caps = [Cap.of(limit, sign, unit=1.0, shift=0.0, slack=0.0) for limit in limits]
        self._cap_weights = [_RiskWeights(_convex_stand_in(cap.formula), p) for cap in self._caps]
        self._limit_multipliers = np.zeros(len(limits))
        #: The scenario costs of the last iteration.
        self._previous_costs: Floats | None = None

    def slopes(self) -> Floats:
        """Return q_j / p_j: the coefficient of each scenario's cost in its subproblem."""
        q = self._objective.slopes()
        for weights, multiplier in zip(self._cap_weights, self._limit_multipliers, strict=True):
            q = q + multiplier * weights.slopes()
        ratios = np.divide(q, self._p, out=np.zeros_like(q), where=self._p > 0)
        return np.maximum(ratios, _MIN_SLOPE)

    def ascend(self, costs: Floats) -> None:
        """Take one ascent step, at the scenario `costs` of an iteration."""
        # An optimistic gradient step, which damps the circling of plain descent and ascent.
        extrapolated = costs
        if self._previous_costs is not None:
            extrapolated = 2 * costs - self._previous_costs
        self._previous_costs = costs

        _, deviations = spread(costs[:, None], self._p)
        standard_deviation = float(deviations[0]) or 1.0
        for weights in (self._objective, *self._cap_weights):
            weights.ascend(extrapolated, standard_deviation)

        for k, cap in enumerate(self._caps):
            excess = cap.excess(extrapolated, self._p)
            if not cap.formula.is_chance:
                excess /= standard_deviation
            step = _LIMIT_STEP * np.clip(excess, -1, 1)
            self._limit_multipliers[k] = max(self._limit_multipliers[k] + step, 0.0)


class _RiskWeights:
    """The risk weights of all hinges of one formula."""

    def __init__(self, formula: Formula, p: Floats) -> None:
        self._formula = formula
        self._p = p
        self._weights = [hinge.project(np.zeros_like(p), p) for hinge in formula.hinges]

    def slopes(self) -> Floats:
        """Return the formula's slope in each scenario's cost, at the present weights."""
        slopes, _ = self._formula.minorant(self._weights, self._p)
        return slopes

    def ascend(self, costs: Floats, standard_deviation: float) -> None:
        """Move risk weight toward the scenarios whose `costs` are above the mean, or the target.

        With that threshold t, the costs f and their standard deviation σ::

            h ← project(h + _ASCENT_STEP · scale · p · (f − t) / σ)
        """
        p = self._p
        for k, hinge in enumerate(self._formula.hinges):
            threshold = hinge.target if isinstance(hinge, AboveTarget) else p @ costs
            step = _ASCENT_STEP * hinge.scale * p * (costs - threshold) / standard_deviation
            self._weights[k] = hinge.project(self._weights[k] + step, p)


def _convex_stand_in(formula: Formula) -> Formula:
    """Return a formula whose slopes show how to meet a cap. A term that jumps has no slopes.

    The expected excess stands in for the probability of an excess, and the mean for a quantile.
    """
    excesses = [AboveTarget(target=term.target, scale=term.scale) for term in formula.chances]
    mean = formula.mean + sum(term.scale for term in formula.quantiles)
    return Formula(mean, (*formula.hinges, *excesses))
