"""What works on a tree beside solving it, and what is refused by name."""

import json
import math
import re
from pathlib import Path

import pyomo.environ as pyo
import pytest
from mpisppy.scenario_tree import ScenarioNode
from random_trees import RandomTree

import pyomo_meanrisk as mr
from pyomo_meanrisk.cli import main

SEMI = mr.Nested(mr.Semideviation(0.5))


def refusing(cause):
    return pytest.raises(mr.InputError, match=re.escape(cause))


@pytest.mark.parametrize(
    ("measure", "cause"),
    [
        (mr.ExpectedExcess(1, target=3), "its target is one for the whole cost"),
        (mr.ValueAtRisk(0.5, 0.9, mean_weight=0.5), "not convex"),
        (mr.CVaR(3, 0.9), "weight=0.75 and mean_weight=0.25"),
        (SEMI, "nested already"),
        (mr.Semideviation, "needs a measure"),
    ],
)
def test_what_cannot_be_nested(measure, cause):
    with refusing(cause):
        mr.Nested(measure)


def test_with_two_stages_nesting_changes_nothing(farmer):
    problem = farmer(3)
    plain = mr.solve(problem, SEMI.measure, "extensive")
    nested = mr.solve(problem, SEMI, "nested", gap=1e-8)
    assert (problem.stages, nested.method, nested.measure) == (2, "lshaped", SEMI)
    assert (nested.objective, nested.risk) == pytest.approx((plain.objective, plain.risk))
    assert len(mr.frontier(problem, SEMI)) == len(mr.frontier(problem, SEMI.measure))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda p: mr.compare(p, SEMI), "compare takes only a problem with two stages"),
        (lambda p: mr.stability(p, SEMI), "stability takes only"),
        (lambda p: mr.confidence(p, SEMI, {}), "confidence takes only"),
        (lambda p: mr.extensive_form(p, SEMI), "extensive_form takes only"),
        (lambda p: mr.solve(p, SEMI, start={}), "start applies only to two stages"),
        (lambda p: mr.solve(p, SEMI, checkpoint="no.ckpt"), "checkpoint applies only"),
        (lambda p: mr.solve(p, SEMI, "nested"), "needs continuous variables"),
        (lambda p: mr.solve(p, SEMI).duals((0, 0)), "only for two stages"),
        (lambda p: mr.frontier(p, mr.Nested), "Give Nested a measure"),
        (lambda p: mr.Limit(SEMI, 3), "cannot be limited"),
    ],
)
def test_what_a_tree_refuses(call, cause):
    with refusing(cause):
        call(RandomTree(0, "all").from_creator())


def spoil_probability(m):
    m._mpisppy_node_list[1].cond_prob = 0.99


def spoil_row(m):
    m.rows.add(m.x1[0] >= 0.125)


def spoil_bound(m):
    m.x1[0].setub(7)


def spoil_variables(m):
    m._mpisppy_node_list[1].nonant_vardata_list.pop()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (spoil_probability, "node 'ROOT_0'"),
        (spoil_row, "share the node 'ROOT_0', but disagree on its row rows[7]"),
        (spoil_bound, "disagree on the bounds or the domain of x1[0]"),
        (spoil_variables, "only one has 'x1[1]'"),
    ],
)
def test_an_inconsistent_tree_is_refused(spoil, cause):
    tree = RandomTree(0)

    def creator(name):
        m = tree.creator(name)
        if name == "(0, 1)":
            spoil(m)
        return m

    with refusing(cause):
        mr.Problem.from_scenario_creator(creator, tree.names)


NEEDS = {"a0": (10, 5), "a1": (10, 30), "b0": (40, 1), "b1": (40, 50)}


def purchases(name, change=lambda m, name: None, order=lambda name: range(4)):
    """Three purchases, of which the first two must cover one need, and all three another."""
    first_need, second_need = NEEDS[name]
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 100))
    rows = [
        m.x[0] <= 20,
        m.x[0] >= 1,
        m.x[0] + m.x[1] >= first_need,
        sum(m.x.values()) >= first_need + second_need,
    ]
    m.rows = pyo.ConstraintList()
    for k in order(name):
        m.rows.add(rows[k])
    m.cost = pyo.Objective(expr=m.x[0] + 2 * m.x[1] + 5 * m.x[2])
    m._mpisppy_node_list = [
        ScenarioNode("ROOT", 1, 1, 0, [m.x[0]], m),
        ScenarioNode(name[0], 0.5, 2, 0, [m.x[1]], m, parent_name="ROOT"),
    ]
    change(m, name)
    return m


