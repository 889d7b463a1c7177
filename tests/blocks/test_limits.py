"""Caps and the two quantile measures in Pyomo: for another solver, and decomposed."""

import pickle

import generator
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.util.check_units import assert_units_consistent
from random_limits import LimitedProblem

import pyomo_meanrisk as mr

#: With 2 to 5 generators, at the probabilities 0.55, 0.25, 0.15 and 0.05, the cold store costs
#:   5200, 7760, 18000, 62800;   7800, 9240, 15000, 40200;
#:   10400, 10960, 13200, 23000;   13000, 13400, 15000, 22000.
MEANS = {2: 10640, 3: 10860, 4: 11590, 5: 13850}
SOLVERS = ["highs", "meanrisk"]


def solved(m, solver):
    more = {"first_stage": [m.generators]} if solver == "meanrisk" else {}
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m, **more))
    for row in m.component_data_objects(pyo.Constraint, active=True):
        assert row.slack() >= -1e-5, row.name
    return round(m.generators.value)


def store(kind, **parameters):
    m = generator.build()
    m.tail = kind(cost=m.cost, probability=m.p, **parameters)
    return m


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("kind", "parameters", "most", "generators"),
    [
        (mr.CVaRBlock, {"level": 0.9}, 27600, 3),
        (mr.CVaRBlock, {"level": 0.9}, 27599, 4),
        (mr.WorstCaseBlock, {}, 22500, 5),
        (mr.ExpectedExcessBlock, {"target": 20000}, 1010, 3),
        # A cost on the target is no excess, and a level on a step gives the lower cost.
        (mr.ExcessProbabilityBlock, {"target": 15000}, 0.05, 3),
        (mr.ExcessProbabilityBlock, {"target": 14999}, 0.05, 4),
        (mr.ValueAtRiskBlock, {"level": 0.95}, 18000, 2),
        (mr.ValueAtRiskBlock, {"level": 0.951}, 40200, 3),
    ],
)
def test_a_plain_expected_cost_under_a_cap(solver, kind, parameters, most, generators):
    m = store(kind, weight=1, **parameters)
    m.cap = pyo.Constraint(expr=m.tail.risk <= most)
    m.obj = pyo.Objective(expr=sum(m.p[s] * m.cost[s] for s in m.S))
    assert (solved(m, solver), pyo.value(m.obj)) == (generators, pytest.approx(MEANS[generators]))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_sum_of_blocks_and_a_cap_on_the_mean(solver):
    m = store(mr.ValueAtRiskBlock, weight=1, level=0.9)
    m.spread = mr.SemideviationBlock(cost=m.cost, probability=m.p, weight=1)
    m.obj = pyo.Objective(expr=m.tail.objective + 2 * m.spread.objective)
    assert (solved(m, solver), pyo.value(m.obj)) == (4, pytest.approx(3 * 11590 + 13200 + 2 * 812))
    m.budget = pyo.Constraint(expr=2 * m.spread.mean <= 22000)
    assert (solved(m, solver), pyo.value(m.obj)) == (3, pytest.approx(3 * 10860 + 15000 + 2 * 2088))
    assert m.tail.summary().risk == pytest.approx(15000)


@pytest.mark.parametrize("solver", SOLVERS)
def test_profits_take_a_floor_on_the_mean_and_a_cap_on_the_loss(solver):
    m = generator.build()
    m.tail = mr.ValueAtRiskBlock(
        profit={s: -m.cost[s] for s in m.S}, probability=m.p, weight=9, level=1
    )
    m.obj = pyo.Objective(expr=m.tail.objective, sense=pyo.maximize)
    assert solved(m, solver) == 5
    m.floor = pyo.Constraint(expr=m.tail.mean >= -11000)
    assert (solved(m, solver), m.tail.summary().risk) == (3, pytest.approx(40200))


def test_a_cap_that_nothing_meets_is_named_with_its_least_value():
    m = store(mr.CVaRBlock, weight=1, level=0.9)
    m.cap, m.obj = pyo.Constraint(expr=m.tail.risk <= 1000), pyo.Objective(expr=m.tail.mean)
    results = pyo.SolverFactory("meanrisk").solve(m, first_stage=[m.generators])
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert (
        "'CVaR(level=0.9) at most 1000': the least that it can be is 18100."
        in results.solver.termination_message
    )


def test_a_deviation_has_no_risk_to_cap():
    m = store(mr.SemideviationBlock, weight=1)
    with pytest.raises(mr.InputError, match="can fall when a cost rises"):
        _ = m.tail.risk
    with pytest.raises(mr.InputError, match="cannot be limited"):
        mr.Limit(mr.CentralDeviation(0.1), at_most=1)


@pytest.mark.parametrize(
    "copy", [lambda m: m, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))]
)
@pytest.mark.parametrize("solver", ["highs", "appsi_highs", "scip_direct"])
def test_a_derived_big_m_follows_the_params(copy, solver):
    m = pyo.ConcreteModel()
    m.price = pyo.Param(range(3), initialize={0: 1, 1: 2, 2: 3}, mutable=True)
    m.x = pyo.Var(bounds=(1, 2))
    m.tail = mr.ValueAtRiskBlock(
        cost={k: m.price[k] * m.x for k in range(3)}, weight=1, level=0.6, mean_weight=0
    )
    m.obj = pyo.Objective(expr=m.tail.objective)
    m, solver = copy(m), pyo.SolverFactory(solver)
    for prices, median in (((1, 2, 3), 2), ((1, 2, 3000), 2), ((-9, -8, 50), -16)):
        m.price.store_values(dict(enumerate(prices)))
        solver.solve(m)
        assert pyo.value(m.obj) == pytest.approx(median, abs=1e-5)


def test_a_big_m_is_asked_for_and_has_the_units_of_the_costs():
    m, money = pyo.ConcreteModel(), pyo.units.kg
    m.y = pyo.Var(range(2), bounds=(0, None), units=money)
    m.need = pyo.Constraint(range(2), rule=lambda m, k: m.y[k] >= 10 * k * money)
    with pytest.raises(mr.InputError, match=r"needs big_m=.*y\[0\] in risk.cost\[0\] has no upper"):
        m.risk = mr.ExcessProbabilityBlock(cost=m.y, weight=4, target=5)
    m.chance = mr.ExcessProbabilityBlock(cost=m.y, weight=4, target=5, big_m=100)
    m.del_component("risk")
    m.obj = pyo.Objective(expr=m.chance.objective)
    assert_units_consistent(m)
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.obj) == pytest.approx(5 + 4 * 0.5)


@pytest.mark.parametrize("seed", range(24))
def test_the_extensive_form_has_the_optimum_and_splits_again(seed):
    case = LimitedProblem(seed, kind="integer", count=4, plain=True)
    m, optimum = mr.extensive_form(case.problem(), case.measure, limits=case.limits), case.optimum()
    results = pyo.SolverFactory("scip_direct").solve(m, load_solutions=False)
    assert pyo.check_optimal_termination(results) == np.isfinite(optimum)
    if np.isfinite(optimum):
        assert results.problem.upper_bound == pytest.approx(optimum, abs=1e-4)
    results = pyo.SolverFactory("meanrisk").solve(m, first_stage=[m.x], gap=1e-8)
    assert results.problem.upper_bound == pytest.approx(optimum, abs=1e-4)
