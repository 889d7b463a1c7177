"""Imports point down the architecture's table, no file is in a circle, and time has one source."""

import ast
import graphlib
import re

import pytest
from launching import ROOT

PACKAGE = ROOT / "pyomo_meanrisk"


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {name_of(path): path for path in sorted(PACKAGE.rglob("*.py"))}


def imports_of(path):
    """Every module that a file imports, also inside a function or only for type checking."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            module = ".".join([*base, *filter(None, [node.module])])
            for alias in node.names:
                submodule = f"{module}.{alias.name}"
                yield submodule if submodule in MODULES else module


GRAPH = {name: set(imports_of(path)) & MODULES.keys() for name, path in MODULES.items()}


def test_the_graph_of_imports_is_read():
    assert "pyomo_meanrisk.search.progress" in GRAPH["pyomo_meanrisk.search.search"]
    assert "pyomo_meanrisk.search.search" in GRAPH["pyomo_meanrisk.scheduling.scheduler"]


def test_no_file_is_in_an_import_circle():
    try:
        graphlib.TopologicalSorter(GRAPH).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" is imported by ".join(error.args[1]))


def test_imports_point_down_the_table_of_packages():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    order = re.findall(r"^\| `(\w+)/`", text.partition("\n## ")[0], re.M)
    assert set(order) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}

    def level(module):
        """The faces toward Pyomo and mpi-sppy are above all packages, and private modules below."""
        top = [*module.split("."), ""][1]
        if top in order:
            return order.index(top)
        return len(order) if top.startswith("_") and top != "__main__" else 0

    upward = [
        f"{module} imports {target}"
        for module, targets in GRAPH.items()
        for target in targets
        if level(target) < level(module)
    ]
    assert upward == []


def test_nothing_that_steers_a_search_reads_the_time_itself():
    readers = {name for name, path in MODULES.items() if "time" in set(imports_of(path))}
    assert {name.removeprefix("pyomo_meanrisk.") for name in readers} <= {
        "subproblems.parallel.clock",
        # These wait for threads, ranks and signals.
        "subproblems.parallel.ranks",
        "subproblems.parallel.signals",
        "subproblems.parallel.workers",
        "methods.hedging.wheel",
        "scheduling.memory_release",
        # This starts processes before any search.
        "problem.deterministic.parallel_build",
        # These report the time around a run.
        "_common",
        "cli.invocation",
        "plugin",
    }
