import csv
import json
import os
import pty
import signal
import subprocess
import sys

import numpy as np
import pytest
from launching import COMMAND, ENVIRONMENT, FARMER, ROOT, SEMI, finish, mpiexec, run, start

import pyomo_meanrisk as mr
from pyomo_meanrisk.cli import main

STALL = str(ROOT / "examples" / "newsvendor")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_solve_writes_everything_that_is_asked_for(tmp_path, capsys):
    files = [
        "--json",
        "r.json",
        "--csv",
        "r.csv",
        "--plot",
        "r.png",
        "--solution-base-name",
        "best",
    ]
    assert (
        main(
            [
                "solve",
                FARMER,
                "--num-scens",
                "3",
                "--farmer-maximize",
                "--risk",
                "expectation",
                *files,
            ]
        )
        == 0
    )
    document = json.loads((tmp_path / "r.json").read_text())
    assert (document["format_version"], document["status"], document["objective"]) == (
        1,
        "optimal",
        pytest.approx(108390),
    )
    assert np.load("best.npy") == pytest.approx([80, 250, 170])
    sold = mr.results.read_decision("best_soldir/scen2.csv")["QuantitySubQuotaSold[WHEAT0]"]
    assert sold == pytest.approx(310)
    assert (tmp_path / "r.csv").read_text().startswith('"scenario","probability","profit"')
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")
    out = capsys.readouterr().out
    assert "incumbent" in out and "objective  108390" in out and "\x1b" not in out


def test_a_saved_decision_is_priced_elsewhere_and_serves_as_a_start():
    assert (
        main(
            [
                "solve",
                FARMER,
                "--num-scens",
                "3",
                *SEMI,
                "--json",
                "a.json",
                "--solution-base-name",
                "a",
            ]
        )
        == 0
    )
    assert (
        main(["evaluate", FARMER, "--num-scens", "9", "--decision", "a.json", "--json", "b.json"])
        == 0
    )
    assert (
        main(["solve", FARMER, "--num-scens", "9", *SEMI, "--start", "a.csv", "--json", "c.json"])
        == 0
    )
    a, b, c = (mr.Result.load(f"{name}.json") for name in "abc")
    assert (b.first_stage, b.measure, len(b.scenario_costs)) == (a.first_stage, a.measure, 9)
    assert c.history[0].objective == pytest.approx(b.objective)


def test_evaluate_takes_values_and_exits_1_if_they_are_infeasible(capsys):
    assert (
        main(["evaluate", STALL, "--risk", "expectation", "--decision", "ORDERB=0", "ORDERC=0"])
        == 0
    )
    assert "objective  268.5" in capsys.readouterr().out  # 30 · 5.2 + 50 · 2.25
    assert (
        main(["evaluate", STALL, *SEMI, "--decision", "ORDERB=9", "ORDERC=9", "--plot", "p.svg"])
        == 1
    )


