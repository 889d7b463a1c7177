"""Slope scaling: steer the scenarios' LPs toward first-stage variables that they can share.

This is for integer variables with a *fixed charge*, such as the arcs of a network design. A
scenario's LP pays only for the fraction of an arc that it uses, and knows nothing of the arcs that
other scenarios need. So rounding up all that the scenarios use builds far too much.

The dynamic slope scaling of Kim and Pardalos (1999) replaces each fixed charge by a linear cost,
and adjusts that slope to the last LP solution, again and again. Here each scenario has slopes of
its own, which depend on the other scenarios. It pays the full charge for what it alone needs, and
far less than its part of the charge for what others need too. For S scenarios::

    slope = charge · noise · S / (typical fraction in use · (1 + other users) ^ _SHARING_EXPONENT)

- A *round* solves each scenario's LP once with such slopes. Its decision covers what they all use.
- A *descent* makes rounds for as long as the estimated cost of that decision falls.
- Each later descent starts from the best round so far, with a random part of it forgotten.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Flags, Floats, Integers
from pyomo_meanrisk.problem.matrix.program import INTEGRALITY
from pyomo_meanrisk.scheduling.steps import Work
from pyomo_meanrisk.search.proposals import Proposals
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.subproblems.tasks.scenario_lps import SolveScenarioLps

from .covering import covering
from .initialization import proposal_weights
from .locks import count_locks
from .repair import repair_and_offer

#: The heuristic ends after this many descents in a row without a better decision.
_MOST_IDLE_DESCENTS = 25
#: After this many such descents, its best decisions become the *proposals* from which the other
#: heuristics start. By then they say more of the optimum than the scenarios' own first stages do.
_IDLE_DESCENTS_TO_PROPOSE = 5
#: The number of those best decisions: few enough that they still agree on most variables.
_ELITE_SIZE = 5
#: The share of the variables that a later descent forgets, so that it leaves the local optimum.
_FORGOTTEN_SHARE = 0.15
#: The standard deviation of the logarithm of a random factor on the slopes. It breaks ties, and
#: lets descents from the same start end differently.
_SLOPE_NOISE = 0.2
#: The scenarios of a round are solved in up to this many batches, each of which sees the choices of
#: the earlier ones. All at once, they would swap their choices back and forth.
_MOST_BATCHES = 5
#: Slopes are divided by the fraction that is in use, which counts as at least this, so that they
#: stay moderate.
_LEAST_FRACTION = 0.01
#: A slope is divided by this power of the number of users. The power 1 would split the charge
#: evenly, and a higher one draws the scenarios to the same variables.
_SHARING_EXPONENT = 2


class _Round(NamedTuple):
    """The result of solving every scenario once."""

    #: About the expected cost of `decision`.
    estimate: float
    #: The decision that covers the first stages of all scenarios.
    decision: Floats
    #: Those first stages, one in each row.
    x: Floats


def slope_scaling(search: Search) -> Work:
    """Make descents until they stop paying, and offer each decision that is the best so far."""
    scaler = _SlopeScaler(search)
    if search.pool.integer_recourse or not scaler.has_fixed_charge.any():
        return
    unscaled = scaler.solve_unscaled()
    if not np.isfinite(unscaled).all() or not scaler.in_use(unscaled).any():
        return

    elite: list[_Round] = []  # The results of the best descents, the best first.
    idle_descent_count = 0
    while idle_descent_count < _MOST_IDLE_DESCENTS:
        if elite:
            result = yield from scaler.descend(elite[0].x, _FORGOTTEN_SHARE)
        else:
            result = yield from scaler.descend(unscaled, forgotten_share=0.0)
        if result is None:
            return
        best_first = sorted([*elite, result], key=lambda each: each.estimate)
        elite = best_first[:_ELITE_SIZE]

        if result is elite[0]:
            idle_descent_count = 0
            yield from repair_and_offer(search, result.decision)
        else:
            idle_descent_count += 1
            if idle_descent_count == _IDLE_DESCENTS_TO_PROPOSE:
                decisions = np.array([each.decision for each in elite])
                search.cache.proposals = Proposals.equally_weighted(decisions)


class _SlopeScaler:
    """Solves the LPs of the scenarios, or of a sample of them, with scaled first-stage costs.

    In its methods, `x` holds a first stage for each of those scenarios, one in each row.
    """

    def __init__(self, search: Search) -> None:
        self._search = search
        self._rng = np.random.default_rng(0)
        first_stage = search.pool.first_stage
        self._box = first_stage.box

        weights = proposal_weights(search.pool.p)
        #: The scenarios that take part.
        self._scenarios = np.flatnonzero(weights)
        #: Their probabilities within the sample.
        self._p = weights[self._scenarios]

        expected_value_problem = search.cache.expected_value_problem
        assert expected_value_problem is not None
        #: The first-stage costs that the scenario LPs already have.
        self._cost_in_lps = expected_value_problem.cost[: len(first_stage.integer)]
        #: The true first-stage costs, with those outside the measure.
        self._cost = self._cost_in_lps + search.objective.outside

        #: The variables whose slopes are scaled: integer ones that have a cost, that no row keeps
        #: from being rounded up, and that have a lower bound, at which they are not in use.
        self.has_fixed_charge = (
            first_stage.integer
            & (self._cost > 0)
            & count_locks(search).only_down
            & np.isfinite(first_stage.box.lower)
        )

    def solve_unscaled(self) -> Floats:
        """Return the scenarios' first stages at the true costs; NaN where an LP has no optimum."""
        slopes = np.tile(self._cost, (len(self._scenarios), 1))
        x, _recourse_costs = self._solve(self._scenarios, slopes)
        return x

    def in_use(self, x: Floats) -> Flags:
        """Return for each scenario and variable whether the scenario incurs its fixed charge."""
        return (x > self._box.lower + INTEGRALITY) & self.has_fixed_charge

    def descend(self, x: Floats, forgotten_share: float) -> Generator[None, None, _Round | None]:
        """Make rounds from `x` while they improve, and return the best; None if the first fails.

        At the start, a random `forgotten_share` of the variables is taken to be unused.
        """
        is_drawn = self._rng.random(len(self._cost)) < forgotten_share
        x = np.where(self.has_fixed_charge & is_drawn, self._box.lower, x)
        best = None
        while True:
            latest = self._make_round(x)
            if latest is None:
                return best
            improves = best is None or latest.estimate < best.estimate
            if not improves:
                return best
            best = latest
            x = latest.x
            yield None

    def _make_round(self, x: Floats) -> _Round | None:
        """Solve every scenario once, starting from `x`. Return None if an LP has no optimum."""
        x = x.copy()
        recourse_costs = np.zeros(len(x))
        sole_user_factors = self._draw_sole_user_factors(x)

        for batch in self._draw_batches():
            in_use = self.in_use(x)
            other_users = in_use.sum(axis=0) - in_use[batch]
            factors = sole_user_factors / (1 + other_users) ** _SHARING_EXPONENT
            slopes = np.where(self.has_fixed_charge, factors, 1) * self._cost
            x[batch], recourse_costs[batch] = self._solve(self._scenarios[batch], slopes)
            if not np.isfinite(x).all():
                return None

        decision = covering(self._search, Proposals(x, self._p))
        estimate = float(self._cost @ decision + self._p @ recourse_costs)
        return _Round(estimate, decision, x)

    def _draw_sole_user_factors(self, x: Floats) -> Floats:
        """Return the factor on each variable's cost at which a sole user pays the full charge.

        A scenario's LP pays for just the fraction that it uses, and it is only one of all the
        scenarios in the expected cost. The factor makes up for both, and has some noise.
        """
        fraction_of_last_unit = x - np.ceil(x - INTEGRALITY) + 1
        fractions = fraction_of_last_unit[self.in_use(x)]
        typical_fraction = 1.0
        if len(fractions) > 0:
            typical_fraction = max(fractions.mean(), _LEAST_FRACTION)
        noise = self._rng.lognormal(0, _SLOPE_NOISE, len(self._cost))
        return len(self._scenarios) / typical_fraction * noise

    def _draw_batches(self) -> list[Flags]:
        """Split the scenarios at random into batches that are large enough to fill the workers."""
        scenario_count = len(self._scenarios)
        batch_count = np.clip(scenario_count // self._search.pool.capacity, 1, _MOST_BATCHES)
        batch_numbers = self._rng.permutation(scenario_count) % batch_count
        return [batch_numbers == number for number in range(batch_count)]

    def _solve(self, scenarios: Integers, slopes: Floats) -> tuple[Floats, Floats]:
        """Solve the LPs of some `scenarios`, each with its row of `slopes` as first-stage costs.

        Return their first stages and their recourse costs.
        """
        pool = self._search.pool
        chosen = np.zeros(len(pool.p), dtype=bool)
        chosen[scenarios] = True
        surcharges = slopes - self._cost_in_lps
        values, x, _reduced_costs = pool.run(SolveScenarioLps(self._box, chosen, surcharges))
        return x, values - (slopes * x).sum(axis=1)
