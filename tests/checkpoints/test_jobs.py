"""Whole jobs that are killed, requeued, or resumed on other numbers of ranks."""

import shutil
import signal
import time

import numpy as np
import pytest
from launching import COMMAND, ENVIRONMENT, ROOT, SEMI, finish, mpiexec, run, start

import pyomo_meanrisk as mr
from pyomo_meanrisk.checkpoints import file

pytestmark = pytest.mark.slow

FACILITY = ["solve", ROOT / "examples" / "facility.py", *SEMI, "--checkpoint", "run.ckpt"]


def bound_in(path):
    checkpoint = file.read(path)
    if checkpoint is None:
        return -np.inf
    return checkpoint.parts["bounds"]["values"].max(initial=-np.inf)


def test_a_run_that_is_killed_again_and_again_loses_no_bound(tmp_path):
    path = tmp_path / "run.ckpt"
    words = [*COMMAND, *FACILITY, "--num-scens", "40"]
    for number in (signal.SIGKILL, signal.SIGKILL, signal.SIGTERM):
        before = bound_in(path)
        process = start(*words, cwd=tmp_path)
        # The file is read while it is replaced many times, and must be whole at every moment.
        while (latest := bound_in(path)) <= before and process.poll() is None:
            time.sleep(0.002)
        process.send_signal(number)
        ended = finish(process)
        assert bound_in(path) >= latest > before, ended.stderr
    assert "interrupted" in ended.stdout
    assert "Resumed after" in ended.stdout


def test_other_numbers_of_ranks_resume(tmp_path):
    import facility

    names = facility.scenario_names_creator(4)
    problem = mr.Problem.from_scenario_creator(facility.scenario_creator, names)
    optimum = mr.solve(problem, mr.Semideviation(0.5), gap=1e-6).objective
    words = [*COMMAND, *FACILITY, "--num-scens", "4", "--json", "result.json"]
    for launcher, flags in [(mpiexec(2), ["--gap", "0.2", "--method", "dual"]), (mpiexec(3), [])]:
        ended = run(*launcher, *words, *flags, cwd=tmp_path)
        assert ended.returncode == 0, ended.stderr
    result = mr.Result.load(tmp_path / "result.json")
    assert "Resumed after" in result.message
    assert result.bound - 1e-6 <= optimum == pytest.approx(result.objective, rel=2e-4)
    alone = mr.solve(problem, mr.Semideviation(0.5), checkpoint=tmp_path / "run.ckpt")
    assert (alone.status, alone.nodes) == ("optimal", 0)


#: Stand-ins for Slurm. In the first job, the time is up once there is a checkpoint.
SRUN = """#!/bin/bash
"$@" --num-scens 40 &
if [ ! -e requeued ]; then
    until [ -e run.ckpt ]; do sleep 0.01; done
    kill -TERM $!
fi
wait $!
"""


def test_the_manuals_slurm_script_requeues_itself_until_it_is_done(tmp_path):
    page = (ROOT / "docs" / "checkpoints.md").read_text(encoding="utf-8")
    programs = {
        "job": page.partition("```bash\n")[2].partition("```")[0],
        "srun": SRUN,
        "scontrol": '#!/bin/bash\necho "$@" >> requeued',
    }
    for name, text in programs.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    shutil.copy(ROOT / "examples" / "facility.py", tmp_path / "model.py")
    slurm = {
        "PATH": f"{tmp_path}:{ENVIRONMENT['PATH']}",
        "SLURM_JOB_ID": "7",
        "SLURM_CPUS_PER_TASK": "2",
    }
    for status in ("interrupted", "optimal"):
        ended = run("./job", cwd=tmp_path, **slurm)
        assert mr.Result.load(tmp_path / "result.json").status == status, ended.stderr
        assert (tmp_path / "requeued").read_text() == "requeue 7\n"
    assert "Resumed after" in ended.stdout