def test_frontier_and_stability(tmp_path):
    assert (
        main(["frontier", STALL, "--risk", "worst-case", "--csv", "f.csv", "--plot", "f.pdf"]) == 0
    )
    with open("f.csv") as file:
        safest = list(csv.DictReader(file))[-1]
    assert (safest["ORDERB"], safest["ORDERC"], safest["risk"]) == ("8.0", "6.0", "230.0")
    assert (
        main(
            [
                "stability",
                STALL,
                *SEMI,
                "--sizes",
                "2,4",
                "8",
                "--replications",
                "2",
                "--csv",
                "s.csv",
                "--plot",
                "s.svg",
            ]
        )
        == 0
    )
    assert len((tmp_path / "s.csv").read_text().splitlines()) == 7


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["nowhere", *SEMI], "no such SMPS stem"),
        (["missing.py", *SEMI], "no such"),
        ([STALL], "--risk"),
        ([STALL, "--risk", "cvar", "--weight", "1"], "needs --level"),
        ([STALL, *SEMI, "--target", "3"], "--target does not apply"),
        ([STALL, "--risk", "semideviation", "--weight", "2"], "between 0 and 1"),
        ([STALL, *SEMI, "--num-scens", "3"], "unrecognized arguments: --num-scens"),
        ([STALL, *SEMI, "--json", "no/folder/r.json"], "folder does not exist"),
        ([STALL, *SEMI, "--json", "."], "is a folder"),
        ([STALL, *SEMI, "--plot", "p.docx"], ".png"),
        ([STALL, *SEMI, "--start", "none.json"], "none.json cannot be read"),
        ([STALL, *SEMI, "--sample", "0"], "sample size"),
        ([STALL, *SEMI, "--method", "hedging"], "mpiexec -n 3"),
        ([FARMER, *SEMI], "--num-scens"),
        ([FARMER, *SEMI, "--num-scens", "3", "--crops", "2"], "--crops-multiplier"),
        (["mpisppy.tests.examples.apl1p", *SEMI], "needs --num-scens"),
        (["json", *SEMI], "no function scenario_creator"),
    ],
)
def test_bad_input_gets_one_line_and_status_2_before_any_solving(words, cause, capsys):
    assert main(["solve", *words]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err


def test_an_error_in_the_model_keeps_its_traceback(tmp_path, capsys):
    (tmp_path / "broken.py").write_text(
        "def scenario_names_creator(n): return ['only']\ndef scenario_creator(name): return 1 / 0\n"
    )
    assert main(["solve", "broken.py", *SEMI]) == 2
    err = capsys.readouterr().err
    assert 'broken.py", line 2' in err and "scenario 'only'" in err


def test_everything_but_hedging_works_without_mpi4py(tmp_path):
    hidden = "import sys; sys.modules['mpi4py'] = None; from pyomo_meanrisk.cli import run; run()"
    words = [sys.executable, "-c", hidden, "solve", FARMER, "--num-scens", "3", *SEMI]
    assert run(*words, "--method", "dual", cwd=tmp_path).returncode == 0
    refused = run(*words, "--method", "hedging", cwd=tmp_path)
    assert (refused.returncode, ".[mpich]" in refused.stderr) == (2, True)


def test_a_terminal_gets_a_live_line():
    screen, terminal = pty.openpty()
    subprocess.run(
        [*COMMAND, "solve", STALL, *SEMI],
        stdout=terminal,
        env=ENVIRONMENT | {"TERM": "xterm"},
        timeout=60,
        check=True,
    )
    text = os.read(screen, 100_000).decode()
    os.close(screen)
    os.close(terminal)
    assert all(
        word in text
        for word in ("\x1b[2K", "bound", "incumbent", "gap", "nodes", "time", "optimal")
    )


@pytest.mark.parametrize(
    ("method", "number", "ranks"),
    [
        ("extensive", signal.SIGTERM, 0),
        ("dual", signal.SIGINT, 0),
        ("lshaped", signal.SIGTERM, 0),
        ("auto", signal.SIGINT, 0),
        ("extensive --solver scip", signal.SIGTERM, 0),
        ("dual", signal.SIGTERM, 2),
        ("hedging", signal.SIGTERM, 3),
    ],
)
def test_a_signal_inside_a_solver_call_loses_nothing(method, number, ranks, tmp_path):
    (tmp_path / "start.csv").write_text("x,0")
    words = [
        "solve",
        "hard_model",
        "--num-scens",
        "2",
        *SEMI,
        "--start",
        "start.csv",
        "--json",
        "r.json",
        "--time-limit",
        "60",
        "--method",
        *method.split(),
    ]
    process = start(*(mpiexec(ranks) if ranks else []), *COMMAND, *words, cwd=tmp_path)
    assert "incumbent" in process.stdout.readline()
    with pytest.raises(subprocess.TimeoutExpired):
        process.wait(1.5)
    process.send_signal(number)
    ended = finish(process, timeout=60)
    result = mr.Result.load(tmp_path / "r.json")
    assert (ended.returncode, result.status, "interrupted" in ended.stdout) == (
        0,
        "interrupted",
        True,
    )
    assert result.bound < result.objective <= 1000


def test_a_time_limit_ends_a_search_that_would_not_end():
    assert main(
        ["solve", "hard_model", "--num-scens", "2", *SEMI, "--time-limit", "2", "--json", "r.json"]
    ) in (0, 1)
    assert mr.Result.load("r.json").status == "time_limit"
