"""A table of Params gives the numbers that Pyomo gives when the Params are set one by one."""

import math

import numpy as np
import pandas as pd
import plant
import pyomo.environ as pyo
import pytest
from plant import DATA, FIRST_STAGE
from pyomo.core.expr.numeric_expr import NPV_MaxExpression

import pyomo_meanrisk as mr

from_deterministic = mr.Problem.from_deterministic
ROWS = pd.DataFrame({"a": [0.5, 2.0, 3.0], "b": [4.0, 1.0, 0.0]})

#: The left sides of a constraint, each of which grows with y.
BODIES = {
    "product": lambda m: m.a * (m.b + 1) * m.y - m.b * m.x,
    "quotient": lambda m: (m.y + m.b * m.x - 2) / (m.a + m.kept),
    "power": lambda m: m.a**m.b * m.y + 2**m.b + m.x**1,
    "functions": lambda m: pyo.exp(m.b) * m.y + pyo.log(m.a) * m.x + abs(1 - m.a) + pyo.atan(m.b),
    "rounding": lambda m: pyo.ceil(m.a) * m.y - pyo.sqrt(m.b) * pyo.floor(m.a),
    "maximum": lambda m: NPV_MaxExpression((m.a, m.b, 2.5)) * m.y,
    "choice": lambda m: pyo.Expr_if(m.a >= m.b, 2 * m.y + m.x, m.a * m.y - 1),
    "range": lambda m: m.y + pyo.Expr_if(pyo.inequality(1, m.a, 3, strict=True), m.b, -1),
    "named": lambda m: m.named * m.a + m.named - m.x * m.b,
    "fixed": lambda m: m.held * m.a * m.y + m.held * m.b,
    "repeated": lambda m: m.a * m.y + 3 * m.y - (m.b * m.x - m.x),
}


def small_model(body):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Param(mutable=True), pyo.Param(mutable=True)  # Neither has a value.
    m.kept = pyo.Param(mutable=True, initialize=3)
    m.x, m.y, m.held = pyo.Var(bounds=(0, 9)), pyo.Var(), pyo.Var()
    m.held.fix(2)
    m.named = pyo.Expression(expr=m.y + m.b)
    m.meet = pyo.Constraint(expr=body(m) >= 10)
    m.cost = pyo.Objective(expr=m.y)
    return m


@pytest.mark.parametrize("body", BODIES)
def test_each_kind_of_expression(body):
    m = small_model(BODIES[body])
    result = mr.evaluate(from_deterministic(m, ROWS, m.x), mr.Expectation(), {"x": 1.5})
    for k, row in ROWS.iterrows():
        m.a, m.b = row["a"], row["b"]
        m.x.value, m.y.value = 1.5, result.scenario_costs[str(k)]
        assert pyo.value(BODIES[body](m)) == pytest.approx(10)


def test_bounds_and_ranges_may_be_infinite():
    m = pyo.ConcreteModel()
    m.cap, m.top = (pyo.Param(mutable=True, initialize=1) for _ in range(2))
    m.x = pyo.Var(bounds=(0, 0))
    m.y = pyo.Var(within=pyo.NonNegativeReals, bounds=(-m.cap, m.cap))
    m.z = pyo.Var(bounds=(0, 50))
    m.band = pyo.Constraint(expr=pyo.inequality(-m.top, m.z - m.x + 1, m.top))
    m.limit = pyo.Constraint(expr=m.y <= 20)
    m.profit = pyo.Objective(expr=m.y + m.z, sense=pyo.maximize)
    rows = [{"cap": 3, "top": math.inf}, {"cap": math.inf, "top": 8}, {}]
    result = mr.solve(from_deterministic(m, rows, "x"), mr.Expectation())
    assert result.scenario_costs == pytest.approx({"0": 53, "1": 27, "2": 1})
    result.load_into(m, 0)
    assert pyo.value(m.profit) == pytest.approx(53)


def test_params_with_units():
    m = pyo.ConcreteModel()
    m.need = pyo.Param(mutable=True, initialize=1, units=pyo.units.MW)
    m.x = pyo.Var(units=pyo.units.kW)
    m.meet = pyo.Constraint(expr=m.x >= pyo.units.convert(m.need, pyo.units.kW))
    m.cost = pyo.Objective(expr=m.x)
    result = mr.solve(from_deterministic(m, [{"need": 2}, {"need": 3}], "x"), mr.Expectation())
    result.load_into(m, 0)
    assert (m.x.value, pyo.value(m.need)) == (pytest.approx(3000), 2)


