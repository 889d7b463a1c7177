"""Pyomo models of trees, whose optima a textbook or mpi-sppy gives."""

import itertools

import pyomo.environ as pyo
import pytest
from mpisppy.tests.examples import aircond
from mpisppy.utils import sputils

import pyomo_meanrisk as mr
from pyomo_meanrisk.cli import main


def college_fund(markets):
    """Birge and Louveaux, Introduction to Stochastic Programming, section 1.2."""
    growth = {"up": {"stocks": 1.25, "bonds": 1.14}, "down": {"stocks": 1.06, "bonds": 1.12}}
    m = pyo.ConcreteModel()
    m.hold = pyo.Var(range(3), ["stocks", "bonds"], bounds=(0, None))
    m.surplus = pyo.Var(bounds=(0, None))
    m.shortage = pyo.Var(bounds=(0, None))
    wealth = [55]
    for t, market in enumerate(markets):
        wealth.append(sum(factor * m.hold[t, asset] for asset, factor in growth[market].items()))
    m.invest = pyo.Constraint(range(3), rule=lambda m, t: sum(m.hold[t, :]) == wealth[t])
    m.goal = pyo.Constraint(expr=wealth[3] - m.surplus + m.shortage == 80)
    m.utility = pyo.Objective(expr=m.surplus - 4 * m.shortage, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("method", ["nested", "extensive", "lshaped", "dual"])
def test_birge_and_louveaux_financial_planning(method):
    paths = {path: path for path in itertools.product(["up", "down"], repeat=3)}
    problem = mr.Problem.from_deterministic(
        college_fund, paths, ["hold[0,*]"], later_stages=[["hold[1,*]"], ["hold[2,*]"]]
    )
    result = mr.solve(problem, mr.Expectation(), method, gap=1e-6)
    assert result.objective == pytest.approx(-1.514, abs=5e-4)
    assert list(result.first_stage.values()) == pytest.approx([41.5, 13.5], abs=0.05)

    model = college_fund(("up", "up", "up"))
    result.load_into(model, ("up", "up", "up"))
    assert (model.hold[2, "stocks"].value, model.surplus.value) == pytest.approx((83.8, 24.8), 1e-3)


@pytest.mark.parametrize("start_ups", [False, True])
def test_aircond_as_mpisppy_solves_it(start_ups, tmp_path):
    options = {name: default for name, (_, default) in aircond.parms.items()}
    options |= {"branching_factors": [3, 2, 2], "start_ups": start_ups}
    form = sputils.create_EF(aircond.scenario_names_creator(12), aircond.scenario_creator, options)
    pyo.SolverFactory("appsi_highs").solve(form)

    words = ["solve", aircond.__name__, "--branching-factors", "3", "2", "2", "--quiet"]
    words += ["--start-ups"] * start_ups
    outputs = ["--json", f"{tmp_path}/r.json", "--solution-base-name", f"{tmp_path}/s"]
    assert main([*words, "--risk", "expectation", *outputs]) == 0
    assert mr.Result.load(tmp_path / "r.json").objective == pytest.approx(form.EF_Obj(), rel=2e-4)
    files = list((tmp_path / "s_soldir").iterdir())
    assert len(files) == 12
    assert all(f"stage_model_{t}.RegularProd," in files[0].read_text() for t in range(1, 5))
