"""Load a problem from a Python module in mpi-sppy's convention.

Such a module has the functions ``scenario_creator`` and ``scenario_names_creator``. It may also
have ``inparser_adder``, which declares its own flags in an mpi-sppy ``Config``, and ``kw_creator``,
which turns their values into keywords for ``scenario_creator``. We call these as mpi-sppy's own
driver does, and in its order, so that a module that works there works here.
"""

import argparse
import contextlib
import io
import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from pyomo_meanrisk._common import MAX_SCENARIOS, InputError, ScenarioError
from pyomo_meanrisk.problem.problem import Problem
from pyomo_meanrisk.problem.pyomo.creator import CreatorSource

from .parser import Parser, refuse_unrecognized


class Loaded(NamedTuple):
    """A problem, and the functions of its module that some commands need."""

    problem: Problem
    #: Sets the penalties of progressive hedging.
    rho_setter: Callable[..., Any] | None = None
    #: Names further scenarios, for the fresh samples of confidence limits.
    names_creator: Callable[..., Any] | None = None
    #: The flags that the module has declared.
    flags: frozenset[str] = frozenset()


def load_module(
    module: Any, arguments: argparse.Namespace, argv: list[str], rest: list[str]
) -> Loaded:
    """Read the flags of the `module` that SOURCE names, and return its problem.

    `argv` is the whole command line, and `rest` has its words that the command does not know.
    """
    source = arguments.source
    with contextlib.redirect_stdout(io.StringIO()):  # mpi-sppy greets on import.
        from mpisppy.utils.config import Config
    config = Config()
    _declare_flags(module, config, arguments, rest)
    flags = _parse_flags(config, source, argv, rest)
    _set_count_from_branching_factors(config)
    # This comes before the module sees the count, since any of its functions may list that many
    # scenarios.
    if (config.get("num_scens") or 0) > MAX_SCENARIOS:
        _refuse_count(config.num_scens)

    if hasattr(module, "get_mpisppy_helper_object"):
        module = _call(module, "get_mpisppy_helper_object", config)
    for name in ("scenario_creator", "scenario_names_creator"):
        if not hasattr(module, name):
            raise InputError(f"{source} has no function {name}, which mpi-sppy's convention needs.")
    keywords = _creator_keywords(module, config)
    _set_count_from_branching_factors(config)  # ``kw_creator`` may have changed the config.
    names = _scenario_names(module, config, source)

    # The scenarios are built inside the run, so that the time limit and signals reach that too.
    return Loaded(
        problem=Problem(CreatorSource(module.scenario_creator, names, keywords)),
        rho_setter=getattr(module, "_rho_setter", None),
        names_creator=module.scenario_names_creator,
        flags=flags,
    )


def _declare_flags(
    module: Any, config: Any, arguments: argparse.Namespace, rest: list[str]
) -> None:
    """Declare in `config` the module's own flags, and those that give the number of scenarios."""
    if hasattr(module, "inparser_adder"):
        _call(module, "inparser_adder", config)
    for name in ("sample", "core", "time"):
        if getattr(arguments, name) is not None and name not in config:
            raise InputError(f"--{name} is for SMPS files. A module takes --num-scens.")
    for name in ("scenarios", "first_stage"):
        if getattr(arguments, name) is not None and name not in config:
            raise InputError(
                f"{arguments.source} has a scenario_creator, which gives its scenarios. For a "
                "table it needs a function build or a model, with --scenarios and --first-stage."
            )
    # A module may take a num_scens that it has not declared as a sign that the user gave one.
    if _has_flag("--num-scens", rest):
        config.num_scens_optional()
    config.add_branching_factors()


def _parse_flags(config: Any, source: str, argv: list[str], rest: list[str]) -> frozenset[str]:
    """Read the module's flags into `config`, and return all that it has declared.

    A flag that the command has too goes to both.
    """
    parser = Parser(prog="pyomo-meanrisk", conflict_handler="resolve", add_help=False)
    config.initialize_argparse(parser)
    usage_words = parser.format_usage().split()
    known_flags = " ".join(usage_words[2:])  # What follows "usage: pyomo-meanrisk".
    for action in parser._actions:
        if "--branching-factors" in action.option_strings:
            action.nargs = "+"  # mpi-sppy takes them in quotes, and people type them without.
        if "--num-scens" in action.option_strings and _has_flag("--branching-factors", rest):
            action.required = False

    parsed, unused = parser.parse_known_args(argv)
    for name, value in vars(parsed).items():
        if name.endswith("branching_factors") and isinstance(value, list):
            setattr(parsed, name, " ".join(value))

    # The command has left the words in `rest`, and the module those in `unused`.
    unknown_flags = [word for word in rest if word in unused and word.startswith("--")]
    refuse_unrecognized(unknown_flags, hint=f" The flags of {source} are: {known_flags}")
    # A value such as "3" may occur several times. It is stray if the module has used none of them.
    stray_words = [word for word in rest if unused.count(word) == argv.count(word)]
    refuse_unrecognized(stray_words)
    try:
        config.import_argparse(parsed)
    except ValueError as error:
        message_on_one_line = " ".join(str(error).split())
        raise InputError(message_on_one_line) from None
    return frozenset(flag for action in parser._actions for flag in action.option_strings)


def _has_flag(flag: str, words: list[str]) -> bool:
    """Return whether `flag` is among the words, alone or as ``flag=value``."""
    return any(word.partition("=")[0] == flag for word in words)


def _set_count_from_branching_factors(config: Any) -> None:
    """Take the product of the branching factors as the number of scenarios."""
    factors = config.get("branching_factors")
    if not factors:
        return
    shown = " ".join(map(str, factors))
    count = math.prod(factors)
    if min(factors) < 1 or count > MAX_SCENARIOS:
        raise InputError(
            f"--branching-factors must be positive, and give at most {MAX_SCENARIOS:,} scenarios, "
            f"got {shown}."
        )
    config.num_scens_optional()
    if config.num_scens not in (None, count):
        raise InputError(
            f"--branching-factors {shown} and --num-scens {config.num_scens} disagree."
        )
    config.num_scens = count


def _creator_keywords(module: Any, config: Any) -> dict[str, Any]:
    """Return the keywords for the module's ``scenario_creator``, from its ``kw_creator``."""
    if not hasattr(module, "kw_creator"):
        return {}
    try:
        return _call(module, "kw_creator", config) or {}
    except ScenarioError:
        if "num_scens" in config:
            raise
    # Some modules read num_scens without having declared it. Declare it, and try again.
    config.num_scens_optional()
    return _call(module, "kw_creator", config) or {}


def _scenario_names(module: Any, config: Any, source: str) -> Any:
    """Return the names from the module's ``scenario_names_creator``, which may need no count."""
    count = config.get("num_scens")
    if count is not None and not 1 <= count <= MAX_SCENARIOS:
        _refuse_count(count)
    try:
        return _call(module, "scenario_names_creator", count)
    except ScenarioError:
        if count is None:
            raise InputError(f"{source} needs --num-scens N.") from None
        raise


def _refuse_count(count: int) -> NoReturn:
    raise InputError(f"--num-scens must be from 1 to {MAX_SCENARIOS:,}, got {count:,}.")


def _call(module: Any, name: str, *arguments: Any) -> Any:
    """Call the named function of the user's module, and raise its error as a `ScenarioError`."""
    try:
        return getattr(module, name)(*arguments)
    except Exception as error:
        raise ScenarioError(f"{name} failed: {type(error).__name__}: {error}") from error
