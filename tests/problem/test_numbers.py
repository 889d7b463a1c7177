"""Big Ms, rare disasters and extreme coefficients, against values found by enumeration."""

import itertools
import os

import numpy as np
import pyomo.environ as pyo
import pytest
from mpisppy.utils.sputils import attach_root_node
from random_problems import true_objective

import pyomo_meanrisk as mr
from pyomo_meanrisk.subproblems.solvers.highs import Highs
from pyomo_meanrisk.subproblems.solvers.lp import Lp
from pyomo_meanrisk.subproblems.solvers.request import Solution

pytestmark = pytest.mark.slow

METHODS = ["auto", "extensive", "lshaped", "dual"]
SEEDS = range(int(os.environ.get("MEANRISK_NUMBER_PROBLEMS", 6)))
MEASURES = [mr.Semideviation(0.5), mr.CVaR(1, 0.8), mr.Expectation(), mr.ExpectedExcess(2, 5)]


def problem_of(fill, probabilities):
    """`fill(m, j)` builds a scenario, and returns its cost and its first stage."""

    def creator(j):
        m = pyo.ConcreteModel()
        m.rows = pyo.ConstraintList()
        cost, first_stage = fill(m, j)
        m.cost, m._mpisppy_probability = pyo.Objective(expr=cost), probabilities[j]
        attach_root_node(m, 0, first_stage)
        return m

    return mr.Problem.from_scenario_creator(creator, range(len(probabilities)))


def assert_optimum(problem, measure, optimum):
    for method in METHODS:
        result = mr.solve(
            problem,
            measure,
            method,
            gap=1e-6,
            time_limit=float(os.environ.get("MEANRISK_TIME", 120)),
        )
        assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-5)), (
            method
        )
        assert max(mark.bound for mark in result.history) <= optimum + 1e-5 * abs(optimum)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_big_m_lets_nothing_through(seed):
    """Wells cost to drill and to pump from; a tanker costs a fee, and more a litre."""
    rng = np.random.default_rng(seed)
    big, need, p = 10.0 ** rng.integers(6, 12), rng.integers(1, 30, 4), rng.dirichlet([3] * 4)
    drill, pump, fee = rng.integers(20, 90, 2), rng.integers(1, 4, 2), rng.integers(10, 60)

    def fill(m, j):
        m.well, m.dry = pyo.Var([0, 1], within=pyo.Binary), pyo.Var(within=pyo.Binary)
        m.flow, m.spill = pyo.Var(range(3), bounds=(0, None)), pyo.Var(bounds=(0, None))
        supply = sum(m.flow.values())
        # With the spill, no row implies a bound on the flows.
        m.rows.add([supply >= need[j], supply == need[j], supply - m.spill == need[j]][seed % 3])
        for k in m.well:
            m.rows.add(m.flow[k] <= big * m.well[k])
        m.rows.add(big * (1 - m.dry) >= m.flow[2])
        wells = sum(drill[k] * m.well[k] + pump[k] * m.flow[k] for k in m.well)
        return wells + fee * (1 - m.dry) + 4 * m.flow[2], [m.well]

    def costs(wells):
        return drill @ wells + np.min(
            [fee + 4 * need, *np.outer(pump[np.array(wells) > 0], need)], 0
        )

    measure = MEASURES[seed % 4]
    optimum = min(true_objective(measure, costs(w), p) for w in itertools.product([0, 1], repeat=2))
    assert_optimum(problem_of(fill, p), measure, optimum)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_rare_disaster_counts(seed):
    """A dike halves the damage. In the disaster, either the flood or its price is huge."""
    rng = np.random.default_rng(seed)
    rare = 10.0 ** -rng.integers(7, 12)
    p, dike = [0.5, 0.5 - rare, rare], rng.uniform(1, 9)
    flood, price = np.array([1.0, 3.0, rng.uniform(2, 9)]), np.full(3, 2.0)
    (flood if seed % 2 else price)[2] /= rare

    def fill(m, j):
        m.x = pyo.Var(bounds=(0, 1), within=pyo.Binary if seed % 3 else pyo.Reals)
        m.y = pyo.Var(bounds=(0, None))
        m.rows.add(m.y >= flood[j] * (1 - m.x / 2))
        return dike * m.x + price[j] * m.y, [m.x]

    # The scenarios keep their order, so the objective is linear in x.
    measure = MEASURES[seed // 2 % 3]
    optimum = min(
        true_objective(measure, dike * x + price * flood * (1 - x / 2), p) for x in (0, 1)
    )
    assert_optimum(problem_of(fill, p), measure, optimum)


@pytest.mark.parametrize("unit", [1e-12, 1e-9, 1e9, 1e17])
def test_bytes_against_gigabytes(unit):
    def fill(m, j):
        m.disk, m.stored, m.cloud = pyo.Var(bounds=(0, 90)), pyo.Var(), pyo.Var(bounds=(0, None))
        m.rows.add(unit * m.stored <= m.disk)
        m.rows.add(m.stored + m.cloud >= [10, 50][j] / unit)
        return m.disk + 1.5 * unit * m.cloud, [m.disk]

    problem = problem_of(fill, [0.5, 0.5])
    assert_optimum(problem, mr.Expectation(), 10 + 0.75 * 40)
    assert mr.solve(problem, mr.Expectation()).recourse("1")["cloud"] == pytest.approx(40 / unit)


@pytest.mark.parametrize("method", METHODS)
def test_a_coefficient_that_no_scaling_tames_is_named(method):
    """Selling 1e13 tokens would pay the whole bill, but next to `cash` a token is nothing."""

    def fill(m, j):
        m.x, m.cash = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, None))
        m.tokens = pyo.Var(bounds=(0, 1e14), within=pyo.Integers)
        m.pay = pyo.Constraint(expr=m.cash + m.x + 1e-13 * m.tokens >= 2 + j)
        return m.x + 2 * m.cash, [m.x]

    result = mr.solve(problem_of(fill, [0.5, 0.5]), mr.Expectation(), method)
    assert (result.status, result.bound) == ("stalled", -np.inf)
    assert all(words in result.message for words in ("row pay", "1e-13 of tokens"))
    assert "better bound" not in result.message


