"""The manual's code runs, and prints what the manual says."""

import ast
import re
import shlex

import pytest
from launching import ROOT, mpiexec, run

import pyomo_meanrisk as mr
from pyomo_meanrisk.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize("page", ["tutorial", "blocks", "analysis", "smps"])
def test_a_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    names, printed = {"__name__": __name__}, ""
    for language, code in blocks(f"docs/{page}.md"):
        if language == "text":
            assert printed.endswith(code)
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


def test_the_readme_shows_what_its_example_prints(tmp_path):
    printed = run("python", ROOT / "examples" / "generator.py", cwd=tmp_path).stdout
    assert ("text", printed) in blocks("README.md")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\(([^)#:]+)[#)]", text):
        assert (page.parent / target).exists(), target
    for path in re.findall(r"`(\w+/[\w/]+\.py)`", text):
        assert (ROOT / path).exists() or (ROOT / "pyomo_meanrisk" / path).exists(), path


def test_every_public_name_is_in_the_reference():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in mr.__all__ if f"`{name}`" not in text] == []


def test_imports_point_down_the_table_of_rooms():
    table = re.findall(
        r"^\| `(\w+)/`", (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8"), re.M
    )
    rooms, package = [*table, "_launch", "_reading", "_common"], ROOT / "pyomo_meanrisk"
    for path in package.glob("*/**/*.py"):
        parts = path.relative_to(package).parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = (node.module or node.names[0].name).split(".")[0]
                assert rooms.index(target) > rooms.index(parts[0]), f"{path} imports {target}"
