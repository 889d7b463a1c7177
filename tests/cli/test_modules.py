"""Modules in mpi-sppy's convention, and the solution files that it would write."""

import json
import sys
from pathlib import Path

import pytest
from launching import FARMER, ROOT

from pyomo_meanrisk.cli import main

MODEL = """
import pyomo.environ as pyo
from mpisppy.utils.sputils import attach_root_node

def scenario_names_creator(count):
    return [str(k + 1) for k in range(count)]

def scenario_creator(name):
    m = pyo.ConcreteModel()
    m.x, m.closed = pyo.Var(bounds=(int(name), None)), pyo.Var()
    m.closed.fix(7)
    m.cost = pyo.Objective(expr=m.x)
    attach_root_node(m, 0, [m.x])
    return m
"""
SETS_THE_COUNT = """
def kw_creator(cfg):
    assert not hasattr(cfg, "num_scens")
    cfg.add_and_assign("num_scens", "", int, None, 4)
    return {}
"""
READS_THE_COUNT = """
def kw_creator(cfg):
    cfg.num_scens = cfg.num_scens or 5
    return {}
"""


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def objective(*words, command="solve"):
    assert main([command, *words, "--risk", "expectation", "--json", "r.json"]) == 0
    return json.loads(Path("r.json").read_text())["objective"]


@pytest.mark.parametrize(
    ("more", "flags", "count"),
    [
        (SETS_THE_COUNT, [], 4),
        (READS_THE_COUNT, [], 5),
        ("", ["--num-scens=2"], 2),
        ("", ["--branching-factors", "3"], 3),
    ],
)
def test_ways_to_count_the_scenarios(more, flags, count):
    Path("model.py").write_text(MODEL + more)
    assert objective("model.py", *flags, "--solution-base-name", "best") == count
    assert Path("best_soldir/1.csv").read_text() == f"x,{count}.0\nclosed,7.0\n"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--branching-factors", "3 0"], "positive"),
        (["--branching-factors", "3000", "2000"], "at most 5,000,000"),
        (["--branching-factors", "3", "--num-scens", "2"], "disagree"),
        (["--num-scens", "1000000000"], "from 1 to 5,000,000"),
        (["--num-scens", "2", "--core", "a.cor"], "--core is for SMPS"),
    ],
)
def test_counts_that_cannot_be_used(flags, cause, capsys):
    Path("model.py").write_text(MODEL)
    assert main(["solve", "model.py", *flags, "--risk", "expectation"]) == 2
    assert cause in capsys.readouterr().err


def test_a_module_that_requires_the_count_takes_one_branching_factor():
    assert objective(FARMER, "--branching-factors", "3") == pytest.approx(-108390, rel=1e-4)


def test_a_name_like_a_formula_stays_text_and_reads_back():
    for file in (ROOT / "examples" / "newsvendor").iterdir():
        Path(f"{file.suffix[1:]}.txt").write_text(file.read_text().replace("ORDERB", "=B1+1"))
    files = ["sto.txt", "--core", "cor.txt", "--time", "tim.txt"]
    best = objective(*files, "--solution-base-name", "best")
    assert Path("best.csv").read_text().startswith("'=B1+1,")
    assert objective(*files, "--decision", "best.csv", command="evaluate") == pytest.approx(best)
