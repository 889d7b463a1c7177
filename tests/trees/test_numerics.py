"""Trees whose numbers are many orders of magnitude apart."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_meanrisk as mr

SEMI = mr.Nested(mr.Semideviation(0.5))
CVAR = mr.CVaR(weight=1, level=0.7)
METHODS = pytest.mark.parametrize("method", ["nested", "extensive"])


def soft_rows(seed, penalty, shortfall=0):
    """Return a random tree whose rows can be met, or missed at a `penalty` unless that is None.

    With a `shortfall`, the rows ask for that much more, which some of them cannot give.
    """

    def build(path):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(3), range(2), bounds=(0, 10))
        m.miss = pyo.Var([1, 2], range(2), bounds=(0, None if penalty else 0))
        m.rows = pyo.ConstraintList()
        cost = (penalty or 0) * sum(m.miss.values())
        for t in range(3):
            rng = np.random.default_rng([seed, t, *path[:t]])
            cost += sum(int(rng.integers(-4, 8)) * m.x[t, j] for j in range(2))
            for i in range(2 if t else 0):
                terms = [(rng.uniform(-3, 3), m.x[s, j]) for s in range(t + 1) for j in range(2)]
                activity = sum(a * (x - 5) for a, x in terms)
                m.rows.add(activity + m.miss[t, i] >= shortfall - rng.random())
        m.cost = pyo.Objective(expr=cost)
        return m

    paths = {path: path for path in itertools.product(range(3), repeat=2)}
    return mr.Problem.from_deterministic(
        build, paths, ["x[0,*]"], later_stages=[["x[1,*]", "miss[1,*]"]]
    )


def disaster(probability, need):
    """Return a tree in which one rare leaf must buy its `need`, and the others 8."""

    def build(amount):
        m = pyo.ConcreteModel()
        m.buy = pyo.Var(range(4), bounds=(0, None))
        m.meet = pyo.Constraint(expr=sum(m.buy.values()) >= amount)
        m.mix = pyo.Constraint(expr=m.buy[2] <= 3 * m.buy[3] + m.buy[0])
        m.cost = pyo.Objective(expr=9 * m.buy[0] + 9 * m.buy[1] + m.buy[2] + 2 * m.buy[3])
        return m

    leaves = {("a", 1): 8, ("a", 2): need, ("b", 1): 8}
    probabilities = [0.5 - probability, probability, 0.5]
    return mr.Problem.from_deterministic(
        build, leaves, ["buy[0]"], probabilities, later_stages=[["buy[1]"]]
    )


@METHODS
@pytest.mark.parametrize("probability", [1e-8, 1e-9])
def test_a_rare_leaf_with_a_huge_need_gets_its_best_plan(method, probability):
    # A unit costs 3/4 + 2/4. The usual leaves need 8, and the rare one as much in expectation.
    result = mr.solve(disaster(probability, 8 / probability), mr.Expectation(), method)
    assert (result.bound, result.objective) == pytest.approx((20, 20), rel=1e-4)


@METHODS
@pytest.mark.parametrize("seed", [2, 3, 6, 9, 23])
def test_a_huge_penalty_that_is_never_paid_acts_as_a_constraint(method, seed):
    optimum = mr.solve(soft_rows(seed, penalty=None), SEMI, "extensive").objective
    result = mr.solve(soft_rows(seed, penalty=1e10), SEMI, method)
    assert (result.bound, result.objective) == pytest.approx((optimum, optimum), rel=2e-4)


@METHODS
@pytest.mark.parametrize(("seed", "measure"), [(3, CVAR), (4, CVAR), (8, SEMI), (24, SEMI)])
def test_a_huge_penalty_that_must_be_paid_scales_the_optimum(method, seed, measure):
    # Beside either penalty, the other costs are too small to count.
    optimum = 1e5 * mr.solve(soft_rows(seed, 1e6, shortfall=20), measure, "extensive").objective
    result = mr.solve(soft_rows(seed, 1e11, shortfall=20), measure, method)
    assert (result.bound, result.objective) == pytest.approx((optimum, optimum), rel=2e-4)


def test_auto_keeps_a_milp_with_a_huge_penalty_from_the_extensive_form():
    def build(need):
        m = pyo.ConcreteModel()
        m.crates = pyo.Var(within=pyo.NonNegativeIntegers)
        m.buy = pyo.Var(bounds=(0, None))
        m.short = pyo.Var(bounds=(0, None))
        m.meet = pyo.Constraint(expr=10 * m.crates + m.buy + m.short >= need)
        m.cost = pyo.Objective(expr=10 * m.crates + 3 * m.buy + 1e10 * m.short)
        return m

    needs = {("mild", 1): 10, ("mild", 2): 20, ("harsh", 1): 30}
    problem = mr.Problem.from_deterministic(build, needs, ["crates"], later_stages=[["buy"]])
    # Each of the three crates saves more than it costs.
    result = mr.solve(problem, SEMI)
    assert result.objective == pytest.approx(30)
    assert result.message == "auto chose nested, and ran no other method."
    doubtful = mr.solve(problem, SEMI, "extensive")
    assert (doubtful.status, doubtful.bound) == ("stalled", -np.inf)
    assert "smaller penalties" in doubtful.message


@METHODS
@pytest.mark.parametrize("noise", [1e-16, 1e-13])
def test_rounding_noise_in_a_row_leaves_the_proof(method, noise):
    def build(need):
        m = pyo.ConcreteModel()
        m.sun = pyo.Var(bounds=(0, None))
        m.buy = pyo.Var(range(2), bounds=(0, None))
        m.day = pyo.Constraint(expr=m.sun + m.buy[0] >= 5)
        m.night = pyo.Constraint(expr=noise * m.sun + m.buy[1] >= need)
        m.cost = pyo.Objective(expr=m.sun + 2 * m.buy[0] + 2 * m.buy[1])
        return m

    needs = {("mild", 1): 10, ("mild", 2): 20, ("harsh", 1): 30}
    problem = mr.Problem.from_deterministic(build, needs, ["sun"], later_stages=[["buy[0]"]])
    result = mr.solve(problem, mr.Expectation(), method)
    assert (result.bound, result.objective) == pytest.approx((45, 45))
