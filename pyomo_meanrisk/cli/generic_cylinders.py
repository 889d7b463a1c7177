"""Read a command line of mpi-sppy's ``generic_cylinders`` as one of ``solve``.

Its flags are not in the command's parser, since a module may have flags of the same names. They are
read once the module has declared its own. Importing this module loads no NumPy, SciPy or HiGHS.
"""

import argparse
import os
import sys
from collections.abc import Collection
from typing import Any

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk._launch import leads

from .mpisppy_advice import advice_on
from .option_flags import parse_assignments
from .parser import Parser

#: The flags by which mpi-sppy names what is our SOURCE.
_SOURCE_FLAGS = ("--module-name", "--smps-dir")
#: The flags that choose a spoke.
_SPOKE_FLAGS = ("--lagrangian", "--xhatshuffle", "--xhatxbar")
#: The flags that we take, each with what reads its value. A switch has None.
_TAKEN_FLAGS: dict[str, Any] = {
    **dict.fromkeys(_SPOKE_FLAGS),
    "--EF": None,
    "--EF-solver-name": str,
    "--EF-solver-options": parse_assignments,
    "--EF-mipgap": float,
    "--max-solver-threads": int,
    "--cvar": None,
    "--cvar-weight": float,
    "--cvar-alpha": float,
    "--cvar-mean-weight": float,
}
#: The flags of mpi-sppy's that are in the command's parser, and yet yield to a module's own.
_OPTION_OF_FLAG = {"--abs-gap": "abs_gap", "--max-stalled-iters": "max_stalled_iterations"}
#: For each setting of ``--cvar``, our name of it and mpi-sppy's default.
_CVAR_SETTINGS = {
    "--cvar-weight": ("weight", 1.0),
    "--cvar-alpha": ("level", 0.95),
    "--cvar-mean-weight": ("mean_weight", 1.0),
}
#: The options that only the hedging method has, with their flags.
_HEDGING_OPTIONS = {
    "default_rho": "--default-rho",
    "max_iterations": "--max-iterations",
    "max_stalled_iterations": "--max-stalled-iters",
}
#: The solvers that solve on one thread, and refuse an option ``threads``.
_SERIAL_SOLVERS = ("glpk", "scip")


def as_own_command_line(argv: list[str]) -> list[str]:
    """Return the command line with ``solve`` and SOURCE in front, if mpi-sppy's flag names that."""
    words = argv[1:] if argv[:1] == ["solve"] else argv
    if not words or not words[0].startswith("-"):
        return argv
    for position, word in enumerate(words):
        flag, equals, source = word.partition("=")
        if flag == "--mps-files-directory":
            _advise(flag)
        if flag not in _SOURCE_FLAGS:
            continue
        later_words = words[position + 1 :]
        if not equals and later_words:
            source = later_words.pop(0)
        if not source or source.startswith("--"):
            raise InputError(f"{flag} needs a name after it.")
        other_words = [*words[:position], *later_words]
        if flag == "--smps-dir":
            other_words = _without_unused_seed(other_words)
        elif os.path.isfile(f"{source}.py"):
            source += ".py"  # A folder or SMPS files of the same name would come first.
        return ["solve", source, *other_words]
    return argv


def _without_unused_seed(words: list[str]) -> list[str]:
    """Return the words of a line on SMPS files without ``--seed``, unless it draws a sample."""
    parser = Parser(prog="pyomo-meanrisk solve", add_help=False)
    parser.add_argument("--seed")
    given, other_words = parser.parse_known_args(words)
    if given.seed is None or any(word.partition("=")[0] == "--sample" for word in words):
        return words
    _say_ignored("--seed", "without --sample, all scenarios of the files are used")
    return other_words


def without_mpisppy_flags(words: list[str]) -> list[str]:
    """Return the `words` of a command line without mpi-sppy's flags and their values."""
    kept = []
    is_value = False
    for word in words:
        if is_value and not word.startswith("--"):
            is_value = False
            continue
        is_value = False
        flag, equals, _ = word.partition("=")
        if flag in _TAKEN_FLAGS:
            is_value = _TAKEN_FLAGS[flag] is not None and not equals
        elif advice_on(flag) is not None:
            is_value = not equals
        else:
            kept.append(word)
    return kept


def needs_translation(arguments: argparse.Namespace, rest: list[str]) -> bool:
    """Return whether a command has flags of mpi-sppy's. `rest` has the words that it left over."""
    if arguments.command != "solve":
        return False
    if arguments.is_generic or without_mpisppy_flags(rest) != rest:
        return True
    return any(getattr(arguments, name) is not None for name in _OPTION_OF_FLAG.values())


def translate(
    arguments: argparse.Namespace, rest: list[str], module_flags: Collection[str]
) -> tuple[str, ...]:
    """Put what mpi-sppy's flags ask for into `arguments`, and return the spokes that they name.

    A flag among `module_flags` is the module's alone, except on a line with ``--module-name``.
    """
    for flag in dict.fromkeys(word.partition("=")[0] for word in rest):
        if flag not in _TAKEN_FLAGS and flag not in module_flags:
            _advise(flag)

    reserved = () if arguments.is_generic else module_flags
    for flag, name in _OPTION_OF_FLAG.items():
        if flag in reserved:
            setattr(arguments, name, None)
    given = _given_flags(rest, reserved)
    _set_measure(arguments, given)
    _set_method(arguments, given)
    _limit_threads(arguments, given)
    _rename_gap_option(arguments)

    # Our first xhat spoke tries the average too, so it stands for either of mpi-sppy's.
    xhat_count = sum(flag in given for flag in ("--xhatshuffle", "--xhatxbar"))
    xhat_spokes = ("xhatshuffle", "xhatxbar")[:xhat_count]
    return ("lagrangian", *xhat_spokes) if "--lagrangian" in given else xhat_spokes


