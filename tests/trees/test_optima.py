"""Every method and source finds the optimum of random trees, with a plan that attains it."""

import math

import pyomo.environ as pyo
import pytest
from random_trees import MEASURES, RandomTree

import pyomo_meanrisk as mr

KINDS = list(MEASURES)
SEMI = mr.Nested(MEASURES["semi"])


def shape(seed):
    """Profits, four stages, early leaves and shared futures, in turn and together."""
    return {
        "sign": -1 if seed % 2 else 1,
        "stages": 4 if seed % 3 else 3,
        "ragged": seed % 4 == 1,
        "independent": seed % 4 == 2,
    }


@pytest.mark.parametrize("integers", ["none", "root"])
@pytest.mark.parametrize("seed", range(10))
def test_continuous_later_stages_under_a_nested_measure(seed, integers):
    tree = RandomTree(seed, integers, **shape(seed))
    problem = tree.from_creator()
    measure = mr.Nested(MEASURES[KINDS[seed % 5]])
    assert tree.check(problem, measure, "nested").method == "nested"
    tree.check(problem, measure, ["extensive", "auto", "lshaped"][seed % 3])


@pytest.mark.parametrize("seed", range(10))
def test_integer_later_stages_under_a_nested_measure(seed):
    tree = RandomTree(seed, "all", **shape(seed))
    measure = mr.Nested(MEASURES[KINDS[seed % 5]])
    result = tree.check(tree.from_creator(), measure, ["auto", "dual", "extensive"][seed % 3])
    assert "subtrees of the root" in result.message


@pytest.mark.parametrize(("integers", "method"), [("none", "nested"), ("all", "auto")])
@pytest.mark.parametrize("seed", range(4))
def test_excess_and_cvar_of_the_whole_cost_decompose(seed, integers, method):
    tree = RandomTree(seed, integers, **shape(seed))
    problem = tree.from_creator()
    for measure in (mr.ExpectedExcess(3, target=tree.sign * 5), mr.CVaR(2, 0.8)):
        assert "Only the extensive" not in tree.check(problem, measure, method).message


@pytest.mark.parametrize("seed", range(4))
def test_other_measures_of_the_whole_cost_take_the_extensive_form(seed):
    tree = RandomTree(seed, "all", **shape(seed))
    problem = tree.from_creator()
    neutral = tree.optimum(mr.Expectation())
    for measure in (
        mr.Semideviation(1),
        mr.WorstCase(2),
        mr.ExcessProbability(20, target=neutral),
        mr.ValueAtRisk(2, 0.7),
    ):
        assert "Only the extensive form applies" in tree.check(problem, measure).message
        with pytest.raises(mr.InputError, match="cannot decompose this tree"):
            mr.solve(problem, measure, "dual")


@pytest.mark.parametrize("measure", [mr.Expectation(), SEMI])
def test_a_limit_is_on_the_whole_cost(measure):
    tree = RandomTree(28, "all")
    plans = tree.all_costs()
    least_worst = min(map(max, plans))
    optimum = min(tree.value(measure, costs) for costs in plans if max(costs) <= least_worst)
    assert optimum > tree.optimum(measure)
    problem = tree.from_creator()
    for limit in (
        mr.Limit(mr.WorstCase(1), least_worst),
        mr.Limit(mr.ExcessProbability(1, target=least_worst), 0),
    ):
        result = mr.solve(problem, measure, limits=[limit], gap=1e-7)
        assert (result.bound, result.objective) == pytest.approx((optimum, optimum))
        assert result.limits[0].value == pytest.approx(limit.at_most)
    result = mr.solve(problem, measure, limits=[mr.Limit(mr.WorstCase(1), least_worst - 0.1)])
    assert (result.status, result.limits[0].value) == ("infeasible", None)
    assert "within the limits" in result.message


@pytest.mark.parametrize("integers", ["none", "all"])
@pytest.mark.parametrize("seed", range(3))
def test_the_other_sources_give_the_same_tree(seed, integers, tmp_path):
    tree = RandomTree(seed, integers, stages=3 + seed % 2)
    for problem in (
        tree.from_deterministic(),
        tree.from_smps(tmp_path),
        mr.Problem.from_model(tree.nested_blocks("cvar"), ["ROOT"]),
    ):
        assert problem.stages == tree.stages
        tree.check(problem, SEMI)


