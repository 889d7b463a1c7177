"""Worker processes give the problem that one process does, or are not used."""

import os
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pyomo.environ as pyo
import pytest
from launching import finish, mpiexec, run, start

import pyomo_meanrisk as mr
from pyomo_meanrisk.problem.deterministic import parallel_build

pytestmark = pytest.mark.slow

NEEDS = [3, 1, 4, 1, 5, 9, 2, 6]
#: Changed by a test, which a worker that imports this file anew would miss.
PRICE = 0


@pytest.fixture(autouse=True)
def eager_workers(monkeypatch):
    monkeypatch.setattr(parallel_build.loky, "cpu_count", lambda: 2)
    monkeypatch.setattr(parallel_build, "_SECONDS_OF_WORK_PER_WORKER", 0)


def model_of(need, price=4):
    """A model whose order of variables and constraints differs between processes."""
    goods = list({f"good {k}" for k in range(6)})
    m = pyo.ConcreteModel()
    m.now, m.later = pyo.Var(goods, bounds=(0, None)), pyo.Var(goods, bounds=(0, None))
    m.meet = pyo.Constraint(goods, rule=lambda m, g: m.now[g] + m.later[g] >= need * int(g[-1]))
    m.cost = pyo.Objective(expr=sum(m.now[g] + price * m.later[g] for g in goods))
    return m


def meeting(folder, main_id):
    """Note this process. In the main one, wait until a worker has come as well."""
    Path(folder, str(os.getpid())).touch()
    deadline = time.monotonic() + 60
    while os.getpid() == main_id and len(os.listdir(folder)) < 2:
        assert time.monotonic() < deadline, "no worker came"
        time.sleep(0.05)


def costs_without_stock(problem):
    result = mr.evaluate(problem, mr.Expectation(), dict.fromkeys(problem.first_stage, 0))
    return list(result.scenario_costs.values())


def test_a_lambda_and_a_changed_global_reach_a_worker(tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(globals(), "PRICE", 7)
    main_id = os.getpid()
    problem = mr.Problem.from_deterministic(
        lambda need: meeting(tmp_path, main_id) or model_of(need, PRICE), NEEDS, lambda m: m.now
    )
    assert costs_without_stock(problem) == pytest.approx([7 * 15 * need for need in NEEDS])
    assert caplog.text == ""
    (worker_id,) = {int(file.name) for file in tmp_path.iterdir()} - {main_id}
    assert not psutil.pid_exists(worker_id)


def test_an_object_in_the_data_and_in_the_function_is_one_in_a_worker(tmp_path, caplog):
    main_id = os.getpid()
    cheap, dear = object(), object()

    def build(supplier):
        meeting(tmp_path, main_id)
        return model_of(1, {cheap: 2, dear: 3}.get(supplier, 0))

    problem = mr.Problem.from_deterministic(build, [cheap, dear] * 4, "now")
    assert costs_without_stock(problem) == pytest.approx([30, 45] * 4)
    assert caplog.text == ""


def test_a_function_with_a_random_stream_is_built_in_one_process(tmp_path, caplog):
    main_id = os.getpid()
    rng = np.random.default_rng(0)

    def build(_):
        meeting(tmp_path, main_id)
        return model_of(rng.random())

    problem = mr.Problem.from_deterministic(build, range(8), "now")
    assert "has other numbers when another process builds it" in caplog.text
    assert len(set(costs_without_stock(problem))) == 8


@pytest.mark.parametrize("mishap", [lambda: os._exit(1), lambda: 1 / 0, sys.exit])
def test_the_work_of_a_failing_worker_is_done_here(mishap, tmp_path):
    main_id = os.getpid()

    def build(need):
        meeting(tmp_path, main_id)
        if os.getpid() != main_id:
            mishap()
        return model_of(need)

    problem = mr.Problem.from_deterministic(build, NEEDS, "now")
    assert costs_without_stock(problem) == pytest.approx([60 * need for need in NEEDS])


def test_an_error_has_its_scenario_and_its_cause_wherever_it_arose(tmp_path):
    main_id = os.getpid()

    def build(need):
        meeting(tmp_path, main_id)
        return model_of(1 / (need - 1))

    with pytest.raises(mr.ScenarioError, match="Scenario '1'") as raised:
        mr.Problem.from_deterministic(build, [3, 1, 4], "now")
    assert isinstance(raised.value.__cause__, ZeroDivisionError)


def test_a_function_that_does_not_pickle_is_built_here():
    lock = threading.Lock()
    problem = mr.Problem.from_deterministic(lambda need: lock and model_of(need), NEEDS, "now")
    assert costs_without_stock(problem) == pytest.approx([60 * need for need in NEEDS])


KILLED = """
import os, signal, time
import loky
import pyomo_meanrisk as mr

loky.cpu_count = lambda: 2
main_id = os.getpid()

def build(_):
    if os.getpid() != main_id:
        print(os.getpid(), flush=True)
        os.kill(main_id, signal.SIGKILL)
    time.sleep(200)

mr.Problem.from_deterministic(build, range(100), "x")
"""


def test_a_worker_does_not_outlive_a_script_that_has_no_main_guard(tmp_path):
    (tmp_path / "job.py").write_text(KILLED)
    script = start(sys.executable, "job.py", cwd=tmp_path)
    threading.Thread(target=script.wait).start()
    # The output ends only when every process that has it open has ended.
    assert finish(script, timeout=60).stdout.strip().isdigit()


UNDER_MPI = """
import sys
import plant
from mpi4py import MPI
import pyomo_meanrisk as mr

built = []
def build(data):
    built.append(data["number"])
    return plant.build(data)

scenarios = [data | {"number": 4 * k + j} for k in range(15) for j, data in enumerate(plant.DATA.values())]
p = [each / 15 for each in plant.PROBABILITIES.values()] * 15
problem = mr.Problem.from_deterministic(build, scenarios, plant.FIRST_STAGE, p)
assert len(problem.probabilities) == 60 and built == []
scenarios[0]["price"] = 1000  # Too late to count.
measure, optimum = mr.Semideviation(0.8), float(sys.argv[1])
result = mr.solve(problem, measure, gap=1e-7)
assert abs(result.objective - optimum) < 1e-5
assert len(set(built)) <= 20 + 8 + 1  # Its own, and a few that check the function.
result.load_into(plant.build(plant.DATA["dear"]), 59)

for model in (plant.build, plant.concrete()):
    problem = mr.Problem.from_deterministic(model, plant.DATA, plant.FIRST_STAGE, plant.PROBABILITIES)
    result = mr.solve(problem, measure, "hedging", max_iterations=10)
    assert result.bound - 1e-5 <= optimum <= result.objective + 1e-5
    alike = mr.Problem.from_deterministic(model, [plant.DATA["calm"]] * 6, plant.FIRST_STAGE)
    mr.solve(alike, measure)
"""  # noqa: E501


def test_each_rank_builds_its_own_scenarios(tmp_path):
    import plant

    (tmp_path / "job.py").write_text(UNDER_MPI)
    optimum = plant.semideviation_optimum(0.8)
    ended = run(*mpiexec(3), sys.executable, "-m", "mpi4py", "job.py", optimum, cwd=tmp_path)
    assert ended.returncode == 0, ended.stderr
    assert (ended.stdout + ended.stderr).count("All 6 scenarios are identical") == 2
