"""Paths that only larger problems take, against SCIP on a model that is written out here."""

import numpy as np
import pyomo.environ as pyo
import pytest
from mpisppy.utils.sputils import attach_root_node

import pyomo_meanrisk as mr
from pyomo_meanrisk.methods.dual import center_box
from pyomo_meanrisk.problem.problem import source_of
from pyomo_meanrisk.search.proposals import propose
from pyomo_meanrisk.subproblems.tasks.evaluate import EvaluateScenarios

pytestmark = pytest.mark.slow

NAMES = [str(j) for j in range(6)]


def add_capacity(m):
    m.size = pyo.Var(range(2), bounds=(0, 3))
    m.built = pyo.Var(range(2), within=pyo.Binary)
    m.link = pyo.Constraint(range(2), rule=lambda m, i: m.size[i] <= 3 * m.built[i])


def add_tasks(block, m, seed, name):
    load = np.random.default_rng([seed, int(name)]).uniform(0.3, 1.4, 3).round(2)
    block.y = pyo.Var(range(2), range(3), within=pyo.Binary)
    block.once = pyo.Constraint(range(3), rule=lambda b, k: sum(b.y[:, k]) <= 1)
    block.fit = pyo.Constraint(
        range(2), rule=lambda b, i: sum(load[k] * b.y[i, k] for k in range(3)) <= m.size[i]
    )
    return (
        40
        + sum((5 + i) * m.size[i] + m.built[i] for i in range(2))
        - sum((7 + k + i) * block.y[i, k] for i, k in block.y)
    )


def creator(name, seed):
    m = pyo.ConcreteModel()
    add_capacity(m)
    m.cost = pyo.Objective(expr=add_tasks(m, m, seed, name))
    attach_root_node(m, 0, [m.size, m.built])
    return m


def by_scip(seed):
    m = pyo.ConcreteModel()
    add_capacity(m)
    m.scenario, m.v = pyo.Block(NAMES), pyo.Var(NAMES, within=pyo.NonNegativeReals)
    f = {name: add_tasks(m.scenario[name], m, seed, name) for name in NAMES}
    mean = sum(f.values()) / len(f)
    m.above = pyo.Constraint(NAMES, rule=lambda m, s: m.v[s] >= f[s] - mean)
    m.objective = pyo.Objective(expr=mean + 0.5 * sum(m.v.values()) / len(f))
    pyo.assert_optimal_termination(pyo.SolverFactory("scip_direct").solve(m))
    return pyo.value(m.objective)


def solve_and_check(seed, method, **options):
    problem, optimum = mr.Problem.from_scenario_creator(creator, NAMES, seed=seed), by_scip(seed)
    result = mr.solve(problem, mr.Semideviation(0.5), method, gap=1e-5, **options)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=2e-5))
    assert max(mark.bound for mark in result.history) <= optimum + 1e-4
    return result


def test_the_center_box_and_the_boxes_around_it_lose_no_decision(monkeypatch):
    carved, carve = [], center_box.CenterBox.carve
    monkeypatch.setattr(
        center_box.CenterBox, "carve", lambda *arguments: carved.append(1) or carve(*arguments)
    )
    for seed in range(2):
        solve_and_check(seed, "dual", workers=2)
    assert carved


def test_no_scenario_is_evaluated_twice_and_equal_ones_once(monkeypatch):
    calls, evaluate = [], EvaluateScenarios.run

    def counting(task, context):
        calls.extend((task.x.tobytes(), j) for j in np.flatnonzero(task.chosen))
        return evaluate(task, context)

    monkeypatch.setattr(EvaluateScenarios, "run", counting)
    problem = mr.Problem.from_scenario_creator(
        lambda name: creator(name[0], 0), NAMES + [f"{n}b" for n in NAMES]
    )
    result = mr.solve(problem, mr.Semideviation(0.5), "dual", workers=1)
    assert result.objective == pytest.approx(by_scip(0), rel=1e-4)
    assert len(calls) == len(set(calls)) > 0
    assert max(j for _, j in calls) < len(NAMES)


def test_the_papers_two_proposals():
    first_stage = source_of(mr.Problem.from_scenario_creator(creator, NAMES, seed=0)).first_stage
    x = np.array([[3, 0, 1, 0], [0, 2, 0, 1], [0, 2, 0, 1], [1, 1, 1, 1.0]])
    frequent, average = propose(first_stage, x, np.array([0.35, 0.2, 0.2, 0.25]))
    assert list(frequent) == [0, 2, 0, 1]
    assert list(average) == pytest.approx([1.3, 1.05, 1, 1])
