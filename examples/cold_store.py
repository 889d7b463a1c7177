"""The tutorial's deterministic model. Its scenarios are in outages.csv."""

import pyomo.environ as pyo

LOSS = {"fish": 900, "meat": 400, "dairy": 300, "fruit": 240, "drinks": 60}  # an hour


def build(outage):
    m = pyo.ConcreteModel()
    m.generators = pyo.Var(within=pyo.Integers, bounds=(0, 5))
    m.powered = pyo.Var(list(LOSS), within=pyo.Binary)
    m.one_room_each = pyo.Constraint(expr=sum(m.powered[:]) <= m.generators)
    hourly = sum(20 * m.powered[r] + LOSS[r] * (1 - m.powered[r]) for r in LOSS)
    m.cost = pyo.Objective(expr=2600 * m.generators + outage["hours"] * hourly)
    return m
