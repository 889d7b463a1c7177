"""The wheel of `solve` as a user meets it: checkpoints, and command lines of generic_cylinders."""

import signal
import time

import psutil
import pytest
from launching import COMMAND, FARMER, SEMI, finish, mpiexec, run, start

import pyomo_meanrisk as mr
from pyomo_meanrisk.checkpoints import file

pytestmark = pytest.mark.slow

MEASURE = mr.Semideviation(0.5)


def has_all_parts(path):
    saved = file.read(path)
    if saved is None or "dual/bundle" not in saved.parts:
        return False
    return len(saved.parts["decisions"]["x"]) > 0 and "hedging" in saved.parts["bounds"]["methods"]


def test_a_wheel_that_is_killed_is_resumed_by_dual_and_by_another_wheel(tmp_path, farmer):
    path = tmp_path / "run.ckpt"
    line = [*COMMAND, "--module-name", FARMER, "--num-scens", 6, *SEMI, "--checkpoint", path]
    # Without an xhat spoke the gap stays open, so this wheel spins until it is killed.
    process = start(*mpiexec(2), *line, "--lagrangian", "--max-iterations", 10**6, cwd=tmp_path)
    for _ in range(3000):
        if has_all_parts(path) or process.poll() is not None:
            break
        time.sleep(0.02)
    for rank in psutil.Process(process.pid).children(recursive=True)[::-1]:
        rank.send_signal(signal.SIGKILL)
    killed = finish(process)
    assert killed.returncode != 0 and has_all_parts(path), killed
    saved_bound = file.read(path).parts["bounds"]["values"].max()
    optimum = mr.solve(farmer(6), MEASURE, "extensive", gap=1e-9).objective

    copy = tmp_path / "copy.ckpt"
    copy.write_bytes(path.read_bytes())
    by_dual = mr.solve(farmer(6), MEASURE, "dual", checkpoint=copy)

    flags = "--lagrangian --xhatshuffle --xhatxbar --rel-gap 0 --abs-gap 50 --json r.json"
    ended = run(*mpiexec(4), *line, *flags.split(), "--max-stalled-iters", 10**6, cwd=tmp_path)
    assert ended.returncode == 0, ended.stderr
    by_wheel = mr.Result.load(tmp_path / "r.json")
    assert by_wheel.method == "hedging"
    for result in (by_dual, by_wheel):
        assert result.status == "optimal"
        assert "Resumed after" in result.message
        assert saved_bound - 1e-3 <= result.bound <= optimum + 1e-3
        assert optimum - 1e-3 <= result.objective <= optimum + 50


@pytest.mark.parametrize(
    ("ranks", "spokes"),
    [
        (4, "--xhatshuffle --fwph --subgradient"),
        (5, "--lagrangian --xhatshuffle --fwph --subgradient"),
    ],
)
def test_ranks_for_spokes_that_we_lack_still_give_a_bound_and_a_decision(ranks, spokes, tmp_path):
    flags = f"--module-name {FARMER} --num-scens 3 {spokes} --risk expectation --json r.json"
    ended = run(*mpiexec(ranks), *COMMAND, *flags.split(), cwd=tmp_path)
    assert ended.returncode == 0, ended.stderr
    result = mr.Result.load(tmp_path / "r.json")
    assert (result.status, result.method) == ("optimal", "hedging")
    assert result.objective == pytest.approx(-108_390, rel=1e-4)  # Birge and Louveaux's optimum.
    assert ("4 of the 5 ranks" in result.message) == (ranks == 5)