@pytest.mark.parametrize("seed", range(5))
def test_the_plugin_solves_nested_blocks_and_loads_every_variable(seed):
    tree = RandomTree(seed, ["none", "all"][seed // 3], **shape(seed))
    m = tree.nested_blocks(KINDS[seed])
    results = pyo.SolverFactory("meanrisk").solve(m, first_stage=[m.ROOT], rel_gap=1e-7)
    optimum = tree.optimum(mr.Nested(MEASURES[KINDS[seed]]))
    assert pyo.value(m.total) == pytest.approx(optimum, abs=1e-4)
    assert results.problem.lower_bound == pytest.approx(optimum, abs=1e-4)
    for row in m.component_data_objects(pyo.Constraint):
        assert row.slack() > -1e-5, row.name


@pytest.mark.parametrize("integers", ["none", "all"])
@pytest.mark.parametrize("measure", [SEMI, mr.CVaR(1, 0.6), mr.Semideviation(1)])
def test_evaluate_fixes_the_root_and_optimizes_the_rest(measure, integers):
    tree = RandomTree(4, integers)
    problem = tree.from_creator()
    statuses = set()
    for root in [(0, 0), (1, 1), (2, 1), (0, 1)]:
        decision = {"x0[0]": root[0], "x0[1]": root[1]}
        result = mr.evaluate(problem, measure, decision)
        statuses.add(result.status)
        assert result.method == "evaluate"
        if math.isinf(optimum := tree.optimum(measure, root)):
            assert "The decision is infeasible" in result.message
        else:
            assert (result.first_stage, result.objective) == (decision, pytest.approx(optimum))
            tree.check_plan(result)
    assert statuses == {"optimal", "infeasible"}
    assert "outside its bounds" in mr.evaluate(problem, measure, {"x0[0]": 4, "x0[1]": 0}).message


@pytest.mark.parametrize("nests", [False, True])
@pytest.mark.parametrize("kind", ["semi", "cvar"])
def test_the_frontier_has_the_best_plan_for_each_weight(kind, nests):
    tree = RandomTree(28, "all")

    def at(weight):
        if kind == "semi":
            measure = mr.Semideviation(weight)
        else:
            measure = mr.CVaR(weight, 0.7, mean_weight=1 - weight if nests else 1)
        return mr.Nested(measure) if nests else measure

    points = mr.frontier(tree.from_creator(), at(0.5))
    assert points.status == "optimal"
    assert len(points) > 1
    assert points[-1].until == (math.inf if kind == "cvar" and not nests else 1)
    assert points[-1].risk < points[0].risk
    for point in points:
        costs = list(point.scenario_costs.values())
        at_one = tree.value(at(1), costs)
        assert point.risk == pytest.approx(at_one - (kind == "semi" or not nests) * point.mean)
        for weight in (point.weight, min(point.until, 100)):
            value = tree.value(at(weight), costs)
            assert value == pytest.approx(tree.optimum(at(weight)), rel=1e-5)


@pytest.mark.parametrize("options", [{"workers": 1}, {"solver": "appsi_highs"}])
def test_auto_without_a_spare_core(options):
    tree = RandomTree(3, "root", stages=4)
    tree.check(tree.from_creator(), SEMI, **options)


@pytest.mark.parametrize("integers", ["root", "all"])
def test_a_deterministic_run_repeats(integers):
    tree = RandomTree(5, integers, stages=4)
    runs = [tree.check(tree.from_creator(), SEMI, deterministic=True) for _ in range(2)]
    first, second = ([mark[1:] for mark in run.history] for run in runs)
    assert first == second
    assert runs[0].scenario_costs == runs[1].scenario_costs


def test_a_run_that_is_cut_short_has_a_feasible_plan_and_a_true_bound():
    tree = RandomTree(7, stages=6)
    problem = tree.from_creator()
    optimum = tree.optimum(SEMI)
    results = [mr.solve(problem, SEMI, "nested", node_limit=passes) for passes in range(1, 9)]
    assert any(each.status == "iteration_limit" and each.objective for each in results)
    for result in results:
        assert result.bound <= optimum + 1e-6
        if result.objective is not None:
            tree.check_plan(result)
    stopped = mr.solve(problem, SEMI, time_limit=0)
    assert (stopped.status, stopped.objective, stopped.bound) == ("time_limit", None, -math.inf)
