import configparser
import importlib
import json
import logging
from pathlib import Path

import generator
import numpy as np
import pyomo.environ as pyo
import pyomo.kernel
import pytest
from pyomo.common.log import LoggingIntercept
from pyomo.scripting import pyomo_main
from random_problems import MEASURES, RandomProblem, true_objective

import pyomo_meanrisk as mr

pytestmark = pytest.mark.slow


def cold_store():
    m = generator.build()
    m.risk = mr.SemideviationBlock(cost=m.cost, probability=m.p, weight=0.5)
    m.obj = pyo.Objective(expr=m.risk.objective)
    return m


#: Three generators: costs 7800, 9240, 15000 and 40200, with mean 10860.
OPTIMUM = pytest.approx(10860 + 0.5 * (0.15 * 4140 + 0.05 * 29340))


def decompose(m, **options):
    return pyo.SolverFactory("meanrisk").solve(m, first_stage=[m.generators], **options)


def assert_feasible(m):
    for row in m.component_data_objects(pyo.Constraint, active=True):
        assert row.slack() >= -1e-5, row.name


@pytest.mark.parametrize("method", ["extensive", "dual", "lshaped"])
@pytest.mark.parametrize("name", MEASURES)
def test_a_model_with_a_first_stage_cost_outside_its_block(method, name):
    case = RandomProblem(MEASURES.index(name), "binary", measure=name, count=4, plain=True)
    case.sign = sign = -1 if len(name) % 2 else 1
    m, p = case.single_model(), dict(zip(case.names, case.p, strict=True))
    m.risk = mr.RiskBlock(
        measure=case.measure, probability=p, **{"cost" if sign > 0 else "profit": m.outcome}
    )
    m.obj = pyo.Objective(expr=2 * m.risk.objective + sign * (9 * m.x[0] - 5), sense=m.risk.sense)
    results = pyo.SolverFactory("meanrisk").solve(
        m, first_stage=[m.x], options={"method": method, "gap": 1e-8}
    )

    pyo.assert_optimal_termination(results)
    best = sign * min(
        sign * 2 * true_objective(case.measure, case.outcomes(x), case.p, sign) + 9 * x[0] - 5
        for x in case.whole_decisions()
    )
    assert (
        pyo.value(m.obj),
        results.problem.lower_bound,
        results.problem.upper_bound,
    ) == pytest.approx([best] * 3, abs=1e-4)
    assert_feasible(m)


@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("seed", range(3))
def test_extensive_form_is_a_plain_model_with_the_optimum(name, seed):
    case = RandomProblem(seed + 10, "integer", measure=name, count=3)
    case.scale, case.shift, case.penalty[0] = 1.0, 0.0, 9.0
    m = mr.extensive_form(case.problem(), case.measure)
    pyo.assert_optimal_termination(pyo.SolverFactory("scip_direct").solve(m))
    assert pyo.value(m.objective) == pytest.approx(case.optimum(), abs=1e-5)
    again = mr.solve(mr.Problem.from_model(m, first_stage=[m.x]), case.measure, gap=1e-8)
    assert again.objective == pytest.approx(case.optimum(), abs=1e-5)


def test_values_of_both_stages_and_of_the_block_are_loaded(capfd):
    m = cold_store()
    pyo.assert_optimal_termination(decompose(m))
    assert (
        m.generators.value,
        m.powered["storm", "dairy"].value,
        m.powered["storm", "fruit"].value,
    ) == (3, 1, 0)
    assert list(m.risk.v.extract_values().values()) == pytest.approx([10860, 10860, 15000, 40200])
    assert pyo.value(m.obj) == OPTIMUM
    assert capfd.readouterr() == ("", "")


def test_load_solutions_tee_and_timelimit(capsys):
    m = cold_store()
    results = decompose(m, load_solutions=False, tee=True)
    assert m.generators.value is None
    assert "incumbent" in capsys.readouterr().out
    m.solutions.load_from(results)
    assert pyo.value(m.obj) == OPTIMUM
    assert (
        decompose(m, timelimit=0).solver.termination_condition
        == pyo.TerminationCondition.maxTimeLimit
    )


def test_options_can_be_set_on_the_solver():
    m, solver = cold_store(), pyo.SolverFactory("meanrisk")
    solver.options["method"] = "dual"
    solver.solve(m, first_stage=m.generators)
    assert (solver.result.method, solver.result.objective) == ("dual", OPTIMUM)
    with pytest.raises(mr.InputError, match="no option 'mipgap'"):
        solver.solve(m, first_stage=[m.generators], options={"mipgap": 0.1})


def test_rows_that_no_cost_reaches_still_hold():
    m = cold_store()
    m.spare = pyo.Var(m.S, bounds=(0, 10))
    m.fuel = pyo.Constraint(
        m.S, rule=lambda m, s: m.spare[s] >= (5 if s == "long" else 1) * m.generators
    )
    decompose(m)
    assert m.generators.value == 2
    assert_feasible(m)


