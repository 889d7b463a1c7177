import io
import logging
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.visitor import identify_variables
from random_problems import Mixed, RandomProblem, true_objective

import pyomo_meanrisk as mr

BLOCKS = {
    "central": mr.CentralDeviationBlock,
    "semi": mr.SemideviationBlock,
    "excess": mr.ExpectedExcessBlock,
    "cvar": mr.CVaRBlock,
    "worst": mr.WorstCaseBlock,
}
DEMAND = {"low": 2, "mid": 3, "high": 10}
P = {"low": 0.5, "mid": 0.3, "high": 0.2}


def cost_rule(m, s):
    return m.x + 4 * m.y[s]


def demand_rule(m, s):
    return m.x + m.y[s] >= DEMAND[s]


def newsvendor(m=None):
    """Buy now at 1 or later at 4. With x = 3 the costs are 3, 3 and 31; with x = 10 all are 10."""
    m = pyo.ConcreteModel() if m is None else m
    m.S = pyo.Set(initialize=list(DEMAND))
    m.p = pyo.Param(m.S, initialize=P)
    m.x = pyo.Var(within=pyo.NonNegativeReals)
    m.y = pyo.Var(m.S, within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint(m.S, rule=demand_rule)
    m.cost = pyo.Expression(m.S, rule=cost_rule)
    return m


def with_risk(**arguments):
    m = newsvendor()
    m.risk = mr.SemideviationBlock(
        **{"cost": m.cost, "probability": m.p, "weight": 0.25, **arguments}
    )
    m.obj = pyo.Objective(expr=m.risk.objective)
    return m


def solved(m, solver="highs"):
    solver = pyo.SolverFactory(solver) if isinstance(solver, str) else solver
    pyo.assert_optimal_termination(solver.solve(m))
    return pyo.value(next(m.component_data_objects(pyo.Objective)))


#: At weight 0.25: mean 8.6, semideviation 0.2 · 22.4.
AT_A_QUARTER = pytest.approx(8.6 + 0.25 * 4.48)


@pytest.mark.parametrize("name", [*BLOCKS, "mixed"])
@pytest.mark.parametrize("sign", [1, -1])
def test_blocks_find_the_enumerated_optimum(name, sign):
    for seed in range(3):
        case = RandomProblem(seed, "integer", measure=name, count=4, plain=True)
        case.sign = sign
        m, measure = case.single_model(), case.measure
        given = {
            "cost" if sign > 0 else "profit": m.outcome,
            "probability": dict(zip(case.names, case.p, strict=True)),
        }
        m.risk = (
            mr.RiskBlock(measure=measure, **given)
            if isinstance(measure, Mixed)
            else BLOCKS[name](**vars(measure), **given)
        )
        m.obj = pyo.Objective(expr=m.risk.objective, sense=m.risk.sense)
        assert solved(m) == pytest.approx(case.optimum(), abs=1e-5)
        summary = m.risk.summary()
        assert summary.objective == pytest.approx(
            true_objective(measure, list(summary.scenario_costs.values()), case.p, sign)
        )
        assert summary.mean == pytest.approx(m.risk.mean.value)


def test_v_is_the_papers():
    m = with_risk()
    m.excess = mr.ExpectedExcessBlock(cost=m.cost, probability=m.p, weight=0.01, target=5)
    m.obj.expr += m.excess.objective
    solved(m)
    assert m.risk.v.extract_values() == pytest.approx({"low": 8.6, "mid": 8.6, "high": 31})
    assert m.excess.v.extract_values() == pytest.approx({"low": 0, "mid": 0, "high": 26})


def test_the_summary_is_true_at_weight_zero():
    m = with_risk(weight=0)
    with pytest.raises(mr.InputError, match="Solve the model first"):
        m.risk.summary()
    solved(m)
    m.risk.v["high"].value = 1e6
    summary = m.risk.summary()
    assert (summary.mean, summary.risk, summary.objective) == pytest.approx((8.6, 4.48, 8.6))
    assert summary.scenario_costs == pytest.approx({"low": 3, "mid": 3, "high": 31})


@pytest.mark.parametrize("solver", ["highs", "appsi_highs", "scip_persistent"])
def test_a_sweep_on_a_persistent_solver_needs_no_rebuild(solver):
    m, solver = with_risk(), pyo.SolverFactory(solver)
    assert solved(m, solver) == AT_A_QUARTER
    m.risk.weight = 1
    assert (solved(m, solver), m.x.value) == pytest.approx((10, 10))


def test_the_target_is_mutable():
    m = newsvendor()
    m.risk = mr.ExpectedExcessBlock(cost=m.cost, probability=m.p, weight=5, target=100)
    m.obj = pyo.Objective(expr=m.risk.objective)
    assert solved(m) == pytest.approx(8.6)
    m.risk.target = 10
    assert solved(m) == pytest.approx(10)
    assert m.risk.measure == mr.ExpectedExcess(5, 10)


@pytest.mark.parametrize("form", ["var", "mapping", "rule", "tuples", "tuple rule", "slice"])
def test_every_form_of_cost_and_probability(form):
    m = newsvendor()
    m.f = pyo.Var(m.S)
    m.define = pyo.Constraint(m.S, rule=lambda m, s: m.f[s] == m.cost[s])
    m.g = pyo.Expression([7], m.S, rule=lambda m, _, s: m.cost[s])
    pairs = [(s, 1) for s in m.S]
    arguments = {
        "var": {"cost": m.f, "probability": P},
        "mapping": {"cost": dict(m.cost.items()), "probability": lambda m, s: P[s]},
        "rule": {"cost": cost_rule, "scenarios": m.S, "probability": m.p},
        "tuples": {
            "cost": {k: m.cost[k[0]] for k in pairs},
            "probability": {k: P[k[0]] for k in pairs},
        },
        "tuple rule": {
            "cost": lambda m, s, _: m.cost[s],
            "scenarios": pairs,
            "probability": lambda m, s, _: P[s],
        },
        "slice": {"cost": m.g[7, :], "probability": m.p},
    }[form]
    m.risk = mr.SemideviationBlock(weight=0.25, **arguments)
    m.obj = pyo.Objective(expr=m.risk.objective)
    assert solved(m) == AT_A_QUARTER


def test_probabilities_are_uniform_by_default():
    assert list(with_risk(probability=None).risk.probability.values()) == pytest.approx([1 / 3] * 3)


def test_an_abstract_model():
    m = newsvendor(pyo.AbstractModel())
    m.w = pyo.Param()
    m.risk = mr.SemideviationBlock(cost=m.cost, probability=m.p, weight=m.w)
    m.obj = pyo.Objective(rule=lambda m: m.risk.objective)
    assert solved(m.create_instance({None: {"w": {None: 0.25}}})) == AT_A_QUARTER
    assert solved(m.create_instance({None: {"w": {None: 1}}})) == pytest.approx(10)


@pytest.mark.parametrize("by_rule", [True, False])
def test_indexed_and_nested_blocks(by_rule):
    m = newsvendor()
    m.scaled = pyo.Expression([1, 2], m.S, rule=lambda m, k, s: k * m.cost[s])
    m.outer = pyo.Block()
    cost = (
        {"cost": lambda b, k, s: k * m.cost[s], "scenarios": m.S} if by_rule else {"cost": m.scaled}
    )
    m.outer.risk = mr.SemideviationBlock([1, 2], probability=m.p, weight={1: 0.25, 2: 0}, **cost)
    m.obj = pyo.Objective(expr=sum(m.outer.risk[:].objective))
    assert solved(m) - 2 * 8.6 == AT_A_QUARTER
    assert isinstance(m.outer.risk, mr.SemideviationBlock)


@pytest.mark.parametrize("copy", [pyo.ConcreteModel.clone, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_is_independent_and_still_checked(copy):
    m = with_risk()
    other = copy(m)
    other.risk.weight = 1
    assert solved(other) == pytest.approx(10)
    assert m.x.value is None
    assert solved(m) == AT_A_QUARTER
    with pytest.raises(mr.InputError, match="between 0 and 1"):
        other.risk.weight = 2


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_written_files_hold_the_same_problem(suffix, tmp_path):
    import highspy

    with_risk().write(path := str(tmp_path / f"model.{suffix}"))
    solver = highspy.Highs()
    solver.readModel(path)
    solver.run()
    assert solver.getObjectiveValue() == AT_A_QUARTER


def test_the_nl_writer_and_pprint(tmp_path):
    m, text = with_risk(), io.StringIO()
    m.write(str(tmp_path / "model.nl"))
    variables, constraints = (tmp_path / "model.nl").read_text().splitlines()[1].split()[:2]
    assert (variables, constraints) == ("8", "10")
    m.pprint(text)
    assert "v_covers_mean" in text.getvalue()


def test_size_is_linear_in_the_scenarios():
    m = pyo.ConcreteModel()
    m.f = pyo.Var(range(500))
    m.risk = mr.CentralDeviationBlock(cost=m.f, weight=0.5)
    rows = m.risk.component_data_objects(pyo.Constraint)
    assert sum(len(list(identify_variables(row.body))) for row in rows) == 5 * 500 + 1


@pytest.mark.parametrize("value", [1.5, -0.1, math.nan])
def test_a_bad_weight_set_later_is_refused_and_the_old_one_kept(value):
    m = with_risk()
    with pytest.raises(mr.InputError, match="weight"):
        m.risk.weight = value
    with pytest.raises(mr.InputError, match="weight"):
        m.risk.weight.value = value
    assert m.risk.weight.value == 0.25


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"weight": 2}, "between 0 and 1"),
        ({"probability": {**P, "low": -0.5}}, "'low' is negative"),
        ({"probability": {**P, "low": math.nan}}, "'low'.*NaN"),
        ({"probability": {"low": 0.5, "mid": 0.5}}, "missing for scenario 'high'"),
        ({"probability": {**P, "other": 0}}, "'other', which is not a scenario"),
        ({"probability": {**P, "low": 0.47}}, "sum to 0.97"),
        ({"cost": {**DEMAND, "mid": math.nan}}, "cost of scenario 'mid'.*NaN"),
        ({"cost": cost_rule}, "needs scenarios="),
        ({"cost": 3}, "indexed by scenario"),
        ({"cost": {}}, "empty"),
        ({"target": 3}, "no argument target="),
        ({"profit": DEMAND}, "exactly one"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(mr.InputError, match=cause):
        with_risk(**arguments)


@pytest.mark.parametrize(("each", "warns"), [(0.33, True), (0.3333, False)])
def test_rounded_probabilities_are_rescaled(each, warns, caplog):
    with caplog.at_level(logging.WARNING):
        m = with_risk(probability=dict.fromkeys(DEMAND, each))
    assert np.allclose(list(m.risk.probability.values()), 1 / 3)
    assert ("rescaled" in caplog.text) == warns
