"""A small risk-neutral model, and the two lines that make it risk averse.

A cold store decides how many backup generators to rent before it knows how long the grid will be
down this summer. Goods spoil for every hour that a cold room has no power.

    python examples/generator.py
"""

import pyomo.environ as pyo

import pyomo_meanrisk as mr

#: Hours without power, and their probability.
OUTAGES = {"none": (0, 0.55), "brief": (4, 0.25), "long": (20, 0.15), "storm": (90, 0.05)}
#: The loss an hour in each cold room.
ROOMS = {"fish": 900, "meat": 400, "dairy": 300, "fruit": 240, "drinks": 60}
RENT, FUEL = 2600, 20


def build() -> pyo.ConcreteModel:
    """The model without an objective. ``m.cost[s]`` is the whole cost in scenario ``s``."""
    m = pyo.ConcreteModel()
    m.S = pyo.Set(initialize=list(OUTAGES))
    m.p = pyo.Param(m.S, initialize={s: p for s, (_, p) in OUTAGES.items()})
    m.generators = pyo.Var(within=pyo.NonNegativeIntegers, bounds=(0, len(ROOMS)))
    m.powered = pyo.Var(m.S, list(ROOMS), within=pyo.Binary)

    @m.Constraint(m.S)
    def one_room_each(m: pyo.Model, s: str) -> object:
        return sum(m.powered[s, room] for room in ROOMS) <= m.generators

    @m.Expression(m.S)
    def cost(m: pyo.Model, s: str) -> object:
        hourly = sum(loss + (FUEL - loss) * m.powered[s, room] for room, loss in ROOMS.items())
        return RENT * m.generators + OUTAGES[s][0] * hourly

    return m


def report(title: str, m: pyo.ConcreteModel) -> None:
    """Solve the model and print its decision."""
    pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(m))
    mean = pyo.value(sum(m.p[s] * m.cost[s] for s in m.S))
    print(
        f"{title}: rent {m.generators.value:.0f} generators, mean cost {mean:,.0f}, "
        f"in a storm {pyo.value(m.cost['storm']):,.0f}"
    )


if __name__ == "__main__":
    m = build()
    m.obj = pyo.Objective(expr=sum(m.p[s] * m.cost[s] for s in m.S))
    report("risk neutral", m)

    m = build()
    m.risk = mr.SemideviationBlock(cost=m.cost, probability=m.p, weight=0.5)
    m.obj = pyo.Objective(expr=m.risk.objective)
    report("risk averse ", m)