@pytest.mark.parametrize(
    "given",
    [
        {"site[1].load": {("a b", 2030): 5, ("7", 2030): 6}},
        {"site[1].load": pd.Series({("a b", np.int64(2030)): 5, ("7", np.int64(2030)): 6})},
        {"site[1].load": [5, 6]},
        {"site[1].load[a b,2030]": 5, "site[1].load['7',2030]": 6},
        {"site[1].load['a b', 2030]": 5, " site[1].load[7, 2030]": 6},
    ],
)
def test_ways_to_name_the_entries_of_a_param(given):
    m = pyo.ConcreteModel()
    m.site = pyo.Block([1])
    load = m.site[1].load = pyo.Param(["a b", "7"], [2030], mutable=True, default=0)
    m.x = pyo.Var(bounds=(0, 0))
    m.cost = pyo.Objective(expr=m.x + 10 * load["a b", 2030] + load["7", 2030])
    result = mr.solve(from_deterministic(m, [given, {}], "x"), mr.Expectation())
    assert result.scenario_costs == {"0": 56, "1": 0}


def test_a_large_table_has_the_newsvendors_quantile():
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(mutable=True)
    m.now, m.later = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.meet = pyo.Constraint(expr=m.now + m.later >= m.demand)
    m.cost = pyo.Objective(expr=m.now + 4 * m.later)
    demand = np.random.default_rng(0).uniform(0, 100, 20_001)
    problem = from_deterministic(m, pd.DataFrame({"demand": demand}), "now")
    best = np.quantile(demand, 0.75, method="inverted_cdf")
    least = best + 4 * np.maximum(demand - best, 0).mean()
    assert mr.solve(problem, mr.Expectation(), gap=1e-7).objective == pytest.approx(least)


def with_idle_params():
    m = plant.concrete()
    m.copied = pyo.Param(mutable=True, initialize=2)
    m.muted, m.off, m.zero = (pyo.Param(mutable=True, initialize=0) for _ in range(3))
    m.constant = pyo.Param(initialize=1)
    m.part = pyo.Param([1, 2], mutable=True, default=50)
    m.baked = pyo.Constraint(expr=m.store <= 3 * pyo.value(m.copied) + m.zero * m.muted)
    m.inactive = pyo.Constraint(expr=m.store <= m.off)
    m.inactive.deactivate()
    m.partly = pyo.Constraint(expr=m.store / m.part[1] <= 1)
    return m


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"copied": 5}, "Setting copied changes no number of the model"),
        ({"muted": 5}, "Setting muted changes no number"),
        ({"off": 5}, "Setting off changes no number"),
        ({"constant": 5}, "constant is not mutable"),
        ({"store": 5}, "store is a Var"),
        ({"prize": 5}, "'odd'.*nearest name is 'price'"),
        ({"demand": {"nort": 5}}, r"'odd'.*nearest name is 'demand\[north\]'"),
        ({"demnd[south]": 5}, r"nearest name is 'demand\[south\]'"),
        ({"demand": 5}, "demand needs an index"),
        ({"demand": [1, 2, 3]}, "list of 3 values"),
        ({"price": {"north": 5}}, "price is one number"),
        ({"price": "high"}, "'odd': price must be a number, got 'high'"),
        ({"price": None}, "'odd': price has no value"),
        ({"price": math.inf}, "'odd'.*'price'.*the objective infinite"),
        ({"part": {1: 0}}, "'odd'.*partly infinite or undefined"),
        ({"demand[north]": -1}, r"'odd': demand\[north\] = -1 is outside.*NonNegativeReals"),
        ({"demand[north]": 1, "demand": {"north": 2}}, "given twice"),
    ],
)
def test_values_that_would_be_silently_wrong_are_refused(values, cause):
    with pytest.raises(mr.InputError, match=cause):
        from_deterministic(with_idle_params(), DATA | {"odd": values}, FIRST_STAGE)


def test_an_unused_entry_of_a_used_param_gets_a_warning(caplog):
    from_deterministic(with_idle_params(), [{"part": {1: 3, 2: 3}}, {}], FIRST_STAGE)
    assert "Setting 'part[2]' changes no number" in caplog.text


@pytest.mark.parametrize("body", [lambda m: m.y**m.a + m.b, lambda m: m.a * m.y * m.x + m.b])
def test_a_nonlinear_constraint_is_refused(body):
    with pytest.raises(mr.InputError, match="meet is nonlinear"):
        from_deterministic(small_model(body), ROWS, "x")


def test_a_param_that_holds_a_varying_one_is_refused():
    m = small_model(lambda m: m.y + m.a * m.b + m.kept)
    m.a = 1
    m.kept.set_value(m.a)
    with pytest.raises(mr.InputError, match="Make kept an Expression"):
        from_deterministic(m, ROWS, "x")
