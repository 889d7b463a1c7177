"""Trees on which a plain nested Benders method, or a plain extensive form, goes wrong."""

import math

import pyomo.environ as pyo
import pytest

import pyomo_meanrisk as mr

SEMI = mr.Nested(mr.Semideviation(0.5))
METHODS = pytest.mark.parametrize("method", ["nested", "extensive"])
NEEDS = {("mild", "calm"): 10, ("mild", "wild"): 30, ("harsh", "calm"): 40, ("harsh", "wild"): 90}
# Buy 30 at once, and 60 more in a harsh season: 45 + (0 + 120) / 2 + 0.5 · 30.
OPTIMUM = 120


def purchases(need, prices=(1.5, 2, 5), upper=None):
    m = pyo.ConcreteModel()
    m.buy = pyo.Var(range(3), bounds=(0, upper))
    m.meet = pyo.Constraint(expr=sum(m.buy.values()) >= need)
    m.cost = pyo.Objective(expr=sum(price * m.buy[t] for t, price in enumerate(prices)))
    return m


def tree_of(build, probabilities=None):
    return mr.Problem.from_deterministic(
        build, NEEDS, ["buy[0]"], probabilities, later_stages=[["buy[1]"]]
    )


@METHODS
@pytest.mark.parametrize(("money", "goods"), [(1e-9, 1), (1e9, 1), (1, 1e-8), (1e-7, 1e7)])
def test_units_change_nothing(method, money, goods):
    problem = tree_of(lambda need: purchases(need * goods, [money * c for c in (1.5, 2, 5)]))
    result = mr.solve(problem, SEMI, method)
    optimum = OPTIMUM * money * goods
    assert (result.bound, result.objective) == pytest.approx((optimum, optimum), rel=1e-4, abs=0)


@METHODS
def test_a_tiny_cost_beside_a_large_penalty(method):
    result = mr.solve(tree_of(lambda need: purchases(need, (1.5e-7, 2e-7, 1e3))), SEMI, method)
    assert (result.bound, result.objective) == pytest.approx((120e-7, 120e-7), rel=1e-4, abs=0)


@METHODS
@pytest.mark.parametrize("upper", [1e12, 1e30])
def test_a_huge_bound_stands_for_none(method, upper):
    result = mr.solve(tree_of(lambda need: purchases(need, upper=upper)), SEMI, method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(OPTIMUM))


@METHODS
def test_a_huge_bound_that_binds(method):
    problem = tree_of(lambda need: purchases(need, (1, -1, 1), upper=1e12))
    result = mr.solve(problem, SEMI, method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-1e12))


def test_a_root_that_only_its_future_bounds():
    def build(need):
        m = purchases(need, (-1, 0, 0))
        m.waste = pyo.Var(bounds=(0, None))
        m.too_much = pyo.Constraint(expr=m.waste >= m.buy[0] - 1000 * need)
        m.cost.expr += 9 * m.waste
        return m

    result = mr.solve(tree_of(build), mr.Expectation(), "nested")
    assert (result.method, result.objective) == ("nested", pytest.approx(-10_000))


@pytest.mark.parametrize("method", ["auto", "nested", "extensive", "lshaped"])
def test_an_unbounded_tree(method):
    result = mr.solve(tree_of(lambda need: purchases(need, (1, -1, 1))), SEMI, method)
    assert (result.status, result.objective, result.bound) == ("unbounded", None, -math.inf)


@METHODS
def test_an_infeasible_scenario_is_named(method):
    result = mr.solve(tree_of(lambda need: purchases(need, upper=20)), SEMI, method)
    assert (result.status, result.bound) == ("infeasible", math.inf)
    assert "('harsh', 'wild')\" is infeasible by itself" in result.message


@METHODS
def test_scenarios_that_are_feasible_only_apart(method):
    def build(need):
        m = purchases(need)
        m.exact = pyo.Constraint(expr=sum(m.buy.values()) == need)
        m.buy[2].setub(1)
        return m

    result = mr.solve(tree_of(build), SEMI, method)
    assert result.status == "infeasible"
    assert "Each scenario is feasible by itself" in result.message


@METHODS
def test_a_scenario_that_cannot_happen_must_still_be_feasible(method):
    def build(need):
        m = purchases(need)
        m.buy[1].setub(5)
        m.buy[2].setub(5)
        return m

    result = mr.solve(tree_of(build, [0.5, 0.5, 0, 0]), SEMI, method)
    assert (result.first_stage, result.objective) == ({"buy[0]": 80}, 120)


@METHODS
def test_a_price_may_become_known_after_the_purchase(method):
    problem = tree_of(lambda need: purchases(10, (9, need / 10, 9)))
    result = mr.solve(problem, mr.Expectation(), method)
    assert result.objective == pytest.approx(42.5)


def gated(big_m):
    def build(need):
        m = purchases(need, (9, 1, 9))
        m.open = pyo.Var(within=pyo.Binary)
        m.gate = pyo.Constraint(expr=m.buy[1] <= big_m * m.open)
        m.cost.expr += 100 * m.open
        return m

    return mr.Problem.from_deterministic(
        build, NEEDS, ["buy[0]", "open"], later_stages=[["buy[1]"]]
    )


@METHODS
@pytest.mark.parametrize("big_m", [1e6, 1e9, 1e12])
def test_a_big_m_at_the_root_lets_nothing_through(method, big_m):
    result = mr.solve(gated(big_m), mr.Expectation(), method)
    assert (result.bound, result.objective) == pytest.approx((160, 160), rel=1e-4)


@pytest.mark.parametrize("big_m", [1e15, 1e20, 1e30])
def test_a_big_m_that_stands_for_no_limit_is_refused(big_m):
    with pytest.raises(mr.InputError, match="The big M in gate"):
        mr.solve(gated(big_m), mr.Expectation())


@pytest.mark.parametrize("later_domain", [pyo.Reals, pyo.Integers])
def test_a_decision_may_miss_a_row_of_the_root_by_its_rounding(later_domain):
    def build(need):
        m = purchases(need, (3, 9, 1))
        m.buy[2].domain = later_domain
        m.third = pyo.Constraint(expr=3 * m.buy[0] == 10)
        return m

    # The last stage buys the rest of the mean need of 42.5, or in whole units all but 3.
    rest = 42.5 - (3 if later_domain is pyo.Integers else 10 / 3)
    rounded = mr.evaluate(tree_of(build), mr.Expectation(), {"buy[0]": 3.333333})
    assert rounded.objective == pytest.approx(10 + rest)
    assert mr.evaluate(tree_of(build), mr.Expectation(), {"buy[0]": 3.333}).status == "infeasible"
