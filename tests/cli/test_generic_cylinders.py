"""Command lines of mpi-sppy's generic_cylinders, in one process."""

import argparse
import json
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest
from launching import FARMER, ROOT, SEMI
from mpisppy.tests.examples import farmer
from mpisppy.utils import config, sputils
from mpisppy.utils.cvar import cvar_scenario_creator

from pyomo_meanrisk.cli import main
from pyomo_meanrisk.cli.generic_cylinders import without_mpisppy_flags
from pyomo_meanrisk.cli.parser import build_parser

LINE = ["--module-name", FARMER, "--num-scens", "3"]
OWN_FLAGS = """
from mpisppy.tests.examples.farmer import scenario_creator, scenario_names_creator

def inparser_adder(cfg):
    for name in ("cvar", "max_stalled_iters", "admm"):
        cfg.add_to_config(name, "", int, 0)

def kw_creator(cfg):
    return {"crops_multiplier": cfg.cvar + cfg.max_stalled_iters + cfg.admm}
"""


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def result_of(*words):
    assert main([*words, "--json", "r.json"]) == 0
    return json.loads(Path("r.json").read_text())


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("", (1, 0.95, 1)),
        ("--cvar-weight 2 --cvar-alpha=0.5 --cvar-mean-weight 0.25", (2, 0.5, 0.25)),
    ],
)
def test_cvar_is_that_of_mpisppy(flags, settings):
    keywords = dict(zip(("cvar_weight", "cvar_alpha", "cvar_mean_weight"), settings, strict=True))
    creator = cvar_scenario_creator(farmer.scenario_creator, **keywords)
    form = sputils.create_EF(farmer.scenario_names_creator(3), creator)
    pyo.SolverFactory("appsi_highs").solve(form)

    flags += " --EF --EF-solver-name appsi_highs --cvar --max-solver-threads 1"
    result = result_of(*LINE, *flags.split(), "--lagrangian", "--default-rho", "1")
    assert result["method"] == "extensive"
    assert result["objective"] == pytest.approx(pyo.value(form.EF_Obj), rel=1e-4)


def test_every_flag_of_mpisppy_is_taken_or_has_advice(monkeypatch):
    from mpisppy.generic import parsing

    monkeypatch.setattr(config.Config, "parse_command_line", lambda *_: None)
    monkeypatch.setattr(config.Config, "checker", lambda *_: None)
    theirs = argparse.ArgumentParser(add_help=False)
    parsing.parse_args(SimpleNamespace(inparser_adder=lambda _: None)).initialize_argparse(theirs)
    flags = {flag for action in theirs._actions for flag in action.option_strings}
    assert len(flags) > 200

    ours = build_parser()._subparsers._group_actions[0].choices["solve"]
    flags -= {flag for action in ours._actions for flag in action.option_strings}
    assert without_mpisppy_flags(sorted(flags)) == ["--branching-factors", "--module-name"]


def test_flags_that_only_tune_mpisppy_get_a_line_each(capsys):
    flags = ["--scenarios-per-bundle", "3", "--linearize-proximal-terms", "--default-rho", "1"]
    result = result_of("solve", *flags, *LINE, "--risk", "expectation", "--quiet")
    assert result["objective"] == pytest.approx(-108390, rel=1e-4)
    lines = capsys.readouterr().err.splitlines()
    assert [line.split()[1] for line in lines] == [flags[0], *flags[2:4]]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "required: --risk"),
        ([*SEMI, "--cvar"], "two measures"),
        ([*SEMI, "--EF", "--method", "dual"], "Give one of them"),
        ([*SEMI, "--lagrangian"], "mpiexec -n 3"),
        ([*SEMI, "--unpickle-bundles-dir", "b"], "not pickled"),
        ([*SEMI, "--cc-indicator-var", "z"], "--limit excess-probability"),
        ([*SEMI, "--abs-gap", "-1"], "must not be negative"),
        ([*SEMI, "--lagrangain"], "unrecognized arguments: --lagrangain"),
    ],
)
def test_lines_that_are_refused(flags, cause, capsys):
    assert main([*LINE, *flags]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line


def test_smps_dir_names_a_folder_and_takes_a_seed(capsys):
    Path("shop").mkdir()
    core = "ROWS\n N cost\n G meet\nCOLUMNS\n now cost 1 meet 1\n later cost 4 meet 1\nENDATA"
    Path("shop/a.cor").write_text(core)
    Path("shop/a.tim").write_text("PERIODS\n now cost A\n later meet B\nENDATA")
    Path("shop/a.sto").write_text("INDEP DISCRETE\n RHS meet 20 0.8\n RHS meet 100 0.2\nENDATA")
    result = result_of("--seed", "3", "--smps-dir", "shop", "--EF", "--risk", "expectation")
    assert result["objective"] == pytest.approx(20 + 0.2 * 4 * 80)
    assert "--seed is ignored" in capsys.readouterr().err


def test_module_name_is_a_module_beside_a_folder_of_that_name():
    shutil.copy(farmer.__file__, "acres.py")
    Path("acres").mkdir()
    result = result_of("--module-name", "acres", "--num-scens", "3", "--risk", "expectation")
    assert result["objective"] == pytest.approx(-108390, rel=1e-4)


@pytest.mark.parametrize(
    ("solver", "flags"),
    [
        ("appsi_highs", "--solver-options mipgap=1e-6"),
        ("glpk", "--max-solver-threads 2"),
        ("scip_direct", "--max-solver-threads 2"),
    ],
)
def test_mpisppys_names_for_solver_options(solver, flags):
    if not pyo.SolverFactory(solver).available(exception_flag=False):
        pytest.skip(f"there is no {solver}")
    flags += f" --EF --EF-solver-name {solver} --risk expectation"
    assert result_of(*LINE, *flags.split())["objective"] == pytest.approx(-108390, rel=1e-4)


def test_a_setting_of_the_extensive_form_without_it_gets_a_line(capsys):
    result_of(*LINE, "--EF-mipgap", "0.1", "--risk", "expectation", "--quiet")
    assert "--EF-mipgap is ignored" in capsys.readouterr().err


def test_a_modules_own_flags_keep_their_meaning():
    Path("model.py").write_text(OWN_FLAGS)
    flags = ["--num-scens", "3", "--cvar", "2", "--max-stalled-iters", "1", "--admm", "1"]
    result = result_of("solve", "model.py", *flags, "--risk", "expectation")
    assert result["objective"] == pytest.approx(4 * -108390, rel=1e-4)


def test_an_absolute_gap_ends_the_search():
    model = str(ROOT / "examples" / "facility.py")
    flags = ["--num-scens", "5", "--method", "dual", "--deterministic", "--abs-gap", "1500"]
    result = result_of("solve", model, *flags, *SEMI)
    assert result["status"] == "optimal"
    assert 1 < result["objective"] - result["bound"] <= 1500
