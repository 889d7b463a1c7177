"""The steep cuts of a penalty must not mislead the L-shaped method's MILP master."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import pyomo_meanrisk as mr

GOODS, SCENARIOS = 3, 5
MOST_BOUGHT = 100
#: It leaves out the costliest of the five scenarios.
MEASURE = mr.ValueAtRisk(1, 0.7)


class Plants:
    """Plants make goods, and a shortage has a penalty. Half of the plants are binary, or all."""

    def __init__(self, seed, count, all_binary=False):
        rng = np.random.default_rng(seed)
        self.count = count
        self.yields = rng.uniform(50, 150, (SCENARIOS, GOODS, count))
        self.prices = rng.uniform(70, 130, count)
        self.demands = self.yields.sum(axis=2) * rng.uniform(0.3, 0.7, (SCENARIOS, GOODS))
        self.spot_prices = rng.uniform(0.1, 2, (SCENARIOS, GOODS))
        self.is_binary = (np.arange(count) % 2 == 0) | all_binary

    def problem(self, penalty, outages=0):
        """In `outages` further scenarios, which are rare, no plant works."""
        plants, goods = range(self.count), range(GOODS)
        domains = [pyo.Binary if is_binary else pyo.UnitInterval for is_binary in self.is_binary]

        def build(scenario):
            s = scenario % SCENARIOS
            is_outage = scenario >= SCENARIOS
            yields = self.yields[s] * (not is_outage)
            demands = self.demands[s] + scenario * is_outage
            m = pyo.ConcreteModel()
            m.share = pyo.Var(plants, domain=lambda _, i: domains[i])
            m.bought = pyo.Var(goods, bounds=(0, MOST_BOUGHT))
            m.short = pyo.Var(goods, bounds=(0, None))
            made = [sum(yields[k, i] * m.share[i] for i in plants) for k in goods]
            m.meet = pyo.Constraint(
                goods, rule=lambda m, k: made[k] + m.bought[k] + m.short[k] >= demands[k]
            )
            bill = sum(self.prices[i] * m.share[i] for i in plants)
            later = sum(self.spot_prices[s, k] * m.bought[k] + penalty * m.short[k] for k in goods)
            m.cost = pyo.Objective(expr=bill + later)
            return m

        weights = np.append(np.full(SCENARIOS, 100), np.ones(outages))
        p = dict(enumerate(weights / weights.sum()))
        return mr.Problem.from_deterministic(build, list(p), ["share"], p)

    def optimum(self, mean_weight=1):
        """Each scenario in turn is left out of the quantile. Any that counts has no shortage."""
        purchases = SCENARIOS * GOODS
        # The columns are the shares, the purchases and the quantile.
        spot_costs = np.repeat(np.eye(SCENARIOS), GOODS, axis=1) * self.spot_prices.ravel()
        costs = np.c_[np.tile(self.prices, (SCENARIOS, 1)), spot_costs, np.zeros(SCENARIOS)]
        quantile = np.append(np.zeros(self.count + purchases), 1)
        supply = np.c_[self.yields.reshape(-1, self.count), np.eye(purchases), np.zeros(purchases)]
        upper = np.r_[np.ones(self.count), np.full(purchases, MOST_BOUGHT), np.inf]

        def optimum_without(left_out):
            demands = self.demands.copy()
            if mean_weight == 0:
                demands[left_out] = 0
            return milp(
                mean_weight * costs.mean(axis=0) + quantile,
                constraints=[
                    LinearConstraint(supply, lb=demands.ravel()),
                    LinearConstraint(np.delete(costs, left_out, axis=0) - quantile, ub=0),
                ],
                bounds=Bounds(0, upper),
                integrality=np.append(self.is_binary, np.zeros(purchases + 1)),
                options={"mip_rel_gap": 1e-9},
            ).fun

        return min(map(optimum_without, range(SCENARIOS)))


def solve_and_check(plants, penalty):
    result = mr.solve(plants.problem(penalty), MEASURE, "lshaped", gap=1e-6, deterministic=True)
    assert result.status == "optimal"
    optimum = plants.optimum()
    assert (result.bound, result.objective) == pytest.approx((optimum, optimum), rel=2e-6)
    return result


@pytest.mark.parametrize("seed", [2, 8])
def test_steep_cuts_do_not_cut_off_the_best_binary_decision(seed):
    # With the cuts as they are, HiGHS proves a worse decision optimal.
    result = solve_and_check(Plants(seed, 22, all_binary=True), penalty=1e10)
    assert not result.message


def test_steep_cuts_do_not_stall_a_mixed_first_stage():
    solve_and_check(Plants(120, 6), penalty=1e8)


def test_the_extensive_form_joins_in_where_flattened_cuts_are_too_weak(monkeypatch):
    flattening = "pyomo_meanrisk.methods.lshaped.flattening"
    monkeypatch.setattr(f"{flattening}._HARMLESS_SLOPE", 1)
    monkeypatch.setattr(f"{flattening}._HARMLESS_SLOPE_PER_COST", 0)
    result = solve_and_check(Plants(0, 6), penalty=1e10)
    assert "a penalty makes the cuts too steep" in result.message


def test_scenarios_that_always_pay_the_penalty_do_not_make_its_cuts_look_gentle():
    plants = Plants(5, 12)
    measure = mr.ValueAtRisk(1, 0.7, mean_weight=0)
    result = mr.solve(plants.problem(1e8, outages=6), measure, "lshaped", deterministic=True)
    optimum = plants.optimum(mean_weight=0)
    assert result.bound <= optimum * (1 + 1e-6)
    assert result.objective == pytest.approx(optimum, rel=1e-4)


def test_flattened_cuts_do_not_leave_integer_recourse_to_enumeration():
    # Six of 18 plants may be built. Any choice falls short in some scenario, despite five trucks.
    rng = np.random.default_rng(0)
    yields, prices = rng.uniform(50, 150, (3, 18)), rng.uniform(70, 130, 18)
    demands = np.sort(yields)[:, -6:].sum(axis=1) + 50

    def build(s):
        m = pyo.ConcreteModel()
        m.built = pyo.Var(range(18), domain=pyo.Binary)
        m.trucks = pyo.Var(bounds=(0, 5), domain=pyo.Integers)
        m.short = pyo.Var(bounds=(0, None))
        m.budget = pyo.Constraint(expr=sum(m.built.values()) <= 6)
        made = sum(yields[s, i] * m.built[i] for i in m.built)
        m.meet = pyo.Constraint(expr=made + 20 * m.trucks + m.short >= demands[s])
        bill = sum(prices[i] * m.built[i] for i in m.built)
        m.cost = pyo.Objective(expr=bill + 20 * m.trucks + 1e7 * m.short)
        return m

    # At such a penalty, all six are built.
    choices = np.array(list(combinations(range(18), 6)))
    lack = demands[:, None] - yields[:, choices].sum(axis=2)
    trucks = np.minimum(np.ceil(lack / 20), 5)
    costs = prices[choices].sum(axis=1) + 20 * trucks + 1e7 * np.maximum(lack - 20 * trucks, 0)
    optimum = (costs.mean(axis=0) + np.median(costs, axis=0)).min()

    problem = mr.Problem.from_deterministic(build, [0, 1, 2], ["built"])
    result = mr.solve(problem, mr.ValueAtRisk(1, 0.5), "lshaped", deterministic=True, time_limit=60)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=1e-4)
