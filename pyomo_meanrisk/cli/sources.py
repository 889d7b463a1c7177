"""Turn the command's SOURCE into a problem: from SMPS files, or else from a Python module."""

import argparse
import contextlib
import io
from pathlib import Path

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk.problem.problem import Problem
from pyomo_meanrisk.problem.smps import is_smps

from .deterministic import is_deterministic, load_deterministic
from .importing import import_source
from .modules import Loaded, load_module
from .parser import refuse_unrecognized

#: The commands that draw samples of their own, and so have a use for ``--seed`` in any case.
_SAMPLING_COMMANDS = ("stability", "confidence")


def load(arguments: argparse.Namespace, argv: list[str], rest: list[str]) -> Loaded:
    """Read the problem that SOURCE names.

    `argv` is the whole command line, and `rest` has its words that the command does not know. Only
    a Python module can have a use for those.
    """
    if not _names_smps_files(arguments):
        return _load_python(arguments, argv, rest)
    refuse_unrecognized(rest)
    if arguments.scenarios is not None or arguments.first_stage is not None:
        raise InputError(
            "--scenarios and --first-stage are for a Python model, not for SMPS files."
        )
    return Loaded(_read_smps(arguments))


def _load_python(arguments: argparse.Namespace, argv: list[str], rest: list[str]) -> Loaded:
    """Read a module with a deterministic model, or one in mpi-sppy's convention."""
    if arguments.scenarios is None:
        # mpi-sppy greets on import, which the module is about to do.
        with contextlib.redirect_stdout(io.StringIO()):
            import mpisppy  # noqa: F401
    module = import_source(arguments.source)
    if is_deterministic(module, arguments):
        return Loaded(load_deterministic(module, arguments, rest))
    return load_module(module, arguments, argv, rest)


def _names_smps_files(arguments: argparse.Namespace) -> bool:
    """Return whether SOURCE stands for SMPS files, and not for a Python module."""
    source = arguments.source
    if source.endswith(".py"):
        return False
    # With ``--core`` or ``--time``, SOURCE may be an SMPS file of any name.
    names_other_files = arguments.core or arguments.time
    if names_other_files and Path(source).is_file():
        return True
    return is_smps(source)


def _read_smps(arguments: argparse.Namespace) -> Problem:
    """Return the problem in the SMPS files, or a sample of its scenarios."""
    sample = arguments.sample
    if arguments.command == "confidence" and arguments.decision:
        sample = sample or 1  # Only the distribution is needed, which may be too large to list.
    draws_scenarios = sample is not None or arguments.command in _SAMPLING_COMMANDS
    if arguments.seed is not None and not draws_scenarios:
        raise InputError("--seed has no effect without --sample.")
    return Problem.from_smps(
        arguments.source,
        sample=sample,
        seed=arguments.seed or 0,
        core=arguments.core,
        time=arguments.time,
    )
