"""One small deterministic model in the three forms, and its extensive form written by hand.

Its data stand in a cost, a coefficient, a right-hand side, a bound and the objective's constant.
"""

import pyomo.environ as pyo

TOWNS = ["north", "south"]
DATA = {
    "calm": {"demand": {"north": 3, "south": 4}, "price": 2, "wind": 0.9, "imports": 9},
    "cold": {"demand": {"north": 9, "south": 5}, "price": 7, "wind": 0.5, "imports": 6},
    "dark": {"demand": {"north": 6, "south": 11}, "price": 0, "wind": 0.0, "imports": 2},
    "dear": {"demand": {"north": 5, "south": 5}, "price": 15, "wind": 0.7, "imports": 8},
}
PROBABILITIES = {"calm": 0.5, "cold": 0.25, "dark": 0.05, "dear": 0.2}
FIRST_STAGE = ["turbines", "store"]


def add_structure(m, sign=1):
    """Add variables, constraints and objective to a model that has the data as attributes."""
    m.turbines = pyo.Var(TOWNS, within=pyo.NonNegativeIntegers, bounds=(0, 9))
    m.store = pyo.Var(bounds=(0, 6))
    m.bought = pyo.Var(TOWNS, bounds=lambda m, town: (0, m.imports))
    m.drawn = pyo.Var(TOWNS, bounds=(0, None))
    m.shed = pyo.Var(TOWNS, bounds=(0, None))
    m.meet = pyo.Constraint(
        TOWNS,
        rule=lambda m, t: (
            2 * m.wind * m.turbines[t] + m.bought[t] + m.drawn[t] + m.shed[t] >= m.demand[t]
        ),
    )
    m.stock = pyo.Constraint(rule=lambda m: sum(m.drawn[t] for t in TOWNS) <= m.store)
    m.cost = pyo.Objective(
        rule=lambda m: (
            sign
            * (
                sum(5 * m.turbines[t] + m.price * m.bought[t] + 40 * m.shed[t] for t in TOWNS)
                + 4.5 * m.store
                + m.price / 2
            )
        ),
        sense=pyo.minimize if sign > 0 else pyo.maximize,
    )
    return m


def build(data, sign=1):
    """The model with its data built in."""
    m = pyo.ConcreteModel()
    m.demand, m.price = data["demand"], data["price"]
    m.wind, m.imports = data["wind"], data["imports"]
    return add_structure(m, sign)


def with_params(m, sign=1, **options):
    m.demand = pyo.Param(TOWNS, within=pyo.NonNegativeReals, **options)
    for name in ("price", "wind", "imports"):
        m.add_component(name, pyo.Param(within=pyo.Reals, **options))
    return add_structure(m, sign)


def abstract(sign=1):
    return with_params(pyo.AbstractModel(), sign)


def concrete(sign=1):
    return with_params(pyo.ConcreteModel(), sign, mutable=True, initialize=1)


def flat(data):
    """A scenario as a row of a table."""
    scalars = {name: value for name, value in data.items() if name != "demand"}
    return {f"demand[{town}]": value for town, value in data["demand"].items()} | scalars


def build_from_row(row):
    demand = {town: row[f"demand[{town}]"] for town in TOWNS}
    return build({"demand": demand, **{key: row[key] for key in ("price", "wind", "imports")}})


def semideviation_optimum(weight):
    """The least mean plus `weight` times the semideviation, without any of the package."""
    m = pyo.ConcreteModel()
    m.turbines = pyo.Var(TOWNS, within=pyo.NonNegativeIntegers, bounds=(0, 9))
    m.store = pyo.Var(bounds=(0, 6))
    for name in ("bought", "drawn", "shed"):
        m.add_component(name, pyo.Var(list(DATA), TOWNS, bounds=(0, None)))
    m.above = pyo.Var(list(DATA), bounds=(0, None))
    m.rows = pyo.ConstraintList()
    cost = {}
    for s, data in DATA.items():
        cost[s] = 4.5 * m.store + data["price"] / 2
        m.rows.add(sum(m.drawn[s, :]) <= m.store)
        for t in TOWNS:
            supply = 2 * data["wind"] * m.turbines[t] + m.bought[s, t] + m.drawn[s, t]
            m.rows.add(supply + m.shed[s, t] >= data["demand"][t])
            m.rows.add(m.bought[s, t] <= data["imports"])
            cost[s] += 5 * m.turbines[t] + data["price"] * m.bought[s, t] + 40 * m.shed[s, t]
    mean = sum(p * cost[s] for s, p in PROBABILITIES.items())
    for s in DATA:
        m.rows.add(m.above[s] >= cost[s] - mean)
    risk = sum(p * m.above[s] for s, p in PROBABILITIES.items())
    m.objective = pyo.Objective(expr=mean + weight * risk)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
    return pyo.value(m.objective)
