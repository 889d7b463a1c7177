"""Facility location with single sourcing: a binary first stage and integer recourse.

Depots are opened before demand is known. Then each town is served whole by one open depot, or by
a courier at a high price. Demand moves together across towns, with an occasional boom.

    pyomo-meanrisk solve examples/facility.py --num-scens 40 --risk semideviation --weight 0.5
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from mpisppy.utils.sputils import attach_root_node, extract_num

COURIER = 22.0


def scenario_creator(
    name: str, depots: int = 8, towns: int = 16, seed: int = 0
) -> pyo.ConcreteModel:
    """One scenario. The map depends on the seed alone, and the demand on the name too."""
    land = np.random.default_rng(seed)
    places = land.uniform(0, 10, (depots + towns, 2))
    distance = np.linalg.norm(places[:depots, None] - places[None, depots:], axis=2).round(1)
    usual = land.integers(5, 20, towns)
    capacity = (land.uniform(0.25, 0.45, depots) * usual.sum()).round()
    rent = (100 + 3 * capacity * land.uniform(0.8, 1.2, depots)).round()

    market = np.random.default_rng([seed, extract_num(name)])
    level = market.lognormal(0, 0.15) * (1.7 if market.random() < 0.15 else 1)
    demand = market.poisson(level * usual)

    m = pyo.ConcreteModel(name)
    m.D, m.T = pyo.RangeSet(0, depots - 1), pyo.RangeSet(0, towns - 1)
    m.open = pyo.Var(m.D, within=pyo.Binary)
    m.serve = pyo.Var(m.D, m.T, within=pyo.Binary)
    m.courier = pyo.Var(m.T, within=pyo.Binary)
    m.served = pyo.Constraint(m.T, rule=lambda m, t: sum(m.serve[:, t]) + m.courier[t] == 1)
    m.only_open = pyo.Constraint(m.D, m.T, rule=lambda m, d, t: m.serve[d, t] <= m.open[d])
    m.capacity = pyo.Constraint(
        m.D,
        rule=lambda m, d: sum(demand[t] * m.serve[d, t] for t in m.T) <= capacity[d] * m.open[d],
    )
    m.rent = pyo.Expression(expr=sum(rent[d] * m.open[d] for d in m.D))
    delivery = sum(
        demand[t] * (COURIER * m.courier[t] + sum(distance[d, t] * m.serve[d, t] for d in m.D))
        for t in m.T
    )
    m.cost = pyo.Objective(expr=m.rent + delivery)
    attach_root_node(m, m.rent, [m.open])
    return m


def scenario_names_creator(num_scens: int, start: int | None = None) -> list[str]:
    """The names of `num_scens` scenarios."""
    return [f"scen{j}" for j in range(start or 0, (start or 0) + num_scens)]


def inparser_adder(cfg: Any) -> None:
    """The model's own flags."""
    cfg.num_scens_required()
    cfg.add_to_config("depots", "candidate depots (default 8)", int, 8)
    cfg.add_to_config("towns", "towns to serve (default 16)", int, 16)
    cfg.add_to_config("seed", "seed of the map and the demand (default 0)", int, 0)


def kw_creator(cfg: Any) -> dict[str, int]:
    """The keyword arguments of `scenario_creator`, from the flags."""
    return {name: cfg[name] for name in ("depots", "towns", "seed")}


def scenario_denouement(rank: int, name: str, model: pyo.ConcreteModel) -> None:
    """mpi-sppy's own driver requires this hook."""
