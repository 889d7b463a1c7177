"""A multiproduct batch plant: a stand-in for the model of Märkert and Schultz (2004).

Their plant data is not available, so this model is invented, at about the same size: 24 integer
first-stage variables under 3 constraints, and in each scenario 108 integer and 224 continuous
variables and 308 further rows.

Reactors make batches by 8 recipes, 4 for each of 2 finishing lines. A batch yields a mix of its
line's 4 grades. The batches of the first 3 of 12 periods are fixed before demand is known.

    pyomo-meanrisk solve examples/batch_plant.py --risk semideviation --weight 0.5 --time-limit 30
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from facility import scenario_denouement, scenario_names_creator
from mpisppy.utils.sputils import attach_root_node, extract_num

__all__ = ["scenario_denouement", "scenario_names_creator"]

LINES, GRADES, PERIODS, FIXED = range(2), range(4), range(12), 3
REACTORS, OVERTIME, MOST_OF_A_RECIPE = 6, 2, 3
LEAST_LOAD, MOST_LOAD, STORAGE = 2, 5, 8


def scenario_creator(name: str, seed: int = 0) -> pyo.ConcreteModel:
    """One scenario. The plant depends on the seed alone, and the demand on the name too."""
    plant = np.random.default_rng(seed)
    # A batch is two lots: one of the recipe's own grade, and one of any.
    mix = [[np.eye(4)[r] + plant.multinomial(1, [0.25] * 4) for r in GRADES] for _ in LINES]
    batch_cost = plant.integers(8, 13, (2, 4))
    shortage_cost = plant.integers(25, 50, (2, 4))
    usual = plant.uniform(0.6, 1.8, (2, 4))

    market = np.random.default_rng([seed, extract_num(name)])
    level = market.lognormal(0, 0.2) * market.lognormal(0, 0.3, (2, 4))
    orders = market.random((2, 4, 12)) < 0.4
    demand = (
        orders * (usual * level / 0.4)[:, :, None] * market.uniform(0.5, 1.5, (2, 4, 12))
    ).round()

    m = pyo.ConcreteModel(name)
    m.batches = pyo.Var(LINES, GRADES, PERIODS, within=pyo.Integers, bounds=(0, MOST_OF_A_RECIPE))
    m.running = pyo.Var(LINES, PERIODS, within=pyo.Binary)
    m.overtime = pyo.Var(PERIODS, within=pyo.Binary)
    m.stock = pyo.Var(LINES, GRADES, PERIODS, within=pyo.NonNegativeReals)
    m.short = pyo.Var(LINES, GRADES, PERIODS, within=pyo.NonNegativeReals)
    m.switch = pyo.Var(LINES, PERIODS, within=pyo.NonNegativeReals)
    m.off_target = pyo.Var(LINES, GRADES, within=pyo.NonNegativeReals)

    m.rows = rows = pyo.ConstraintList()
    for t in PERIODS:
        rows.add(
            sum(m.batches[:, :, t]) <= REACTORS + (OVERTIME * m.overtime[t] if t >= FIXED else 0)
        )
        for k in LINES:
            load, before = sum(m.batches[k, :, t]), m.running[k, t - 1] if t else 1
            rows.add(load >= LEAST_LOAD * m.running[k, t])
            rows.add(load <= MOST_LOAD * m.running[k, t])
            rows.add(m.switch[k, t] >= m.running[k, t] - before)
            rows.add(m.switch[k, t] >= before - m.running[k, t])
            rows.add(sum(m.stock[k, :, t]) <= STORAGE + 3 * MOST_LOAD * m.overtime[t])
            for g in GRADES:
                made = sum(mix[k][r][g] * m.batches[k, r, t] for r in GRADES)
                carried = m.stock[k, g, t - 1] if t else 1
                rows.add(carried + made + m.short[k, g, t] == demand[k, g, t] + m.stock[k, g, t])
                if t >= FIXED:
                    rows.add(m.batches[k, g, t] <= MOST_OF_A_RECIPE * m.running[k, t])
    for k, g in m.off_target:
        rows.add(m.off_target[k, g] >= 1 - m.stock[k, g, PERIODS[-1]])

    m.cost = pyo.Objective(
        expr=sum(batch_cost[k, g] * m.batches[k, g, t] for k, g, t in m.batches)
        + sum(shortage_cost[k, g] * m.short[k, g, t] for k, g, t in m.short)
        + 6 * pyo.quicksum(m.stock.values())
        + 6 * pyo.quicksum(m.running.values())
        + 10 * pyo.quicksum(m.switch.values())
        + 15 * pyo.quicksum(m.overtime.values())
        + 12 * pyo.quicksum(m.off_target.values())
    )
    attach_root_node(m, 0, [m.batches[k, g, t] for k, g, t in m.batches if t < FIXED])
    return m


def inparser_adder(cfg: Any) -> None:
    """The model's own flags."""
    cfg.add_to_config("num_scens", "scenarios (default 10)", int, 10)
    cfg.add_to_config("seed", "seed of the plant and the demand (default 0)", int, 0)


def kw_creator(cfg: Any) -> dict[str, int]:
    """The keyword arguments of `scenario_creator`, from the flags."""
    return {"seed": cfg["seed"]}