def test_an_infeasible_model_is_reported():
    m = cold_store()
    m.never = pyo.Constraint(expr=sum(m.powered["long", :]) >= 6)
    results = decompose(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert "'long'" in results.solver.termination_message
    assert np.isinf(results.problem.upper_bound)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (
            lambda m: m.add_component(
                "same", pyo.Constraint(expr=m.powered["long", "fish"] == m.powered["storm", "fish"])
            ),
            "linked through .*same",
        ),
        (
            lambda m: m.obj.set_value(m.risk.objective + m.powered["long", "fish"]),
            r"second-stage variable powered\[long,fish\]",
        ),
        (
            lambda m: m.add_component("cap", pyo.Constraint(expr=m.risk.mean >= 1e4)),
            "cap could be met by wasting money",
        ),
        (
            lambda m: m.risk.add_component("cap", pyo.Constraint(expr=m.risk.v["long"] <= 1e5)),
            r"risk.cap uses risk.v\[long\]",
        ),
        (
            lambda m: m.add_component("cap", pyo.Constraint(expr=m.risk.mean <= m.generators)),
            "cap has the variable generators",
        ),
        (lambda m: m.obj.set_value(m.generators), "does not use risk.objective"),
        (lambda m: m.obj.set_sense(pyo.maximize), "wrong sense"),
        (
            lambda m: m.add_component("more", mr.WorstCaseBlock(cost=m.cost, weight=1)),
            "different probabilities",
        ),
    ],
)
def test_nothing_is_dropped_silently(edit, cause):
    m = cold_store()
    edit(m)
    with pytest.raises(mr.InputError, match=cause):
        decompose(m)


def test_a_forgotten_first_stage_variable_is_named():
    with pytest.raises(mr.InputError, match=r"linked through .*generators"):
        mr.Problem.from_model(cold_store(), first_stage=[])


def test_a_solve_without_a_solution_warns_unless_nothing_is_to_be_loaded():
    m = cold_store()
    m.never = pyo.Constraint(expr=m.generators <= -1)
    with LoggingIntercept(module="pyomo.meanrisk", level=logging.WARNING) as log:
        decompose(m, load_solutions=False)
        assert log.getvalue() == ""
        decompose(m)
    assert "no solution to load" in log.getvalue()
    assert "infeasible" in log.getvalue()
    errors = pytest.importorskip("pyomo.contrib.solver.common.util")
    with pytest.raises(errors.NoOptimalSolutionError):
        decompose(m, load_solutions=False, raise_exception_on_nonoptimal_result=True)


def test_the_keywords_of_pyomos_solvers(tmp_path, capsys):
    m = cold_store()
    solver = pyo.SolverFactory("meanrisk", solver_io=None, options={"threads": 1}, name="mine")
    solver.solve(
        m,
        options_string="first_stage=generators method=dual rel_gap=1e-6",
        logfile=tmp_path / "log",
        solnfile=tmp_path / "result.json",
        report_timing=True,
        keepfiles=True,
        symbolic_solver_labels=True,
        io_options={},
    )
    saved = mr.Result.load(tmp_path / "result.json")
    assert (saved.method, saved.objective, pyo.value(m.clone().obj)) == ("dual", OPTIMUM, OPTIMUM)
    assert "incumbent" in (tmp_path / "log").read_text(encoding="utf-8")
    printed = capsys.readouterr().out
    assert "seconds required for solver" in printed
    assert "incumbent" not in printed


def test_the_scenario_solver_can_be_named_to_the_factory():
    for solver in (
        pyo.SolverFactory("meanrisk:scip_direct"),
        pyo.SolverFactory("meanrisk", solver="scip_direct"),
    ):
        assert solver.options["solver"] == "scip_direct"


def test_a_warm_start_begins_from_the_models_values():
    m, solver = cold_store(), pyo.SolverFactory("meanrisk")
    m.generators.set_value(-7, skip_validation=True)
    solver.solve(m, first_stage=[m.generators], warmstart=True)
    assert "The start was not used: generators = -7" in solver.result.message


def test_suffixes_asks_for_the_duals():
    m = cold_store()
    results = decompose(m, load_solutions=False, suffixes=["dual"])
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.solutions.load_from(results)
    assert len(m.dual) == m.nconstraints()


def test_first_stage_names_may_come_in_one_string():
    m = cold_store()
    m.spare = pyo.Var([1, 2], ["a", "b"], bounds=(0, 1))
    problem = mr.Problem.from_model(m, "spare[1,b],generators spare[2,a]")
    assert problem.first_stage == ("spare[1,b]", "generators", "spare[2,a]")
    with pytest.raises(mr.InputError, match="names 'pumps'"):
        mr.Problem.from_model(m, "generators,pumps")


def test_the_pyomo_command_solves_a_model_file(tmp_path, monkeypatch):
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[2] / "setup.cfg", encoding="utf-8")
    module = setup["options.entry_points"]["pyomo.command"].partition("=")[2].strip()
    assert importlib.import_module(module).MeanRiskSolver is type(pyo.SolverFactory("meanrisk"))
    (tmp_path / "cold_store_file.py").write_text(
        """
import generator, pyomo.environ as pyo, pyomo_meanrisk as mr
model = generator.build()
model.risk = mr.SemideviationBlock(cost=model.cost, probability=model.p, weight=0.5)
model.obj = pyo.Objective(expr=model.risk.objective)
""",
        encoding="utf-8",
    )
    monkeypatch.chdir(tmp_path)
    options = ["--solver-options=first_stage=generators gap=1e-6", "--results-format=json"]
    pyomo_main.main(["solve", "--solver=meanrisk", *options, "cold_store_file.py"])
    solution = json.loads((tmp_path / "results.json").read_text(encoding="utf-8"))["Solution"][-1]
    assert solution["Objective"]["obj"]["Value"] == OPTIMUM
    assert solution["Variable"]["generators"]["Value"] == 3


def test_a_kernel_model_is_refused():
    with pytest.raises(mr.InputError, match=r"pyomo\.kernel"):
        pyo.SolverFactory("meanrisk").solve(pyomo.kernel.block(), first_stage=[])
