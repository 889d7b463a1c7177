"""A signal ends the command with its best decision, on one machine and under mpiexec."""

import signal
import subprocess

import pytest
from launching import COMMAND, SEMI, finish, mpiexec, start

import pyomo_meanrisk as mr

pytestmark = pytest.mark.slow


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
