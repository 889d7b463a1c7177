import os
import sys
from pathlib import Path

import numpy as np
import pytest
from launching import COMMAND, FARMER, ROOT, SEMI, WITH_OPEN_MPI, mpiexec, run

import pyomo_meanrisk as mr
from pyomo_meanrisk.results.decisions import read_decision

pytestmark = pytest.mark.slow

JOBS = Path(__file__).with_name("jobs.py")
FAULTY = """
import pyomo.environ as pyo
from mpi4py import MPI
from mpisppy.tests.examples import farmer
from mpisppy.tests.examples.farmer import scenario_names_creator

def scenario_creator(name):
    m = farmer.scenario_creator(name)
    if name == "scen4":
        {fault}
    return m

def _rho_setter(m):
    open("asked", "w").close()
    return [(id(m.DevotedAcreage["CORN0"]), 2.0)]
"""


@pytest.mark.parametrize(
    ("ranks", "job"),
    [
        (2, "own_methods,surcharges_reach_their_own_scenarios"),
        (3, "trees,hedging_on_subtrees"),
        (6, "windows_are_made_in_turn,hedging semi 1"),
        # Starting three ranks takes longer than most jobs do, so jobs share a launch.
        (3, "own_methods,limits_and_explanations,hedging paper 1 -1"),
        (3, "lemma_4_1_alone_leaves_a_gap,rho_that_differs_by_scenario,hedging tail -1"),
        (
            3,
            "no_free_threshold,a_spoke_without_need_solution,other_units_and_orders,"
            "stock_cylinders_are_refused_where_wrong,ranks_divide_a_cpu_quota,"
            "stock_cylinders_that_are_kept_give_true_bounds",
        ),
        (
            3,
            "the_hub_steers_by_a_limit,spokes_reach_the_search_during_the_hubs_first_iteration,"
            "a_wheel_ends_when_nothing_has_improved,"
            "a_resumed_spoke_starts_from_the_saved_multipliers",
        ),
        (
            3,
            "dual_takes_over_from_a_wheel_without_a_decision,"
            "rho_suits_scenarios_whose_own_optima_are_all_zero,"
            "a_signal_to_one_spoke_ends_the_wheel",
        ),
        (3, "hedging_on_random_problems,solves_without_a_bound 0 10"),
    ],
)
def test_job(ranks, job, tmp_path):
    ended = run(*mpiexec(ranks), sys.executable, "-m", "mpi4py", JOBS, *job.split(), cwd=tmp_path)
    assert (ended.returncode, ended.stdout.count("done")) == (0, ranks), ended.stderr


def test_the_command_prints_and_writes_once_and_honours_mpisppys_flags(tmp_path, farmer):
    (tmp_path / "model.py").write_text(FAULTY.format(fault="pass"))
    (tmp_path / "best.csv").write_text("x,1.0\n")
    (tmp_path / "best_soldir").mkdir()
    for earlier in ("scen11", "scen12"):
        (tmp_path / "best_soldir" / f"{earlier}.csv").write_text("x,1.0\ny,2.0\n")
    flags = "--default-rho 1 --max-iterations 500 --rel-gap 0.001 --solver-name highs"
    flags += " --solution-base-name best --json r.json"
    ended = run(
        *mpiexec(3),
        *COMMAND,
        "solve",
        "model.py",
        "--num-scens",
        12,
        *SEMI,
        "--method",
        "hedging",
        *flags.split(),
        cwd=tmp_path,
    )
    assert (ended.returncode, ended.stderr, ended.stdout.count("status")) == (0, "", 1)
    assert "mpi-sppy" not in ended.stdout
    result, optimum = (
        mr.Result.load(tmp_path / "r.json"),
        mr.solve(farmer(12), mr.Semideviation(0.5), "extensive").objective,
    )
    assert result.bound - 1e-3 <= optimum <= result.objective + 1e-3
    assert result.gap <= 1e-3
    assert set(os.listdir(tmp_path)) - {"__pycache__"} == {
        "model.py",
        "asked",
        "r.json",
        "best.csv",
        "best.npy",
        "best_soldir",
    }
    assert len(os.listdir(tmp_path / "best_soldir")) == 12


