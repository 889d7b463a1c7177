import csv
import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest
from launching import COMMAND, ENVIRONMENT, FARMER, ROOT, SEMI, run

import pyomo_meanrisk as mr
from pyomo_meanrisk.cli import main
from pyomo_meanrisk.results.decisions import read_decision

pytestmark = pytest.mark.slow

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
    sold = read_decision("best_soldir/scen2.csv")["QuantitySubQuotaSold[WHEAT0]"]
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


def test_a_time_limit_ends_a_search_that_would_not_end():
    assert main(
        ["solve", "hard_model", "--num-scens", "2", *SEMI, "--time-limit", "2", "--json", "r.json"]
    ) in (0, 1)
    assert mr.Result.load("r.json").status == "time_limit"


def test_limits_repeat_and_the_quantile_measures_have_names(capsys):
    farm = ["solve", FARMER, "--num-scens", "3", "--json", "r.json", "--gap", "1e-9"]
    limits = ["--limit", "worst-case:at-most=-57000", "--limit", "expectation:at-most=0"]
    assert main([*farm, "--risk", "value-at-risk", "--weight", "1", "--level", "0.5", *limits]) == 0
    result = mr.Result.load("r.json")
    costs = sorted(result.scenario_costs.values())
    assert [limit.value for limit in result.limits] == pytest.approx([-57000, np.mean(costs)])
    assert (costs[2], result.risk) == pytest.approx((-57000, costs[1]))
    chance = ["--risk", "excess-probability", "--weight", "1e6", "--target", "-57000"]
    assert main([*farm, *chance]) == 0
    assert mr.Result.load("r.json").risk == 0
    assert main([*farm, *chance, "--limit", "worst-case:at-most=-1e6"]) == 1
    # Birge and Louveaux: with foresight, the farmer earns 59,950 in the bad year.
    assert "the least that it can be is -59950." in capsys.readouterr().out
    assert main([*farm, *chance, "--limit", "semideviation:at-most=1"]) == 2
    assert "cannot be limited" in capsys.readouterr().err


def test_compare_shows_both_values_and_each_file(tmp_path, capsys):
    farm = [FARMER, "--num-scens", "3"]
    assert main(["compare", *farm, "--risk", "expectation"]) == 0
    assert (
        "(VSS): 1150.\nExpected value of perfect information (EVPI): 7015.5556."
        in capsys.readouterr().out
    )
    assert main(["solve", *farm, *SEMI, "--json", "averse.json"]) == 0
    assert (
        main(["compare", *farm, "--decision", "averse.json", "--csv", "c.csv", "--plot", "c.png"])
        == 0
    )
    with open("c.csv") as file:
        rows = {row["decision"]: row for row in csv.DictReader(file)}
    assert list(rows) == ["risk neutral", "averse.json", "mean scenario", "optimal"]
    assert float(rows["mean scenario"]["price"]) == pytest.approx(1150)


@pytest.mark.parametrize(
    ("words", "origin"),
    [
        ([FARMER, "--num-scens", "6"], "further scenarios, from scen6 on"),
        ([STALL, "--sample", "5", "--seed", "1"], "distribution in newsvendor.sto"),
        ([STALL, "--decision", "ORDERB=5", "ORDERC=1"], "distribution in newsvendor.sto"),
    ],
)
def test_confidence_says_where_its_scenarios_come_from(words, origin, capsys):
    settings = ["--size", "6", "--replications", "3", "--confidence", "0.9", "--csv", "c.csv"]
    assert main(["confidence", *words, *SEMI, *settings]) == 0
    out = capsys.readouterr().out
    assert origin in out and "With 90% confidence" in out
    assert len(np.loadtxt("c.csv", delimiter=",", skiprows=1)) == 3
