"""Blocks follow the model's Params, take tables as analysts hold them, and keep units."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.visitor import sizeof_expression
from pyomo.repn import generate_standard_repn
from pyomo.util.check_units import assert_units_consistent
from random_problems import Mixed, true_objective

import pyomo_meanrisk as mr

NEED = {"dry": 1, "mild": 4, "wet": 9}
BEFORE, AFTER = [0.7, 0.25, 0.05], [0.0, 0.995, 0.0]
CHANGES = [
    (mr.Semideviation, {"weight": 0.1}, {"weight": 0.9}),
    (mr.ExpectedExcess, {"weight": 1, "target": 50}, {"weight": 3, "target": 12}),
    (
        mr.CVaR,
        {"weight": 0.1, "level": 0.2, "mean_weight": 1},
        {"weight": 0.5, "level": 0.9, "mean_weight": 0.3},
    ),
    (mr.WorstCase, {"weight": 0.1, "mean_weight": 1}, {"weight": 2, "mean_weight": 0}),
]
SOLVERS = ["highs", "appsi_highs", "scip_persistent", "meanrisk"]


def pumps():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.Integers, bounds=(0, 9))
    m.y = pyo.Var(list(NEED), bounds=(0, 20))
    m.meet = pyo.Constraint(list(NEED), rule=meet)
    m.cost = pyo.Expression(list(NEED), initialize={s: 2 * m.x + 7 * m.y[s] for s in NEED})
    return m


def meet(m, s):
    return m.x + m.y[s] >= NEED[s]


def following(kind, values):
    m = pumps()
    m.p = pyo.Param(list(NEED), initialize=dict(zip(NEED, BEFORE, strict=True)), mutable=True)
    m.given = pyo.Param(list(values), initialize=values, mutable=True)
    m.risk = getattr(mr, kind.__name__ + "Block")(cost=m.cost, probability=m.p, **m.given)
    m.obj = pyo.Objective(expr=m.risk.objective)
    return m


def optimum(measure, p):
    costs = ([2 * x + 7 * max(need - x, 0) for need in NEED.values()] for x in range(10))
    return pytest.approx(min(true_objective(measure, f, np.array(p) / sum(p)) for f in costs))


def solved(m, solver):
    more = {"first_stage": [m.x]} if getattr(solver, "name", "") == "meanrisk" else {}
    pyo.assert_optimal_termination(solver.solve(m, **more))
    return pyo.value(m.obj)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("kind", "before", "after"), CHANGES)
def test_the_models_params_are_followed(solver, kind, before, after):
    m, solver = following(kind, before), pyo.SolverFactory(solver)
    assert solved(m, solver) == optimum(kind(**before), BEFORE)
    m.given.store_values(after)
    assert solved(m, solver) == optimum(kind(**after), BEFORE)
    m.p.store_values(dict(zip(NEED, AFTER, strict=True)))
    assert solved(m, solver) == optimum(kind(**after), AFTER)
    assert (m.risk.weight.value, m.risk.probability["mild"]) == (after["weight"], 0.995)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("follows", [True, False])
@pytest.mark.parametrize(("kind", "before", "after"), CHANGES)
def test_every_parameter_can_be_set_on_the_block(solver, follows, kind, before, after):
    m, solver = following(kind, before), pyo.SolverFactory(solver)
    if not follows:
        m.del_component(m.risk)
        m.risk = mr.RiskBlock(cost=m.cost, probability=BEFORE, measure=kind(**before))
        m.obj.expr = m.risk.objective
    solved(m, solver)
    for name, value in after.items():
        setattr(m.risk, name, value)
    assert solved(m, solver) == optimum(kind(**after), BEFORE)
    m.risk.probability = AFTER
    assert solved(m, solver) == optimum(kind(**after), AFTER)
    assert (m.given.extract_values(), m.p["dry"].value) == (before, 0.7)


@pytest.mark.parametrize("copy", [pyo.ConcreteModel.clone, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_follows_its_own_params(copy):
    m = following(mr.Semideviation, {"weight": 0.1})
    other = copy(m)
    other.given["weight"] = 0.9
    for model, weight in ((m, 0.1), (other, 0.9)):
        value = solved(model, pyo.SolverFactory("meanrisk"))
        assert value == optimum(mr.Semideviation(weight), BEFORE)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda m: m.given.store_values({"weight": 1.5}), "risk: .*between 0 and 1"),
        (lambda m: m.p.store_values({"dry": 0.2}), "risk: .*sum to 0.5"),
        (lambda m: m.p.store_values({"dry": 1, "wet": -0.25}), "'wet' is negative"),
    ],
)
def test_a_param_that_has_gone_bad_is_named(spoil, cause):
    m, solver = following(mr.Semideviation, {"weight": 0.1}), pyo.SolverFactory("meanrisk")
    solved(m, solver)
    spoil(m)
    for use in (m.risk.summary, lambda: solved(m, solver)):
        with pytest.raises(mr.InputError, match=cause):
            use()


def test_a_setting_that_cannot_take_effect_is_refused():
    m = following(mr.CVaR, {"weight": 1, "level": 0.5})
    m.own = mr.RiskBlock(cost=m.cost, measure=Mixed(0.5, 10))
    m.each = mr.SemideviationBlock([1, 2], cost=m.cost, weight=[0.1, 0.2])
    for block, name, cause in (
        (m.risk, "level", "below 1"),
        (m.own, "goal", "own.goal cannot be set"),
        (m.each, "weight", r"each\[index\].weight"),
    ):
        with pytest.raises(mr.InputError, match=cause):
            setattr(block, name, 1)
    assert (m.risk.level.value, m.each[2].weight.value) == (0.5, 0.2)


def test_what_a_persistent_solver_evaluates_is_linear_in_the_scenarios():
    def size(count):
        m = pyo.ConcreteModel()
        m.f = pyo.Var(range(count))
        m.p = pyo.Param(range(count), initialize=1 / count, mutable=True)
        m.risk = mr.CVaRBlock(cost=m.f, probability=m.p, weight=1, level=0.5)
        rows = [row.body for row in m.component_data_objects(pyo.Constraint)]
        forms = (generate_standard_repn(e, compute_values=False) for e in [m.risk.objective, *rows])
        return sum(sizeof_expression(a) for form in forms for a in form.linear_coefs)

    assert size(200) <= 10.5 * size(20)


@pytest.mark.parametrize(
    "form", [list, tuple, np.array, lambda values: pd.Series(values, list(NEED)).sort_values()]
)
def test_tables_as_analysts_hold_them(form):
    m = pumps()
    m.risk = mr.SemideviationBlock(cost=m.cost, probability=form(BEFORE), weight=1)
    m.fixed = mr.WorstCaseBlock(cost=form([3, 1, 2]), scenarios=np.array(list(NEED)), weight=1)
    assert list(m.risk.probability.values()) == pytest.approx(BEFORE)
    assert m.fixed.summary().scenario_costs == {"dry": 3, "mild": 1, "wet": 2}


@pytest.mark.parametrize(
    ("probability", "cause"),
    [
        ([0.5, 0.5], "has 2 entries, but needs 3"),
        (pd.Series(BEFORE), "missing for scenario 'dry'"),
        (pd.Series(BEFORE, ["dry", "dry", "wet"]), "'dry' more than once"),
        (pd.DataFrame({"p": BEFORE}), "Got DataFrame"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(probability, cause):
    m = pumps()
    with pytest.raises(mr.InputError, match=cause):
        m.risk = mr.SemideviationBlock(cost=m.cost, probability=probability, weight=1)


def test_every_block_is_consistent_in_the_units_of_its_costs():
    m, kg = pyo.ConcreteModel(), pyo.units.kg
    m.f = pyo.Var(["a", "b"], units=kg, initialize={"a": 1, "b": 5})
    m.p = pyo.Param(["a", "b"], initialize=0.5, mutable=True)
    m.grams = pyo.Param(initialize=2000, units=pyo.units.g, mutable=True)
    m.tail = mr.CVaRBlock(cost=m.f, probability=m.p, weight=1, level=0.5)
    m.worst = mr.WorstCaseBlock(profit=m.f, weight=1)
    m.own = mr.RiskBlock(cost=m.f, measure=Mixed(0.5, 2))
    targets = {0: 2, 1: m.grams, 2: 2000 * pyo.units.g}
    m.excess = mr.ExpectedExcessBlock(range(3), cost=m.f, weight=1, target=targets)
    assert_units_consistent(m)
    assert str(pyo.units.get_units(m.own.objective)) == "kg"
    assert [block.summary().risk for block in m.excess.values()] == pytest.approx([1.5] * 3)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_convex_model_gets_no_nonlinear_equation(sign):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-5, 5))
    outcomes = {"cost" if sign > 0 else "profit": [sign * m.x**2, sign * (m.x - 2) ** 2]}
    m.risk = mr.SemideviationBlock(**outcomes, weight=0.5)
    m.obj = pyo.Objective(expr=m.risk.objective, sense=m.risk.sense)
    assert not any(row.equality for row in m.component_data_objects(pyo.Constraint))
    if pyo.SolverFactory.get_class("scip_direct") is pyo.SolverFactory.get_class("appsi_highs"):
        pytest.skip("this Pyomo has no interface to SCIP")
    assert solved(m, pyo.SolverFactory("scip_direct")) == pytest.approx(sign, abs=1e-4)


@pytest.mark.parametrize(
    "use",
    [
        "m.risk = mr.CVaRBlock(cost=m.x, probability=[0.5, 0.5], weight=1, level=0.5)",
        "from pyomo_meanrisk.cli import main; main(['solve', '--help'])",
    ],
)
def test_a_block_and_the_help_load_no_scientific_library(use):
    code = f"""
import atexit, sys, pyomo.environ as pyo, pyomo_meanrisk as mr
atexit.register(lambda: print({{"numpy", "scipy", "highspy", "rich", "pint"}} & set(sys.modules)))
m = pyo.ConcreteModel()
m.x = pyo.Var([1, 2])
{use}
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("set()\n")