@pytest.mark.parametrize(
    ("method", "fault", "status"),
    [
        ("dual", "raise KeyError('yield')", 2),
        ("hedging", "raise KeyError('yield')", 2),
        ("hedging", "assert MPI.COMM_WORLD.rank != 1", 2),
        ("dual", "m.never = pyo.Constraint(expr=m.QuantityPurchased['CORN0'] <= -1)", 1),
        ("hedging", "m.never = pyo.Constraint(expr=m.QuantityPurchased['CORN0'] <= -1)", 1),
    ],
)
def test_a_fault_on_one_rank_ends_the_job_with_one_message(method, fault, status, tmp_path):
    (tmp_path / "model.py").write_text(FAULTY.format(fault=fault))
    ended = run(
        *mpiexec(3),
        *COMMAND,
        "solve",
        "model.py",
        "--num-scens",
        6,
        *SEMI,
        "--method",
        method,
        cwd=tmp_path,
    )
    assert (ended.returncode, (ended.stdout + ended.stderr).count("'scen4'")) == (status, 1), ended


def test_a_rank_count_that_does_not_fit(tmp_path):
    ended = run(
        *mpiexec(2),
        *COMMAND,
        "solve",
        FARMER,
        "--num-scens",
        6,
        *SEMI,
        "--method",
        "hedging",
        cwd=tmp_path,
    )
    assert (ended.returncode, ended.stderr.count("mpiexec -n 3")) == (2, 1)


def test_the_launcher_of_another_mpi_is_noticed(tmp_path):
    words = [*COMMAND, "solve", FARMER, "--num-scens", 6, *SEMI]
    mpiexec(2, open_mpi=True)  # Skips without it.
    ended = run(*mpiexec(2, open_mpi=False), *words, cwd=tmp_path, **WITH_OPEN_MPI)
    assert (ended.returncode, ended.stdout) == (2, "")
    assert "started 2 ranks, but mpi4py sees 1" in ended.stderr


def test_ranks_divide_the_cores(tmp_path):
    code = (
        "from mpi4py.MPI import COMM_WORLD as c\n"
        "from pyomo_meanrisk.subproblems.parallel.ranks import cores_of_rank\n"
        "total = c.reduce(cores_of_rank(c)); c.rank or print(total)"
    )
    assert int(run(*mpiexec(2), sys.executable, "-c", code, cwd=tmp_path).stdout) <= max(
        os.cpu_count(), 2
    )


def test_the_hand_assembled_wheel_example(tmp_path, farmer):
    ended = run(
        *mpiexec(3), sys.executable, "-m", "mpi4py", ROOT / "examples/own_wheel.py", cwd=tmp_path
    )
    assert ended.returncode == 0, ended.stderr
    priced = mr.evaluate(farmer(12), mr.Semideviation(0.5), read_decision(tmp_path / "acreage.csv"))
    assert priced.objective == pytest.approx(
        mr.solve(farmer(12), mr.Semideviation(0.5)).objective, rel=1e-3
    )
    assert "QuantityPurchased[CORN0]" in (tmp_path / "solution" / "scen3.csv").read_text()


@pytest.mark.parametrize(
    ("ranks", "flags"),
    [
        (1, "--EF --EF-solver-name appsi_highs"),
        (1, "--EF --EF-solver-name appsi_highs --scenarios-per-bundle 3"),
        (
            3,
            "--solver-name appsi_highs --default-rho 1 --max-iterations 60 --rel-gap 0.005 "
            "--lagrangian --xhatshuffle --linearize-proximal-terms --scenarios-per-bundle 2",
        ),
    ],
)
def test_stock_generic_cylinders_runs_the_wrapped_example(ranks, flags, tmp_path, farmer):
    stock = [
        sys.executable,
        "-m",
        "mpi4py",
        "-m",
        "mpisppy.generic_cylinders",
        "--module-name",
        "excess_farmer",
    ]
    ended = run(
        *mpiexec(ranks),
        *stock,
        "--num-scens",
        6,
        "--solution-base-name",
        "best",
        *flags.split(),
        cwd=tmp_path,
    )
    assert ended.returncode == 0, ended.stderr
    problem, measure = farmer(6), mr.ExpectedExcess(2, -100_000)
    decision = dict(zip(problem.first_stage, np.load(tmp_path / "best.npy"), strict=True))
    assert mr.evaluate(problem, measure, decision).objective == pytest.approx(
        mr.solve(problem, measure).objective, rel=5e-3
    )