def test_scenarios_may_fill_a_list_of_rows_in_different_orders():
    def order(name):
        return [3, 0, 1, 2] if name.endswith("1") else range(4)

    problem = mr.Problem.from_scenario_creator(purchases, NEEDS, order=order)
    # It pays to buy 20 at once, and then up to the node's greatest need: 20 or 70 more.
    assert mr.solve(problem, mr.Expectation()).objective == pytest.approx(20 + (40 + 140) / 2)


def test_a_rounding_error_is_no_disagreement():
    def add_limits(m, name):
        # These two neighbouring floats round apart if only their leading 36 bits are kept.
        limit = math.nextafter(64 + 2**-30, math.inf) if name.endswith("1") else 64 + 2**-30
        m.x[1].setub(limit)
        m.rows.add(m.x[1] <= limit)

    problem = mr.Problem.from_scenario_creator(purchases, NEEDS, change=add_limits)
    # The greatest need of 90 now leaves 6 to buy at the last price.
    expected = 20 + (40 + 128) / 2 + 5 * 6 / 4
    assert mr.solve(problem, mr.Expectation()).objective == pytest.approx(expected)


def insert_a_node(m, name):
    m._mpisppy_node_list[1].cond_prob = None
    if name.endswith("1"):
        m._mpisppy_node_list.insert(1, ScenarioNode(name, None, 2, 0, [], m, parent_name="ROOT"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (insert_a_node, "The node 'a' is in stage 2 of scenario 'a0', and in stage 3 of 'a1'"),
        (lambda m, name: m._mpisppy_node_list.reverse(), "List the nodes from the root on"),
    ],
)
def test_a_node_out_of_place_is_refused(change, cause):
    with refusing(cause):
        mr.Problem.from_scenario_creator(purchases, NEEDS, change=change)


@pytest.mark.parametrize("form", ["function", "params"])
def test_the_first_scenario_shows_that_a_tree_is_too_large(form, monkeypatch):
    monkeypatch.setattr("pyomo_meanrisk.problem.trees.tree.MAX_VARIABLES", 3)
    built = []

    def build(data):
        built.append(data)
        m = purchases("a0")
        m.need = pyo.Param(initialize=data["need"], mutable=True)
        m.meet = pyo.Constraint(expr=m.x[2] >= m.need)
        return m

    scenarios = {tuple(name): {"need": k} for k, name in enumerate(NEEDS)}
    model = build if form == "function" else build({"need": 0})
    with refusing("4 scenarios with 1 variables in their last stage"):
        mr.Problem.from_deterministic(model, scenarios, ["x[0]"], later_stages=[["x[1]"]])
    assert len(built) == 1


@pytest.mark.parametrize(
    ("key", "later_stages", "cause"),
    [
        ((math.nan, 0), [["x[1]"]], "The key (nan, 0) has an empty place"),
        (("a", 0), {"x[1]", "x[2]"}, "each stage in order"),
    ],
)
def test_stages_that_are_not_clear_are_refused(key, later_stages, cause):
    with refusing(cause):
        mr.Problem.from_deterministic(purchases, {key: "a0"}, ["x[0]"], later_stages=later_stages)


@pytest.mark.parametrize("command", ["compare", "stability", "confidence"])
def test_a_command_refuses_a_tree_before_it_solves(command, capsys):
    module = ["mpisppy.tests.examples.aircond", "--branching-factors", "2", "2"]
    assert main([command, *module, "--risk", "expectation"]) == 2
    printed = capsys.readouterr()
    assert f"{command} takes only a problem with two stages" in printed.err
    assert "objective" not in printed.out


def test_an_smps_row_that_looks_ahead_is_refused(tmp_path):
    RandomTree(0).from_smps(tmp_path)
    core = tmp_path / "tree.cor"
    core.write_text(core.read_text().replace(" x2[0] cost", " x2[0] r10 1\n x2[0] cost"))
    with pytest.raises(mr.InputError, match=r"r10.*x2\[0\]|x2\[0\].*r10"):
        mr.Problem.from_smps(tmp_path / "tree")