def test_a_bound_that_a_decision_beats_is_taken_back(farmer, monkeypatch):
    problem = farmer()
    start = mr.solve(problem, mr.Expectation())
    monkeypatch.setattr(Highs, "attempt", lambda *_: Solution(bound=1e5))
    result = mr.solve(problem, mr.Expectation(), "extensive", start=start)
    assert (result.status, result.objective) == ("stalled", pytest.approx(-108390, rel=1e-4))
    assert {mark.bound for mark in (*result.history, result)} == {-np.inf}


@pytest.mark.parametrize("method", METHODS)
def test_a_point_that_breaks_a_row_is_never_reported(farmer, method, monkeypatch):
    def inflating(solve):
        def wrong(*arguments):
            solution = solve(*arguments)
            return (
                solution
                if solution.values is None
                else solution._replace(values=1.5 * solution.values)
            )

        return wrong

    monkeypatch.setattr(Highs, "attempt", inflating(Highs.attempt))
    monkeypatch.setattr(Lp, "solve", inflating(Lp.solve))
    result = mr.solve(farmer(), mr.Expectation(), method, node_limit=2, time_limit=2)
    assert result.objective is None or result.objective >= -108390.1


def test_options_that_would_void_the_bound(farmer, caplog):
    options = {"user_objective_scale": 3, "user_bound_scale": 2}
    result = mr.solve(
        farmer(use_integer=True), mr.Expectation(), "extensive", solver_options=options
    )
    assert (result.objective, result.bound) == pytest.approx((-108390, -108390), rel=1e-4)
    assert "user_bound_scale" in caplog.text
    with pytest.raises(mr.InputError, match="objective_bound"):
        mr.solve(farmer(), mr.Expectation(), solver_options={"objective_bound": 0.0})


def test_values_fixed_from_a_solvers_answer_may_miss_their_rows_by_its_tolerance():
    def fill(m, j):
        m.x, m.built, m.size = pyo.Var(bounds=(j, 5)), pyo.Var(), pyo.Var()
        m.built.fix(0)
        m.size.fix(1e-8)
        m.rows.add(m.size <= 100 * m.built)
        return m.x, [m.x]

    assert_optimum(problem_of(fill, [0.5, 0.5]), mr.Expectation(), 1)


def test_a_rare_worst_case_gets_its_cuts():
    """The worst case weighs a scenario fully, however unlikely it is."""
    needs = np.array([[1, 3], [2, 8.5], [6.5, 1], [8, 7.5]])
    prices, p = np.array([6, 4, 5, 2.5]), np.array([0.9994, 0.0002, 0.0002, 0.0002])

    def fill(m, j):
        m.x = pyo.Var([0, 1], within=pyo.NonNegativeIntegers)
        m.y = pyo.Var([0, 1], bounds=(0, None))
        for i in m.x:
            m.rows.add(m.x[i] + m.y[i] >= needs[j, i])
        return sum(m.x[i] + prices[j] * m.y[i] for i in m.x), [m.x]

    measure = mr.WorstCase(1)
    optimum = min(
        true_objective(measure, sum(x) + prices * np.maximum(needs - x, 0).sum(axis=1), p)
        for x in itertools.product(range(10), repeat=2)
    )
    result = mr.solve(problem_of(fill, p), measure, "lshaped")
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=2e-4))


def test_a_tail_with_a_tiny_weight_is_no_ray():
    """Each scenario's excess then costs less than HiGHS's tolerance, and the threshold more."""

    def build(demand):
        m = pyo.ConcreteModel()
        m.now, m.later = pyo.Var(within=pyo.Binary), pyo.Var(within=pyo.NonNegativeIntegers)
        m.meet = pyo.Constraint(expr=100 * m.now + m.later >= demand)
        m.cost = pyo.Objective(expr=150 * m.now + 4 * m.later)
        return m

    problem = mr.Problem.from_deterministic(build, range(1, 201), "now")
    for weight in (1e-5, 1e-6, 1e-7):
        result = mr.solve(problem, mr.CVaR(weight, 0.9), "extensive")
        assert (result.status, result.mean) == ("optimal", pytest.approx(150 + 4 * 5050 / 200))
