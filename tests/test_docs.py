"""The manual's code runs, and prints what the manual says."""

import json
import os
import re
import shlex
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from launching import ROOT, mpiexec, run

import pyomo_meanrisk as mr
from pyomo_meanrisk.cli import main

pytestmark = pytest.mark.slow

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


GUIDES = [
    "tutorial",
    "deterministic",
    "measures",
    "blocks",
    "models",
    "trees",
    "smps",
    "methods",
    "analysis",
    "confidence",
    "explaining",
    "checkpoints",
]


@pytest.mark.parametrize("page", GUIDES)
def test_a_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    names, printed = {"__name__": __name__}, ""
    for language, code in blocks(f"docs/{page}.md"):
        if language == "text":
            assert printed.endswith(code)
        elif language == "bash":
            continue
        elif language == "none":
            (tmp_path / "outages.csv").write_text(code)
        elif language == "sh":
            for words in map(shlex.split, code.splitlines()):
                if words[0] == "mpiexec":
                    assert run(*mpiexec(words[2]), *words[3:], cwd=tmp_path).returncode == 0
                else:
                    assert main(words[1:]) == 0
        elif file := re.match(r"# (\w+\.py)", code):
            (tmp_path / file[1]).write_text(code)
        else:
            exec(code, names)
            printed = capsys.readouterr().out


def test_the_readmes_first_snippet_runs_as_pasted(tmp_path):
    (_, code), (_, printed), *_ = blocks("README.md")
    assert run("python", "-c", code, cwd=tmp_path).stdout == printed


@pytest.mark.parametrize(
    ("example", "printed"),
    [
        ("examples/generator.py", "rent 3 generators"),
        ("examples/power_purchase.py", "expected cost"),
        ("docs/measures_picture.py", ""),
    ],
)
def test_an_example_runs(example, printed, tmp_path):
    ended = run("python", ROOT / example, cwd=tmp_path)
    assert (ended.returncode, printed in ended.stdout) == (0, True), ended.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\(([^)#:]+)[#)]", text):
        assert (page.parent / target).exists(), target
    for path in re.findall(r"`(\w+/[\w/]+\.py)`", text):
        assert (ROOT / path).exists() or (ROOT / "pyomo_meanrisk" / path).exists(), path


def test_every_public_name_is_in_the_reference():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [
        name for name in mr.__all__ if not re.search(rf":: pyomo_meanrisk.{name}\b", text)
    ] == []


def test_the_tutorials_files_are_among_the_examples():
    (_, model), (_, table), *_ = blocks("docs/tutorial.md")
    assert (ROOT / "examples" / "cold_store.py").read_text().endswith(model.partition("\n")[2])
    assert (ROOT / "examples" / "outages.csv").read_text() == table


def test_the_readmes_commands_run(monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr(sys, "path", list(sys.path))
    commands = re.findall(r"^pyomo-meanrisk (.*)", (ROOT / "README.md").read_text("utf-8"), re.M)
    assert [main(shlex.split(command)) for command in commands] == [0, 0]


def test_the_notebook_runs_and_solph_reads_the_solution(tmp_path):
    if not os.environ.get("CI") and not all(map(find_spec, ["nbclient", "oemof"])):
        pytest.skip("examples/requirements.txt is not installed")
    notebook = shutil.copy(ROOT / "examples" / "solph_weather_years.ipynb", tmp_path)
    ended = run("jupyter", "execute", "--inplace", notebook, cwd=tmp_path, MPLBACKEND="")
    assert ended.returncode == 0, ended.stderr
    cells = json.loads(Path(notebook).read_text("utf-8"))["cells"]
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
    printed = "".join("".join(output.get("text", [])) for output in outputs)
    ours, solphs = re.search(r"Our cost: (\S+)\nsolph's objective: (\S+)", printed).groups()
    assert ours == solphs


def test_the_landing_page_has_the_readmes_example():
    assert blocks("docs/index.md")[:2] == blocks("README.md")[:2]
