"""A penalty gives steep cuts, whose rounding errors must not keep the L-shaped master busy."""

import numpy as np
import pyomo.environ as pyo
import pytest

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