def independent_stages(folder, stages, outcomes):
    """Write a chain of purchases, with a random demand in each period but the first."""
    core = ["NAME chain", "ROWS", " N cost", *(f" G r{t}" for t in range(stages)), "COLUMNS"]
    core += [f" x{t} cost 1 r{t} 1" for t in range(stages)]
    time = ["TIME chain", "PERIODS", *(f" x{t} r{t} T{t}" for t in range(stages))]
    stoch = ["STOCH chain", "INDEP DISCRETE"]
    stoch += [
        f" RHS r{t} {k} T{t} {1 / outcomes}" for t in range(1, stages) for k in range(outcomes)
    ]
    for suffix, lines in (("cor", core), ("tim", time), ("sto", stoch)):
        (folder / f"chain.{suffix}").write_text("\n".join([*lines, "ENDATA", ""]))
    return mr.Problem.from_smps(folder / "chain")


def test_independent_periods_give_a_tree_of_all_combinations(tmp_path):
    problem = independent_stages(tmp_path, stages=6, outcomes=4)
    assert (problem.stages, len(problem.scenarios)) == (6, 4**5)
    # Each period costs 0, 1, 2 or 3: a mean of 1.5, and a semideviation of 0.5.
    result = mr.solve(problem, SEMI, "nested")
    assert (result.objective, result.mean, result.risk) == pytest.approx((8.75, 7.5, 2.5))


def test_a_tree_that_is_too_large_is_refused_before_it_is_built(tmp_path):
    with refusing("the limit is 5,000,000"):
        independent_stages(tmp_path, stages=12, outcomes=10)


def test_keys_must_be_long_enough_for_the_stages():
    tree = RandomTree(0)
    with refusing("must be a tuple"):
        mr.Problem.from_deterministic(
            lambda k: tree.scenario_model(tree.leaves[k]), [0, 1], ["x0"], later_stages=[["x1"]]
        )


def test_params_give_a_tree_too():
    m = pyo.ConcreteModel()
    m.need = pyo.Param(initialize=0, mutable=True)
    m.buy = pyo.Var(range(3), bounds=(0, None))
    m.meet = pyo.Constraint(expr=sum(m.buy.values()) >= m.need)
    m.cost = pyo.Objective(expr=1.5 * m.buy[0] + 2 * m.buy[1] + 5 * m.buy[2])
    needs = {("mild", 1): 10, ("mild", 2): 30, ("harsh", 1): 40, ("harsh", 2): 90}
    scenarios = {key: {"need": need} for key, need in needs.items()}
    problem = mr.Problem.from_deterministic(m, scenarios, [m.buy[0]], later_stages=[[m.buy[1]]])
    mr.solve(problem, SEMI).load_into(m, ("harsh", 1))
    assert [m.need.value, *(x.value for x in m.buy.values())] == pytest.approx([40, 30, 60, 0])


def test_the_command_nests_and_evaluates_what_it_has_saved(tmp_path, capsys):
    tree = RandomTree(1)
    tree.from_smps(tmp_path)
    source, saved = str(tmp_path / "tree"), str(tmp_path / "r.json")
    risk = ["--risk", "semideviation", "--nested"]
    assert main(["solve", source, *risk, "--weight", "0.5", "--gap", "1e-7", "--json", saved]) == 0
    assert main(["evaluate", source, "--decision", saved, "--json", saved]) == 0
    result = mr.Result.load(saved)
    assert (result.measure, result.objective) == (SEMI, pytest.approx(tree.optimum(SEMI)))
    cvar = ["--risk", "cvar", "--level", "0.8", "--nested"]
    assert main(["frontier", source, *cvar, "--max-points", "3"]) == 0
    assert "more than 3 points" in capsys.readouterr().out


def test_the_stored_result_of_a_nested_measure_opens(tmp_path):
    stored = Path(__file__).with_name("nested_result.json")
    result = mr.Result.load(stored)
    assert (result.measure, result.objective) == (SEMI, 120)
    result.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(stored.read_text())
