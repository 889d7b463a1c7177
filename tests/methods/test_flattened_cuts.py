"""The steep cuts of a penalty must not mislead the L-shaped method's MILP master."""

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

    def problem(self, penalty):
        plants, goods = range(self.count), range(GOODS)
        domains = [pyo.Binary if is_binary else pyo.UnitInterval for is_binary in self.is_binary]

        def build(s):
            m = pyo.ConcreteModel()
            m.share = pyo.Var(plants, domain=lambda _, i: domains[i])
            m.bought = pyo.Var(goods, bounds=(0, MOST_BOUGHT))
            m.short = pyo.Var(goods, bounds=(0, None))
            made = [sum(self.yields[s, k, i] * m.share[i] for i in plants) for k in goods]
            m.meet = pyo.Constraint(
                goods, rule=lambda m, k: made[k] + m.bought[k] + m.short[k] >= self.demands[s, k]
            )
            bill = sum(self.prices[i] * m.share[i] for i in plants)
            later = sum(self.spot_prices[s, k] * m.bought[k] + penalty * m.short[k] for k in goods)
            m.cost = pyo.Objective(expr=bill + later)
            return m

        return mr.Problem.from_deterministic(build, list(range(SCENARIOS)), ["share"])

    def optimum(self):
        """With any shortage forbidden, and each scenario in turn left out of the quantile."""
        purchases = SCENARIOS * GOODS
        # The columns are the shares, the purchases and the quantile.
        spot_costs = np.repeat(np.eye(SCENARIOS), GOODS, axis=1) * self.spot_prices.ravel()
        costs = np.c_[np.tile(self.prices, (SCENARIOS, 1)), spot_costs, np.zeros(SCENARIOS)]
        quantile = np.append(np.zeros(self.count + purchases), 1)
        supply = np.c_[self.yields.reshape(-1, self.count), np.eye(purchases), np.zeros(purchases)]
        upper = np.r_[np.ones(self.count), np.full(purchases, MOST_BOUGHT), np.inf]
        return min(
            milp(
                costs.mean(axis=0) + quantile,
                constraints=[
                    LinearConstraint(supply, lb=self.demands.ravel()),
                    LinearConstraint(np.delete(costs, left_out, axis=0) - quantile, ub=0),
                ],
                bounds=Bounds(0, upper),
                integrality=np.append(self.is_binary, np.zeros(purchases + 1)),
                options={"mip_rel_gap": 1e-9},
            ).fun
            for left_out in range(SCENARIOS)
        )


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
    assert result.method == "lshaped"


def test_steep_cuts_do_not_stall_a_mixed_first_stage():
    solve_and_check(Plants(120, 6), penalty=1e8)


def test_the_extensive_form_takes_over_where_flattened_cuts_are_too_weak(monkeypatch):
    flattening = "pyomo_meanrisk.methods.lshaped.flattening"
    monkeypatch.setattr(f"{flattening}._HARMLESS_SLOPE", 1)
    monkeypatch.setattr(f"{flattening}._HARMLESS_SLOPE_PER_COST", 0)
    result = solve_and_check(Plants(0, 6), penalty=1e10)
    assert result.method == "extensive"
    assert "a penalty makes the cuts too steep" in result.message
