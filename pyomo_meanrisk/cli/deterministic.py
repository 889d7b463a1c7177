"""Load a problem from a Python module with a deterministic model, and a table of scenarios.

The module has a function ``build``, which gets a row of the table as a dict. Or it has a ``model``
whose Params are the table's columns.
"""

import argparse
from typing import Any

from pyomo_meanrisk._common import InputError, nearest
from pyomo_meanrisk.problem.deterministic.forms import deterministic_source
from pyomo_meanrisk.problem.deterministic.parallel_build import BuildSettings
from pyomo_meanrisk.problem.problem import Problem
from pyomo_meanrisk.sheets.scenarios import read_scenario_file

from .parser import refuse_unrecognized

#: The names under which a module may have its model, in order of preference.
_MODEL_NAMES = ("build", "model")


def is_deterministic(module: Any, arguments: argparse.Namespace) -> bool:
    """Return whether a module is meant as a deterministic one, and not in mpi-sppy's convention.

    A module in that convention may have a flag ``--scenarios`` of its own.
    """
    has_model = any(hasattr(module, name) for name in _MODEL_NAMES)
    if hasattr(module, "scenario_creator") or hasattr(module, "get_mpisppy_helper_object"):
        return has_model and bool(arguments.scenarios and arguments.first_stage)
    return has_model or bool(arguments.scenarios or arguments.first_stage)


def load_deterministic(module: Any, arguments: argparse.Namespace, rest: list[str]) -> Problem:
    """Return the problem. `rest` has the words of the command line that the command cannot use."""
    model = _model_of(module, arguments.source)
    if not arguments.scenarios or not arguments.first_stage:
        raise InputError(
            f"{arguments.source} has a deterministic model and no scenario_creator, so it needs "
            "--scenarios FILE and --first-stage NAME ..."
        )
    refuse_unrecognized(rest)
    for name in ("sample", "core", "time"):
        if getattr(arguments, name) is not None:
            raise InputError(f"--{name} is for SMPS files, and not for a table of scenarios.")

    scenarios = read_scenario_file(arguments.scenarios)
    settings = BuildSettings(processes=arguments.workers, shows_progress=not arguments.quiet)
    # Models are built inside the run, so that the time limit and signals reach that too.
    return Problem(deterministic_source(model, scenarios, arguments.first_stage, settings))


def _model_of(module: Any, source: str) -> Any:
    """Return the module's function ``build``, or else its ``model``."""
    for name in _MODEL_NAMES:
        if hasattr(module, name):
            return getattr(module, name)
    own_names = [name for name in vars(module) if not name.startswith("_")]
    raise InputError(
        f"With --scenarios, {source} must have a function build, or a Pyomo model called model."
        f"{nearest('build_model', own_names)}"
    )
