"""A penalty gives steep cuts, which must neither keep the L-shaped master busy nor mislead it."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import pyomo_meanrisk as mr
from pyomo_meanrisk.subproblems.solvers.lp import Lp

PLANTS = range(40)
PENALTY = 1e8


@pytest.mark.parametrize("seed", range(20))
def test_the_master_does_not_add_a_steep_cut_again_and_again(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    sizes = rng.uniform(50, 150, len(PLANTS))
    prices = sizes * rng.uniform(0.9, 1.1, len(PLANTS))
    demands = sizes.sum() * rng.uniform(0.3, 0.7, 3)

    def build(demand):
        m = pyo.ConcreteModel()
        m.share = pyo.Var(PLANTS, bounds=(0, 1))
        m.short = pyo.Var(bounds=(0, None))
        m.meet = pyo.Constraint(expr=sum(sizes[i] * m.share[i] for i in PLANTS) + m.short >= demand)
        bill = sum(prices[i] * m.share[i] for i in PLANTS)
        m.cost = pyo.Objective(expr=bill + PENALTY * m.short)
        return m

    # The cheapest plants cover the highest demand. All scenarios then cost the same.
    unit_prices = prices / sizes
    order = np.argsort(unit_prices)
    covered = np.minimum(np.cumsum(sizes[order]), demands.max())
    optimum = unit_prices[order] @ np.diff(covered, prepend=0)

    row_counts = []
    add_rows = Lp.add_rows

    def count_rows(lp, rows, lower):
        row_counts.append(len(lower))
        return add_rows(lp, rows, lower)

    monkeypatch.setattr(Lp, "add_rows", count_rows)
    problem = mr.Problem.from_deterministic(build, list(demands), ["share"])
    result = mr.solve(problem, mr.Semideviation(0.5), "lshaped", gap=1e-7, deterministic=True)
    assert result.status == "optimal"
    assert (result.bound, result.objective) == pytest.approx((optimum, optimum))
    # Each scenario's cost has two linear pieces, so a few dozen rows are plenty.
    assert 0 < sum(row_counts) < 100


def three_goods(seed):
    """Return a problem with a penalty of 1e10 on any shortage, and its optimum."""
    rng = np.random.default_rng(seed)
    yields = rng.uniform(50, 150, (3, 20))
    prices = yields.mean(axis=0) * rng.uniform(0.7, 1.3, 20)
    demands = yields.sum(axis=1) * rng.uniform(0.3, 0.7, (3, 3))
    spot_prices = rng.uniform(0.1, 2, (3, 3))
    most_bought = 100.0 * (rng.random() < 0.5)
    plants, goods = range(20), range(3)

    def build(s):
        m = pyo.ConcreteModel()
        m.share = pyo.Var(plants, bounds=(0, 1))
        m.bought = pyo.Var(goods, bounds=(0, most_bought))
        m.short = pyo.Var(goods, bounds=(0, None))
        made = [sum(yields[k, i] * m.share[i] for i in plants) for k in goods]
        m.meet = pyo.Constraint(
            goods, rule=lambda m, k: made[k] + m.bought[k] + m.short[k] >= demands[s, k]
        )
        later = sum(spot_prices[s, k] * m.bought[k] + 1e10 * m.short[k] for k in goods)
        m.cost = pyo.Objective(expr=sum(prices[i] * m.share[i] for i in plants) + later)
        return m

    # At such a penalty nothing is ever short.
    optimum = linprog(
        np.append(prices, spot_prices / 3),
        A_ub=-np.hstack([np.tile(yields, (3, 1)), np.eye(9)]),
        b_ub=-demands.ravel(),
        bounds=[(0, 1)] * 20 + [(0, most_bought)] * 9,
    ).fun

    return mr.Problem.from_deterministic(build, [0, 1, 2], ["share"]), optimum


def assert_brackets(result, optimum):
    """To the tolerance that the manual states."""
    assert result.bound <= optimum * (1 + 1e-6)
    assert result.objective >= optimum * (1 - 1e-6)


@pytest.mark.parametrize("gap", [0.05, 1e-4])
@pytest.mark.parametrize("seed", [123, *range(5)])
def test_steep_cuts_lead_to_the_optimum(seed, gap):
    problem, optimum = three_goods(seed)
    result = mr.solve(problem, mr.Expectation(), "lshaped", gap=gap, deterministic=True)
    assert result.status == "optimal"
    assert_brackets(result, optimum)


@pytest.mark.parametrize("solving_again_helps", [True, False])
def test_a_dual_of_the_wrong_sign_gives_no_false_bound(solving_again_helps, monkeypatch):
    # With cuts this steep, HiGHS ends the master 2% above its optimum, at a dual of -4e-8.
    monkeypatch.setattr("pyomo_meanrisk.search.benders.cut_lp._STEEPEST_SLOPE", 1e9)
    if not solving_again_helps:
        monkeypatch.setattr(Lp, "solve_with_strict_duals", Lp.solve)
        monkeypatch.setattr(Lp, "solve_from_scratch", Lp.solve)
    problem, optimum = three_goods(123)
    assert_brackets(mr.solve(problem, mr.Expectation(), "lshaped", deterministic=True), optimum)
