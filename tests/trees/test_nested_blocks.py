"""One model with nested blocks: what the plugin reads from it, and what it refuses."""

import re

import pyomo.environ as pyo
import pytest

import pyomo_meanrisk as mr

SEASONS, WEEKS = ["mild", "harsh"], ["calm", "wild"]
NEEDS = {("mild", "calm"): 10, ("mild", "wild"): 30, ("harsh", "calm"): 40, ("harsh", "wild"): 90}


def storage(root_weight=0.5, discount=1, child=lambda m, s: m.node[s].objective):
    """The stocks have no cost, so only their rows tell which node they belong to."""
    m = pyo.ConcreteModel()
    m.early = pyo.Var(bounds=(0, None))
    m.middle = pyo.Var(SEASONS, bounds=(0, None))
    m.late = pyo.Var(SEASONS, WEEKS, bounds=(0, None))
    m.kept = pyo.Var()
    m.stock = pyo.Var(SEASONS)
    m.keep = pyo.Constraint(expr=m.kept == 0.9 * m.early)
    m.fill = pyo.Constraint(SEASONS, rule=lambda m, s: m.stock[s] == m.kept + m.middle[s])
    m.meet = pyo.Constraint(
        SEASONS, WEEKS, rule=lambda m, s, w: m.stock[s] + m.late[s, w] >= NEEDS[s, w]
    )
    m.node = mr.SemideviationBlock(
        SEASONS, cost=lambda m, s, w: 5 * m.late[s, w], scenarios=WEEKS, weight=0.5
    )
    costs = {s: 2 * m.middle[s] + discount * child(m, s) for s in SEASONS}
    m.root = mr.SemideviationBlock(cost=costs, weight=root_weight)
    m.total = pyo.Objective(expr=1.2 * m.early + 7 + discount * m.root.objective)
    return m


@pytest.mark.parametrize(("root_weight", "discount"), [(0.5, 1), (1, 1), (0.5, 0.6), (0, 3)])
def test_the_plugin_agrees_with_a_solver_on_the_whole_model(root_weight, discount, tmp_path):
    whole = storage(root_weight, discount)
    pyo.SolverFactory("appsi_highs").solve(whole)
    m = storage(root_weight, discount)
    solver = pyo.SolverFactory("meanrisk")
    results = solver.solve(m, first_stage=[m.early], rel_gap=1e-8)
    assert (pyo.value(m.total), results.problem.lower_bound) == pytest.approx([whole.total()] * 2)
    solver.result.save(tmp_path / "r.json")
    assert mr.Result.load(tmp_path / "r.json") == solver.result


def test_variables_without_a_cost_go_to_the_node_that_their_rows_imply():
    problem = mr.Problem.from_model(storage(), ["early"])
    assert (problem.stages, problem.first_stage) == (3, ("early", "kept"))
    result = mr.evaluate(problem, mr.Expectation(), {"early": 100})
    assert result.recourse(("mild", "calm")) == pytest.approx(
        {"kept": 90, "middle[mild]": 0, "stock[mild]": 90, "late[mild,calm]": 0}
    )


def test_a_price_that_is_revealed_later_may_be_zero():
    def build():
        prices = {"calm": 0, "wild": 3}
        m = pyo.ConcreteModel()
        m.early = pyo.Var(bounds=(0, None))
        m.middle = pyo.Var(SEASONS, bounds=(0, 50))
        m.late = pyo.Var(SEASONS, WEEKS, bounds=(0, None))
        m.meet = pyo.Constraint(
            SEASONS, WEEKS, rule=lambda m, s, w: m.early + m.middle[s] + m.late[s, w] >= NEEDS[s, w]
        )
        m.node = mr.SemideviationBlock(
            SEASONS,
            cost=lambda m, s, w: prices[w] * m.middle[s] + 5 * m.late[s, w],
            scenarios=WEEKS,
            weight=0.5,
        )
        m.root = mr.SemideviationBlock(cost={s: m.node[s].objective for s in SEASONS}, weight=0.5)
        m.total = pyo.Objective(expr=1.8 * m.early + m.root.objective)
        return m

    whole = build()
    pyo.SolverFactory("appsi_highs").solve(whole)
    m = build()
    solver = pyo.SolverFactory("meanrisk")
    solver.solve(m, first_stage=[m.early], rel_gap=1e-8)
    assert (list(solver.result.first_stage), m.total()) == (["early"], pytest.approx(whole.total()))


def test_a_warm_start_is_left_out_with_a_warning(caplog):
    m = storage()
    pyo.SolverFactory("appsi_highs").solve(m)
    optimum = m.total()
    pyo.SolverFactory("meanrisk").solve(m, first_stage=[m.early], rel_gap=1e-8, warmstart=True)
    assert m.total() == pytest.approx(optimum)
    assert "warmstart has no effect" in caplog.text


def with_row(rule):
    m = storage()
    m.extra = pyo.Constraint(rule=rule)
    return m


def with_unequal_weights():
    m = storage()
    m.node["harsh"].weight = 1
    return m


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: with_row(lambda m: sum(m.middle.values()) <= 50), "extra links the nodes"),
        (lambda: with_row(lambda m: m.node["mild"].mean <= 50), "extra limits node[mild]"),
        (lambda: storage(child=lambda m, s: m.node[s].mean), "only through its objective"),
        (lambda: storage(child=lambda m, s: -m.node[s].objective), "negative factor"),
        (lambda: storage(child=lambda m, s: m.node["mild"].objective), "has one parent"),
        (with_unequal_weights, "the same measure"),
    ],
)
def test_what_is_no_tree_is_refused(build, cause):
    with pytest.raises(mr.InputError, match=re.escape(cause)):
        mr.Problem.from_model(build(), ["early"])