def _advise(flag: str) -> None:
    """Say what we do in place of a flag, if it is one of mpi-sppy's."""
    advice = advice_on(flag)
    if advice is None:
        return
    if advice.is_refusal:
        raise InputError(f"mpi-sppy's {flag} is not taken: {advice.text}.")
    _say_ignored(flag, advice.text)


def _say_ignored(flag: str, reason: str) -> None:
    """Tell the user once, on one line. Pyomo's log would wrap it."""
    if leads():
        print(f"pyomo-meanrisk: {flag} is ignored: {reason}.", file=sys.stderr)


def _given_flags(rest: list[str], reserved: Collection[str]) -> dict[str, Any]:
    """Return the value of each flag in `rest` that we take, unless it is `reserved`."""
    parser = Parser(prog="pyomo-meanrisk solve", add_help=False, argument_default=argparse.SUPPRESS)
    for flag, reader in _TAKEN_FLAGS.items():
        if flag in reserved:
            continue
        if reader is None:
            parser.add_argument(flag, dest=flag, action="store_true")
        else:
            parser.add_argument(flag, dest=flag, type=reader)
    given, _ = parser.parse_known_args(rest)
    return vars(given)


def _set_measure(arguments: argparse.Namespace, given: dict[str, Any]) -> None:
    """Turn ``--cvar`` and its settings into the flags of our measure."""
    if "--cvar" not in given:
        for flag in _CVAR_SETTINGS:
            if flag in given:
                _say_ignored(flag, "as in mpi-sppy, it needs --cvar")
        return
    if arguments.risk not in (None, "cvar"):
        raise InputError(f"--cvar and --risk {arguments.risk} are two measures. Give one of them.")
    arguments.risk = "cvar"
    for flag, (name, default) in _CVAR_SETTINGS.items():
        own_value = getattr(arguments, name)
        if own_value is None:
            setattr(arguments, name, given.get(flag, default))
        elif given.get(flag, own_value) != own_value:
            raise InputError(f"{flag} and --{name.replace('_', '-')} disagree. Give one of them.")


def _set_method(arguments: argparse.Namespace, given: dict[str, Any]) -> None:
    """Choose the method by ``--EF`` or the spokes. As in mpi-sppy, ``--EF`` overrules those."""
    spoke_flags = [flag for flag in _SPOKE_FLAGS if flag in given]
    hedging_options = [name for name in _HEDGING_OPTIONS if getattr(arguments, name) is not None]
    for flag in given:
        if flag.startswith("--EF-") and "--EF" not in given:
            _say_ignored(flag, "as in mpi-sppy, it needs --EF")
    if "--EF" in given:
        _require_method(arguments, "extensive", "--EF")
        arguments.solver = given.get("--EF-solver-name", arguments.solver)
        arguments.solver_options = given.get("--EF-solver-options", arguments.solver_options)
        arguments.gap = given.get("--EF-mipgap", arguments.gap)
        for name in hedging_options:
            setattr(arguments, name, None)
    elif spoke_flags:
        _require_method(arguments, "hedging", spoke_flags[0])
    elif arguments.is_generic and arguments.method is None:
        # A hub alone would prove nothing.
        for name in hedging_options:
            setattr(arguments, name, None)
            _say_ignored(_HEDGING_OPTIONS[name], "without a spoke, the method is auto")


def _require_method(arguments: argparse.Namespace, method: str, flag: str) -> None:
    if arguments.method not in (None, method):
        raise InputError(
            f"{flag} asks for the method {method}, and --method for {arguments.method}. "
            "Give one of them."
        )
    arguments.method = method


def _limit_threads(arguments: argparse.Namespace, given: dict[str, Any]) -> None:
    """Apply ``--max-solver-threads``. HiGHS has one thread on each worker, so it limits those."""
    threads = given.get("--max-solver-threads")
    if threads is None:
        return
    if threads < 1:
        raise InputError(f"--max-solver-threads must be at least 1, got {threads}.")
    if _uses_highs(arguments):
        if arguments.workers is None:
            arguments.workers = threads
    elif not any(name in arguments.solver for name in _SERIAL_SOLVERS):
        arguments.solver_options = (arguments.solver_options or {}) | {"threads": threads}


def _rename_gap_option(arguments: argparse.Namespace) -> None:
    """Give HiGHS the solver option ``mipgap`` under its own name for it, as mpi-sppy does."""
    options = arguments.solver_options or {}
    if "mipgap" in options and _uses_highs(arguments):
        options.setdefault("mip_rel_gap", options.pop("mipgap"))


def _uses_highs(arguments: argparse.Namespace) -> bool:
    return "highs" in (arguments.solver or "highs")
