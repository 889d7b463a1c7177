"""The three forms of a deterministic model give the problem that one would write by hand."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import plant
import pyomo.environ as pyo
import pytest
from plant import DATA, FIRST_STAGE, PROBABILITIES

import pyomo_meanrisk as mr

from_deterministic = mr.Problem.from_deterministic
MEASURE = mr.Semideviation(0.8)


def table():
    return pd.DataFrame.from_dict({s: plant.flat(data) for s, data in DATA.items()}, "index")


def pyomos_data(data):
    return {None: {k: v if isinstance(v, dict) else {None: v} for k, v in data.items()}}


FORMS = {
    "function": lambda: (plant.build, DATA),
    "function, rows": lambda: (plant.build_from_row, table()),
    "abstract": lambda: (plant.abstract(), {s: pyomos_data(data) for s, data in DATA.items()}),
    "abstract, plain data": lambda: (plant.abstract(), DATA),
    "abstract, rows": lambda: (plant.abstract(), table()),
    "concrete": lambda: (plant.concrete(), DATA),
    "concrete, flat": lambda: (plant.concrete(), {s: plant.flat(d) for s, d in DATA.items()}),
    "concrete, rows": lambda: (plant.concrete(), table()),
}


def problem_in(form):
    return from_deterministic(*FORMS[form](), FIRST_STAGE, PROBABILITIES)


@pytest.fixture(scope="module")
def optimum():
    return plant.semideviation_optimum(0.8)


@pytest.mark.parametrize("form", FORMS)
def test_the_optimum_is_that_of_the_extensive_form(form, optimum):
    problem = pickle.loads(pickle.dumps(problem_in(form)))
    assert problem.first_stage == ("turbines[north]", "turbines[south]", "store")
    assert problem.probabilities == pytest.approx(PROBABILITIES)
    result = mr.solve(problem, MEASURE, gap=1e-7)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum))
    for name, data in DATA.items():
        model = plant.build(data)
        result.load_into(model, name)
        assert pyo.value(model.cost) == pytest.approx(result.scenario_costs[name])


@pytest.mark.parametrize("method", ["extensive", "dual", "lshaped"])
@pytest.mark.parametrize("model", [lambda data: plant.build(data, -1), plant.concrete(-1)])
def test_each_method_maximizes_a_profit(model, method, optimum):
    problem = from_deterministic(model, DATA, FIRST_STAGE, PROBABILITIES)
    assert mr.solve(problem, MEASURE, method).objective == pytest.approx(-optimum, rel=2e-4)


@pytest.mark.parametrize("form", ["function", "concrete"])
def test_limits_and_analyses(form):
    problem = problem_in(form)
    neutral = plant.semideviation_optimum(0)
    points = mr.frontier(problem, mr.Semideviation)
    assert points[0].mean == pytest.approx(neutral)
    comparison = mr.compare(problem, mr.Expectation())
    assert comparison.optimal.objective == pytest.approx(neutral, rel=2e-4)
    worst = max(comparison.optimal.scenario_costs.values())
    capped = mr.solve(problem, mr.Expectation(), limits=[mr.Limit(mr.WorstCase(1), worst - 5)])
    assert max(capped.scenario_costs.values()) <= worst - 5 + 1e-6
    assert capped.objective > neutral
    assert set(capped.duals("cold")) == {"meet[north]", "meet[south]", "stock"}
    limits = mr.confidence(problem, mr.Expectation(), capped, size=20, replications=3)
    assert limits.gap > 0


def test_the_mean_scenario_of_params_has_their_means():
    p = pd.Series(PROBABILITIES)
    mean_model = plant.build_from_row(table().mul(p, axis=0).sum())
    pyo.SolverFactory("highs").solve(mean_model)
    comparison = mr.compare(problem_in("concrete"), mr.Expectation())
    plan = comparison.mean_scenario.first_stage
    assert plan["store"] == pytest.approx(mean_model.store.value)
    assert plan["turbines[north]"] == pytest.approx(mean_model.turbines["north"].value)


def test_an_abstract_model_reads_files(tmp_path, optimum):
    for name, data in DATA.items():
        demand = " ".join(f"{town} {value}" for town, value in data["demand"].items())
        others = "".join(f"param {key} := {data[key]};\n" for key in ("price", "wind", "imports"))
        (tmp_path / f"{name}.dat").write_text(f"param demand := {demand};\n{others}")
    files = [tmp_path / f"{name}.dat" for name in DATA]
    problem = from_deterministic(plant.abstract(), files, FIRST_STAGE, [*PROBABILITIES.values()])
    assert problem.scenarios == ("0", "1", "2", "3")
    assert mr.solve(problem, MEASURE, gap=1e-7).objective == pytest.approx(optimum)


@pytest.mark.parametrize("make", [plant.abstract, plant.concrete])
def test_the_model_and_the_data_stay_as_they_are(make):
    def printed(model):
        stream = io.StringIO()
        model.pprint(stream)
        return stream.getvalue()

    model, data = make(), copy.deepcopy(DATA)
    before = printed(model)
    mr.solve(from_deterministic(model, data, FIRST_STAGE), MEASURE).recourse("cold")
    assert (printed(model), data) == (before, DATA)


def test_a_function_that_changes_its_argument_leaves_the_data_alone():
    def greedy(data):
        model = plant.build(copy.deepcopy(data))
        data["demand"].clear()
        return model

    data = copy.deepcopy(DATA)
    from_deterministic(greedy, data, FIRST_STAGE)
    assert data == DATA


def test_a_problem_does_not_follow_later_changes(optimum):
    model, frame = plant.concrete(), table()
    problem = from_deterministic(model, frame, FIRST_STAGE, PROBABILITIES)
    frame.loc["cold", "price"] = 0
    model.store.setub(0)
    assert mr.solve(problem, MEASURE, gap=1e-7).objective == pytest.approx(optimum)


class Node:
    """An index that is an object, as the frameworks have."""

    def __str__(self):
        return "pv"


def build_on_nodes(need):
    m = pyo.ConcreteModel()
    m.part = pyo.Block()
    m.part.size = pyo.Var([(Node(), 0), ("gas", 0), ("gas", 1)], bounds=(0, 9))
    m.meet = pyo.Constraint(expr=sum(m.part.size.values()) >= need)
    m.cost = pyo.Objective(expr=sum(m.part.size.values()))
    return m


@pytest.mark.parametrize(
    ("first_stage", "indices"),
    [
        (lambda other: "part", ["pv,0", "gas,0", "gas,1"]),
        (lambda other: other.part.size, ["pv,0", "gas,0", "gas,1"]),
        (lambda other: ["part.size[pv,0]"], ["pv,0"]),
        (lambda other: [next(iter(other.part.size.values()))], ["pv,0"]),
        (lambda other: ["part.size[*,0]"], ["pv,0", "gas,0"]),
        (lambda other: other.part.size["gas", :], ["gas,0", "gas,1"]),
        (lambda other: lambda m: m.part.size[:, 1], ["gas,1"]),
        (lambda other: lambda m: (v for k, v in m.part.size.items() if k[1]), ["gas,1"]),
    ],
)
def test_ways_to_give_the_first_stage(first_stage, indices):
    other = build_on_nodes(0)
    problem = from_deterministic(build_on_nodes, [1, 2], first_stage(other))
    assert problem.first_stage == tuple(f"part.size[{index}]" for index in indices)


def test_a_table_may_have_names_and_probabilities_in_any_case():
    frame = table().assign(PROBABILITY=pd.Series(PROBABILITIES)).rename_axis("Scenario")
    frame = frame.reset_index().assign(**{"Unnamed: 7": np.nan})
    for model in (plant.build_from_row, plant.concrete()):
        problem = from_deterministic(model, frame, FIRST_STAGE)
        assert problem.probabilities == pytest.approx(PROBABILITIES)


def test_a_series_of_probabilities_may_go_by_the_tables_rows():
    frame = pd.DataFrame({"scenario": [2, 0, None, 1], "need": [1, 2, None, 3]}, dtype=object)
    p = pd.Series([0.8, 0.15, None, 0.05])
    problem = from_deterministic(lambda row: build_on_nodes(row.need), frame, "part", p)
    assert problem.probabilities == pytest.approx({"2": 0.8, "0": 0.15, "1": 0.05})


def test_a_misspelt_key_of_a_data_portal_is_refused():
    portal = pyo.DataPortal(data_dict=pyomos_data(DATA["calm"] | {"prise": 3}))
    with pytest.raises(mr.InputError, match="nearest name is 'price'"):
        from_deterministic(plant.abstract(), [portal], FIRST_STAGE)


def test_a_row_keeps_its_integers():
    def build(row):
        assert len(range(row.hours)) == 2
        return build_on_nodes(row["need"])

    frame = pd.DataFrame({"hours": [2, 2], "need": [0.5, 1.5]}, index=[2019, 2020])
    result = mr.solve(from_deterministic(build, frame, "part"), mr.Expectation())
    assert result.scenario_costs == {"2019": 1.5, "2020": 1.5}


def without(name):
    return {s: {k: v for k, v in d.items() if (s, k) != ("dark", name)} for s, d in DATA.items()}


@pytest.mark.parametrize(
    ("model", "scenarios", "options", "cause"),
    [
        (plant.build, DATA, {"first_stage": ["turbine"]}, "'calm'.*nearest name is 'turbines'"),
        (plant.build, DATA, {"first_stage": "turbines[nord]"}, r"is 'turbines\[north\]'"),
        (plant.concrete(), DATA, {"first_stage": "Store"}, "nearest name is 'store'"),
        (plant.build, DATA, {"first_stage": []}, "gives no variable"),
        (plant.build, DATA, {"first_stage": ["meet"]}, "meet is a Constraint"),
        (plant.build, DATA, {"first_stage": 3}, "first_stage must list"),
        (plant.build, DATA, {"probabilities": [0.5, 0.5]}, "4 scenarios, but 2 probabilities"),
        (plant.build, DATA, {"probabilities": {"calm": 1}}, "missing for scenario 'cold'"),
        (plant.build, DATA, {"probabilities": [1, 1, 1, 1]}, "sum to 4"),
        (plant.build, "weather.csv", {}, "not name a file"),
        (plant.build, {}, {}, "at least one scenario"),
        (plant.build, {1: DATA["calm"], "1": DATA["cold"]}, {}, "listed more than once"),
        (lambda data: None, DATA, {}, "'calm'.*must return a Pyomo ConcreteModel, got NoneType"),
        ("plant.py", DATA, {}, "model must be a function"),
        (plant.build_from_row, table().replace(7, np.nan), {}, "'cold' has an empty cell.*'price'"),
        (plant.build_from_row, table().assign(probabilty=0.25), {}, "title it 'probability'"),
        (plant.build_from_row, table().assign(prob=0.25), {}, "title it 'probability'"),
        (plant.abstract(), [DATA["calm"] | {"prise": 3}], {}, "'0'.*'prise'.*is 'price'"),
        (plant.abstract(), table().assign(**{"demand['north']": 1}), {}, "set the same number"),
        (plant.build, [DATA["calm"] | {"probability": 0.5}] * 2, {}, "as probabilities="),
        (plant.abstract(), table().rename(columns={"wind": "wnd"}), {}, "'wnd'.*is 'wind'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(model, scenarios, options, cause):
    with pytest.raises(mr.InputError, match=cause):
        from_deterministic(model, scenarios, **{"first_stage": FIRST_STAGE} | options)


@pytest.mark.parametrize(
    ("model", "scenarios", "first_stage", "cause"),
    [
        (plant.build, without("wind"), FIRST_STAGE, "'dark'.*KeyError: 'wind'"),
        (plant.build_from_row, table().rename(columns={"wind": "Wnd"}), "store", "is 'Wnd'"),
        (plant.build, DATA, lambda m: m.stor, "'calm': first_stage failed.*is 'store'"),
    ],
)
def test_an_error_in_the_users_code_names_the_scenario(model, scenarios, first_stage, cause):
    with pytest.raises(mr.ScenarioError, match=cause) as raised:
        from_deterministic(model, scenarios, first_stage)
    assert isinstance(raised.value.__cause__, KeyError | AttributeError)


@pytest.mark.parametrize("model", [plant.build, plant.abstract(), plant.concrete()])
def test_identical_scenarios_get_one_warning(model, caplog):
    mr.solve(from_deterministic(model, DATA, FIRST_STAGE), MEASURE)
    assert caplog.text == ""
    mr.solve(from_deterministic(model, [DATA["calm"]] * 3, FIRST_STAGE), MEASURE)
    assert caplog.text.count("All 3 scenarios are identical") == 1


def test_scenarios_are_matched_by_name_whatever_their_order():
    def build(data):
        order, need = data
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(order, bounds=(0, 5)), pyo.Var(order, bounds=(0, None))
        m.meet = pyo.Constraint(order, rule=lambda m, k: m.x[k] + m.y[k] >= need * k)
        m.cost = pyo.Objective(expr=sum(m.x[k] + (1 + k / 2) * m.y[k] for k in order))
        return m

    problem = from_deterministic(build, [([1, 3], 1), ([3, 1], 2)], "x")
    result = mr.solve(problem, mr.Expectation())
    # A unit of x[1] that one scenario needs saves 0.75, and one of x[3] saves 1.25.
    assert result.first_stage == pytest.approx({"x[1]": 1, "x[3]": 5})
    assert result.recourse(1) == pytest.approx({"y[1]": 1, "y[3]": 1})
