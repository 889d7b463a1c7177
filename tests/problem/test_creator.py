import io

import pyomo.environ as pyo
import pytest
from mpisppy.tests.examples import apl1p, farmer
from mpisppy.utils import sputils
from mpisppy.utils.cvar import cvar_scenario_creator

import pyomo_meanrisk as mr

pytestmark = pytest.mark.slow

METHODS = ["extensive", "dual", "lshaped"]


def stock_optimum(creator, names, **options):
    model = sputils.create_EF(names, creator, scenario_creator_kwargs=options)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(model))
    return pyo.value(model.EF_Obj)


def simple(name, edit=lambda m, name: None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.y = pyo.Var(within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint(expr=m.x + m.y >= {"a": 2, "b": 8}[name])
    m.cost = pyo.Objective(expr=m.x + 3 * m.y + 100)
    sputils.attach_root_node(m, m.x, [m.x])
    edit(m, name)
    return m


def edited(edit):
    return mr.Problem.from_scenario_creator(simple, ["a", "b"], edit=edit)


@pytest.mark.parametrize("method", METHODS)
def test_the_farmer_has_its_published_optimum(method, farmer):
    result = mr.solve(farmer(sense=pyo.maximize), mr.Expectation(), method, gap=1e-8)
    assert result.objective == pytest.approx(108390)
    assert list(result.first_stage.values()) == pytest.approx([80, 250, 170], abs=1e-2)
    assert result.recourse("scen2")["QuantitySubQuotaSold[SUGAR_BEETS0]"] == pytest.approx(
        6000, abs=0.1
    )


@pytest.mark.parametrize("method", METHODS)
def test_apl1p_agrees_with_mpisppy(method):
    names = apl1p.scenario_names_creator(8)
    result = mr.solve(
        mr.Problem.from_scenario_creator(apl1p.scenario_creator, names),
        mr.Expectation(),
        method,
        gap=1e-7,
    )
    assert result.objective == pytest.approx(
        stock_optimum(apl1p.scenario_creator, names, num_scens=8)
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_cvar_agrees_with_mpisppy(method, sense):
    names = farmer.scenario_names_creator(9)
    theirs = cvar_scenario_creator(
        farmer.scenario_creator, cvar_weight=2, cvar_alpha=0.8, cvar_mean_weight=0.5
    )
    problem = mr.Problem.from_scenario_creator(farmer.scenario_creator, names, sense=sense)
    result = mr.solve(problem, mr.CVaR(2, 0.8, mean_weight=0.5), method, gap=1e-7)
    assert result.objective == pytest.approx(stock_optimum(theirs, names, num_scens=9, sense=sense))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_wrapper_gives_mpisppy_the_expected_excess(sign):
    names, sense = farmer.scenario_names_creator(6), pyo.minimize if sign > 0 else pyo.maximize
    wrapped = mr.expected_excess_creator(farmer.scenario_creator, weight=2, target=-1e5 * sign)
    problem = mr.Problem.from_scenario_creator(farmer.scenario_creator, names, sense=sense)
    ours = mr.solve(problem, mr.ExpectedExcess(2, -1e5 * sign), "lshaped", gap=1e-8)
    assert stock_optimum(wrapped, names, num_scens=6, sense=sense) == pytest.approx(ours.objective)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("edit", "x", "objective"),
    [
        (lambda m, s: None, 8, 108),
        (lambda m, s: s == "b" and m.x.fix(4), 4, 110),
        (lambda m, s: s == "a" and m.x.setub(5), 5, 109.5),
        (
            lambda m, s: s == "a" and m.add_component("cap", pyo.Constraint(expr=2 * m.x <= 6)),
            3,
            110.5,
        ),
        (lambda m, s: s == "a" and m.y.fix(1), 8, 109.5),
        (lambda m, s: setattr(m, "_mpisppy_probability", {"a": 0.9, "b": 0.1}[s]), 2, 103.8),
    ],
)
def test_what_one_scenario_states_holds_for_all(method, edit, x, objective):
    result = mr.solve(edited(edit), mr.Expectation(), method, gap=1e-8)
    assert (result.first_stage["x"], result.objective) == pytest.approx((x, objective), abs=1e-4)


def test_models_are_left_as_they_were():
    models = {name: simple(name) for name in "ab"}

    def state():
        text = io.StringIO()
        for model in models.values():
            model.pprint(text)
        return text.getvalue(), [sorted(vars(model)) for model in models.values()]

    before = state()
    mr.solve(mr.Problem.from_scenario_creator(models.get, ["a", "b"]), mr.Semideviation(1), "dual")
    mr.expected_excess_creator(models.get, 1, 0)("a")
    assert state() == before


def add_stage(m, name):
    from mpisppy.scenario_tree import ScenarioNode

    m._mpisppy_node_list.append(ScenarioNode("ROOT_0", 0.5, 2, m.y, [m.y], m, parent_name="ROOT"))


def add_sos(m, name):
    m.z = pyo.Var([1, 2], bounds=(0, 1))
    m.one_of = pyo.SOSConstraint(var=m.z, sos=1)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (
            lambda m, s: m.add_component("curve", pyo.Constraint(expr=m.x * m.y <= 4)),
            "'a': curve is nonlinear",
        ),
        (lambda m, s: m.cost.set_value(m.x**2), "cost is nonlinear"),
        (add_stage, "ROOT_0"),
        (add_sos, "one_of is a SOSConstraint"),
        (lambda m, s: delattr(m, "_mpisppy_node_list"), "attach_root_node"),
        (lambda m, s: s == "b" and m.cost.set_sense(pyo.maximize), "differ in sense"),
        (lambda m, s: s == "b" and sputils.attach_root_node(m, 0, [m.y]), "first-stage variables"),
        (lambda m, s: setattr(m, "_mpisppy_probability", 0.2), "sum to 0.4"),
        (lambda m, s: m.cost.deactivate(), "exactly one active objective"),
        (lambda m, s: m.cost.set_value(float("nan") * m.x), "cost .*NaN"),
    ],
)
def test_what_cannot_be_decomposed_is_named(edit, cause):
    with pytest.raises(mr.InputError, match=cause):
        edited(edit)


