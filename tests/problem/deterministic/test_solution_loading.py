"""`Result.load_into` leaves a model as a solver would, or else as it was."""

import plant
import pyomo.environ as pyo
import pytest
from plant import DATA, FIRST_STAGE

import pyomo_meanrisk as mr

DECISION = {"turbines[north]": 2, "turbines[south]": 0, "store": 1}


def evaluated(model):
    problem = mr.Problem.from_deterministic(model, DATA, FIRST_STAGE)
    return mr.evaluate(problem, mr.Expectation(), DECISION)


def values_in(model):
    return {v.name: v.value for v in model.component_data_objects(pyo.Var)}


def test_one_model_with_params_takes_each_scenario_in_turn():
    model = plant.concrete()
    result = evaluated(model)
    result.load_into(model, "cold")
    # The turbines give 2 and the store 1, and the other 11 are bought at 7.
    assert (model.price.value, pyo.value(model.cost)) == (7, pytest.approx(14.5 + 77 + 3.5))
    result.load_into(model, "dark")
    # There is no wind, 4 can be bought for nothing, and 12 are shed.
    assert pyo.value(model.cost) == pytest.approx(14.5 + 480)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"price": 8}, "its objective would be"),
        ({"wind": 0.6}, r"its constraint meet\[north\] has other numbers"),
        ({"imports": 7}, "has other bounds"),
    ],
)
def test_the_model_of_another_scenario_is_refused_and_left_alone(change, cause):
    model = plant.build(DATA["cold"] | change)
    model.store.value = 4
    before = values_in(model)
    with pytest.raises(mr.InputError, match=f"no model of scenario 'cold': .*{cause}"):
        evaluated(plant.build).load_into(model, "cold")
    assert values_in(model) == before


def test_a_constraint_list_may_have_another_order_but_no_other_numbers():
    def build(needs):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(0, None))
        m.rows = pyo.ConstraintList()
        for need in needs:
            m.rows.add(m.x >= need)
        m.cost = pyo.Objective(expr=m.x)
        return m

    result = mr.solve(mr.Problem.from_deterministic(build, [[1, 2], [1, 3]], "x"), mr.Expectation())
    result.load_into(build([2, 1]), 0)
    for needs in ([1, 3], [1, 2, 9]):
        with pytest.raises(mr.InputError, match="its constraint rows"):
            result.load_into(build(needs), 0)


def test_a_refused_model_keeps_its_params():
    model = plant.concrete()
    result = evaluated(model)
    model.store.fix(3)
    with pytest.raises(mr.InputError, match="store is fixed at 3, but its value is 1"):
        result.load_into(model, "cold")
    assert (model.price.value, model.turbines["north"].value) == (1, None)


def test_a_missing_variable_is_named():
    model = plant.build(DATA["cold"])
    model.del_component("shed")
    with pytest.raises(mr.InputError, match=r"no variable shed\[north\]"):
        evaluated(plant.build).load_into(model, "cold")


def test_a_variable_that_a_scenario_does_not_use_gets_a_value():
    def build(price):
        m = pyo.ConcreteModel()
        m.price = pyo.Param(initialize=price, mutable=True)
        m.x, m.sold = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(3, 5))
        m.cost = pyo.Objective(expr=m.x - m.price * m.sold)
        return m

    result = mr.solve(mr.Problem.from_deterministic(build, [0, 2], "x"), mr.Expectation())
    model = build(0)
    result.load_into(model, 0)
    assert (model.sold.value, pyo.value(model.cost)) == (3, 1)


def test_the_model_of_a_scenario_creator(farmer):
    from mpisppy.tests.examples.farmer import scenario_creator

    model = scenario_creator("scen0")
    mr.solve(farmer(), mr.Expectation()).load_into(model, "scen0")
    # Birge and Louveaux's profit in a year with low yields.
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    assert pyo.value(objective) == pytest.approx(-48820)
