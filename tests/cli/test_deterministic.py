"""The command on a deterministic model and a table of scenarios."""

import sys

import pandas as pd
import plant
import pytest
from launching import FARMER, ROOT

import pyomo_meanrisk as mr
from pyomo_meanrisk.cli import main

RISK = ["--risk", "semideviation", "--weight", "0.8", "--quiet"]
TABLE = ["--scenarios", "weather.csv"]
FIRST_STAGE = ["--first-stage", *plant.FIRST_STAGE]
MODULES = {
    "by_function.py": "from plant import build_from_row as build",
    "by_params.py": "import plant\nmodel = plant.concrete()",
    "by_instances.py": "import plant\nmodel = plant.abstract()",
    "misnamed.py": "from plant import build_from_row as build_it",
    "own_flag.py": (
        "from mpisppy.tests.examples.farmer import scenario_creator\n"
        "def inparser_adder(cfg):\n"
        "    cfg.add_to_config('scenarios', description='', domain=int, default=1)\n"
        "def kw_creator(cfg):\n"
        "    names.extend(f'scen{k}' for k in range(cfg.scenarios))\n"
        "names = []\n"
        "def scenario_names_creator(count):\n"
        "    return names\n"
    ),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name, text in MODULES.items():
        (tmp_path / name).write_text(text)
    rows = {name: plant.flat(data) for name, data in plant.DATA.items()}
    table = pd.DataFrame.from_dict(rows, "index").assign(Probability=plant.PROBABILITIES)
    table.to_csv("weather.csv", sep=";", decimal=",", index_label="Scenario", encoding="utf-16")


@pytest.mark.parametrize("module", ["by_function.py", "by_params.py", "by_instances.py"])
def test_a_table_is_solved(module):
    flags = [*TABLE, *FIRST_STAGE, *RISK, "--gap", "1e-7", "--json", "result.json"]
    assert main(["solve", module, *flags]) == 0
    result = mr.Result.load("result.json")
    assert result.objective == pytest.approx(plant.semideviation_optimum(0.8))
    assert main(["evaluate", module, *TABLE, *FIRST_STAGE, "--decision", "result.json"]) == 0


def test_a_module_of_mpisppy_keeps_a_flag_of_the_same_name():
    assert main(["solve", "own_flag.py", "--scenarios", "3", *RISK, "--json", "result.json"]) == 0
    assert len(mr.Result.load("result.json").scenario_costs) == 3


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["by_function.py"], "needs --scenarios FILE and --first-stage"),
        (["by_function.py", *TABLE], "needs --scenarios FILE and --first-stage"),
        (["by_function.py", *TABLE, "--first-stage", "stor"], "nearest name is 'store'"),
        (["by_function.py", "--scenarios", "none.csv", *FIRST_STAGE], "none.csv cannot be read"),
        (["by_function.py", *TABLE, *FIRST_STAGE, "--num-scens", "3"], "unrecognized"),
        (["by_function.py", *TABLE, *FIRST_STAGE, "--csv", "weather.csv"], "would replace"),
        (["by_params.py", *TABLE, *FIRST_STAGE, "--solution-base-name", "weather"], "replace"),
        (["misnamed.py", *TABLE, *FIRST_STAGE], "nearest name is 'build_it'"),
        ([FARMER, "--num-scens", "3", *TABLE], "has a scenario_creator"),
        ([str(ROOT / "examples" / "newsvendor"), *TABLE], "not for SMPS files"),
    ],
)
def test_a_mistake_is_named(words, cause, capsys):
    assert main(["solve", *words, *RISK]) == 2
    assert cause in capsys.readouterr().err
