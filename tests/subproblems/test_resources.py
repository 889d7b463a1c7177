"""Limits on memory and processors, from mock files in place of /proc and /sys."""

import os
import sys

import pytest
from launching import ROOT, run

from pyomo_meanrisk import _resources as resources
from pyomo_meanrisk.subproblems.parallel.ranks import cores_of_rank

V2 = {"/proc/self/cgroup": "0::/job/step"}
V1 = {"/proc/self/cgroup": "5:memory:/job/step\n3:cpu,cpuacct:/job/step\n1:name=systemd:/\n0::/"}
TOP = "/sys/fs/cgroup"


@pytest.fixture
def system(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "_ROOT", str(tmp_path))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)

    def write(files):
        for name, text in files.items():
            file = tmp_path / name[1:]
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(f"{text}\n")

    return write


@pytest.mark.parametrize(
    ("files", "free"),
    [
        pytest.param(
            V2
            | {f"{TOP}/job/step/memory.max": 900, f"{TOP}/job/step/memory.current": 100}
            | {f"{TOP}/job/memory.max": 1000, f"{TOP}/job/memory.current": 700},
            300,
            id="other ranks fill the job",
        ),
        pytest.param(
            V2
            | {f"{TOP}/memory.max": "max", f"{TOP}/memory.high": 1000, f"{TOP}/memory.current": 990}
            | {f"{TOP}/memory.stat": "file 600\nshmem 100\ninactive_file 400\nactive_file 100"},
            510,
            id="cached files are free, and shared memory is not",
        ),
        pytest.param(
            V1
            | {f"{TOP}/memory/job/step/memory.limit_in_bytes": 9223372036854771712}
            | {f"{TOP}/memory/job/memory.limit_in_bytes": 1000}
            | {f"{TOP}/memory/job/memory.usage_in_bytes": 800}
            | {f"{TOP}/memory/job/memory.stat": "inactive_file 0\ntotal_inactive_file 50"},
            250,
            id="Slurm on version 1",
        ),
        pytest.param(
            V1
            | {"/proc/self/mountinfo": r"9 8 0:3 /job /my\040cg ro shared:1 - cgroup x rw,memory"}
            | {"/my cg/step/memory.stat": "hierarchical_memory_limit 70"}
            | {"/my cg/step/memory.usage_in_bytes": 30},
            40,
            id="part of the hierarchy, mounted elsewhere",
        ),
        pytest.param(
            V1
            | {"/proc/self/mountinfo": f"9 8 0:3 / {TOP}/unified rw - cgroup2 cgroup2 rw"}
            | {f"{TOP}/unified/memory.max": 10, f"{TOP}/unified/memory.current": 12},
            0,
            id="hybrid, and over the limit",
        ),
    ],
)
def test_free_memory_is_the_least_that_any_group_leaves(system, files, free):
    system(files)
    assert resources.available_memory() == free


@pytest.mark.parametrize(
    ("files", "workers"),
    [
        (V2 | {f"{TOP}/job/step/cpu.max": "max 100000", f"{TOP}/job/cpu.max": "250000 100000"}, 3),
        (V2 | {f"{TOP}/cpu.max": "1000 100000"}, 1),
        (V2 | {f"{TOP}/cpu.max": "9000000 100000"}, 64),
        (
            V1
            | {f"{TOP}/cpu,cpuacct/job/step/cpu.cfs_quota_us": -1}
            | {f"{TOP}/cpu,cpuacct/job/step/cpu.cfs_period_us": 100000}
            | {f"{TOP}/cpu,cpuacct/cpu.cfs_quota_us": 200000}
            | {f"{TOP}/cpu,cpuacct/cpu.cfs_period_us": 50000},
            4,
        ),
    ],
)
def test_workers_keep_to_the_quota(system, files, workers):
    system(files)
    assert cores_of_rank() == workers


@pytest.mark.parametrize(
    "files",
    [
        {},
        {"/proc/self/cgroup": "nonsense"},
        V2 | {f"{TOP}/memory.max/is_a_folder": 1, f"{TOP}/cpu.max": "5 0"},
        V2 | {f"{TOP}/memory.max": "", f"{TOP}/cpu.max": "5"},
    ],
)
def test_a_limit_that_cannot_be_read_is_none(system, files):
    system(files)
    assert resources.available_memory() > 10**6
    assert cores_of_rank() == 64


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_a_solve_with_more_workers_than_the_address_space_holds(tmp_path):
    code = f"""
import psutil, resource, pyomo_meanrisk as mr
from pyomo_meanrisk.solving.api import solve
problem = mr.Problem.from_smps({str(ROOT / "examples" / "newsvendor")!r}, sample=60)
limit = psutil.Process().memory_info().vms + 250 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
print(solve(problem, mr.Expectation(), workers=48).status)
"""
    ended = run(sys.executable, "-c", code, cwd=tmp_path)
    assert "only 1 of 48 workers" in ended.stdout + ended.stderr
    assert ended.stdout.split()[-1] == "optimal"