def test_an_error_in_the_creator_names_the_scenario_and_keeps_its_cause():
    with pytest.raises(mr.ScenarioError, match="scenario 'b'") as caught:
        edited(lambda m, s: 1 / (s == "a"))
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def share_y(m, name):
    m.held = pyo.Var(initialize=4)
    m.held.fix()
    m.cost.expr = 3 * m.x + 2 * m.y
    sputils.attach_root_node(m, 0, [m.x], nonant_ef_suppl_list=[m.y])


@pytest.mark.parametrize("method", METHODS)
def test_supplementary_variables_are_first_stage_and_may_be_left_out(method):
    problem = edited(share_y)
    result = mr.solve(problem, mr.Expectation(), method)
    assert result.objective == pytest.approx(stock_optimum(simple, ["a", "b"], edit=share_y))
    assert result.recourse("a") == pytest.approx({"y": 8, "held": 4})
    priced = mr.evaluate(problem, mr.Expectation(), {"x": 3})
    assert (priced.status, priced.objective) == ("optimal", pytest.approx(3 * 3 + 2 * 5))


@pytest.mark.parametrize("method", METHODS)
def test_first_stage_variables_are_matched_by_name(method):
    def swap(m, name):
        sputils.attach_root_node(m, 0, [m.x, m.y] if name == "a" else [m.y, m.x])

    result = mr.solve(edited(swap), mr.Expectation(), method)
    assert result.first_stage == pytest.approx({"x": 8, "y": 0}, abs=1e-2)


def test_what_scenarios_share_is_stored_once():
    def vary(m, name):
        m.z = pyo.Var(bounds=(0, 1))
        m.more = pyo.Constraint(expr=m.y + m.z + {"a": 0, "b": 5}[name] * m.x >= 1)

    (family,) = edited(vary)._source.read(range(2)).families
    assert family.values.tolist() == [[2, 0], [8, 5]]
