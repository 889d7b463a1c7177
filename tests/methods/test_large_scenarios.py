"""The ways in which large scenario LPs are solved, tried on problems small enough to check.

MEANRISK_PROBLEMS=1000 makes the long run.
"""

import math
import os

import numpy as np
import pyomo.environ as pyo
import pytest
from random_limits import LimitedProblem, check_limited
from random_problems import KINDS, RandomProblem, check

import pyomo_meanrisk as mr
from pyomo_meanrisk.heuristics import initialization
from pyomo_meanrisk.methods.lshaped.level import LevelMethod
from pyomo_meanrisk.problem.matrix import first_stage
from pyomo_meanrisk.subproblems.recourse import singleton_rows
from pyomo_meanrisk.subproblems.solvers.request import Solution

SEEDS = range(int(os.environ.get("MEANRISK_PROBLEMS", 12)))
HOURS = range(24)
YEARS = range(4)
WEIGHT = 0.5


@pytest.fixture
def uses(monkeypatch):
    """Treat every problem as a large one. Return the list of the parts that are then used."""
    solve_relaxation = initialization._solve_relaxation

    def give_up_in_time(pool, program, seconds=math.inf):
        return solve_relaxation(pool, program) if seconds == math.inf else Solution()

    monkeypatch.setattr(initialization, "_solve_relaxation", give_up_in_time)
    monkeypatch.setattr(initialization, "_DENSE_COLUMN_ENTRIES", 0)
    monkeypatch.setattr(singleton_rows, "_FEWEST_ROWS", 0)
    monkeypatch.setattr(first_stage, "_MAX_LOG2_LISTABLE_DECISIONS", -1)
    used = []

    def watch(owner, name):
        method = getattr(owner, name)

        def watched(*arguments):
            used.append(owner.__name__)
            return method(*arguments)

        monkeypatch.setattr(owner, name, watched)

    watch(LevelMethod, "minimize")
    watch(singleton_rows.SingletonRows, "duals")
    return used


def operate(block, capacity, year, may_shed):
    """Add one year's operation, with singleton rows of every kind, and return its cost."""
    rng = np.random.default_rng(year)
    wind, load, fuel = rng.uniform(0, 1, 24), rng.uniform(5, 12, 24), rng.uniform(2, 6)
    block.green = pyo.Var(HOURS, bounds=(0, 9))
    block.gas = pyo.Var(HOURS, bounds=(0, None))
    block.trade = pyo.Var(HOURS)
    block.shed = pyo.Var(HOURS, bounds=(0, None if may_shed else 0))
    block.rows = pyo.ConstraintList()
    for t in HOURS:
        green, gas, trade = block.green[t], block.gas[t], block.trade[t]
        block.rows.add(green <= float(wind[t]) * capacity["wind"])
        block.rows.add(2 * gas <= 2 * capacity["gas"])
        block.rows.add(gas >= 0.1 * capacity["gas"])
        block.rows.add(trade <= capacity["line"])
        block.rows.add(-3 * trade <= 3 * capacity["line"])
        block.rows.add(trade <= 2 + 0.1 * capacity["wind"])
        block.rows.add(green + gas + trade + block.shed[t] == float(load[t]))
    hourly = (fuel * block.gas[t] + (t % 7) * block.trade[t] + 40 * block.shed[t] for t in HOURS)
    return 20 * capacity["wind"] + 15 * capacity["gas"] + 12 * capacity["line"] + sum(hourly)


def with_capacities():
    model = pyo.ConcreteModel()
    model.capacity = pyo.Var(["wind", "gas", "line"], bounds=(0, None))
    return model


def optimum_of_extensive_form(may_shed):
    model = with_capacities()
    model.year = pyo.Block(YEARS)
    costs = [operate(model.year[year], model.capacity, year, may_shed) for year in YEARS]
    mean = sum(costs) / len(YEARS)
    model.excess = pyo.Var(YEARS, bounds=(0, None))
    model.above = pyo.Constraint(YEARS, rule=lambda m, year: m.excess[year] >= costs[year] - mean)
    model.risk = pyo.Objective(expr=mean + WEIGHT * sum(model.excess.values()) / len(YEARS))
    pyo.SolverFactory("appsi_highs").solve(model)
    return pyo.value(model.risk)


@pytest.mark.parametrize("may_shed", [True, False])
def test_a_capacity_model_has_the_optimum_of_its_extensive_form(may_shed, uses):
    def build(year):
        model = with_capacities()
        model.cost = pyo.Objective(expr=operate(model, model.capacity, year, may_shed))
        return model

    scenarios = {f"year {year}": year for year in YEARS}
    problem = mr.Problem.from_deterministic(build, scenarios, first_stage=["capacity"])
    result = mr.solve(problem, mr.Semideviation(WEIGHT), "lshaped", gap=1e-6, workers=2)

    optimum = optimum_of_extensive_form(may_shed)
    assert set(uses) == {"LevelMethod", "SingletonRows"}
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=2e-6)
    assert max(moment.bound for moment in result.history) <= optimum * (1 + 1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("uses")
@pytest.mark.parametrize("seed", SEEDS)
def test_no_bound_or_incumbent_is_wrong(seed):
    kind = KINDS[seed % len(KINDS)]
    options = {"gap": 1e-6, "time_limit": 60, "deterministic": True}
    if seed % 3 == 0:
        case, verify = LimitedProblem(seed, kind=kind, integer_recourse=False), check_limited
        options["limits"] = case.limits
    else:
        case, verify = RandomProblem(seed, kind, integer_recourse=False), check
    for method in ("lshaped", "auto", "dual"):
        result = mr.solve(case.problem(), case.measure, method, **options)
        verify(case, result, case.optimum(), gap=1e-6)
