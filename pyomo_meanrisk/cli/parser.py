"""The parser of the command line: the six commands and their flags.

The flags that stand for options of the library, such as ``--gap``, come from the table in
`solving.options`. This module adds those for the source, the measure, the outputs, and each
command's own. It loads no NumPy, SciPy or HiGHS, so that ``--help`` is quick.
"""

import argparse
from typing import Any, NoReturn

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk.measures import MEASURES

from .option_flags import add_option_flags

_SOURCE_HELP = (
    "a Python file or dotted module with a deterministic model, for --scenarios; one in mpi-sppy's "
    "convention, whose own flags (such as --num-scens) may follow; or an SMPS stem, file or folder"
)
_DECISION_HELP = "a saved result, a JSON, CSV or .npy file, or values"
_GENERIC_CYLINDERS_HELP = (
    "The flags of mpi-sppy's generic_cylinders work too, with or without the word solve: "
    "--module-name, --lagrangian, --xhatshuffle, --xhatxbar, --EF, --max-solver-threads, and "
    "--cvar with --cvar-weight, --cvar-alpha and --cvar-mean-weight."
)
#: The commands that take ``--decision``. A saved result there can also give them their measure.
_COMMANDS_WITH_DECISION = ("evaluate", "compare", "confidence")


class Parser(argparse.ArgumentParser):
    """A parser that raises `InputError` for a bad flag, and guesses no flag from a prefix."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **{**kwargs, "allow_abbrev": False})

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def refuse_unrecognized(words: list[str], hint: str = "") -> None:
    """Refuse the `words` of a command line that no parser has a use for, if there are any."""
    if words:
        raise InputError(f"unrecognized arguments: {' '.join(words)}.{hint}")


class _PrintVersion(argparse.Action):
    """The action of ``--version``. Unlike argparse's own, it looks the version up only if asked."""

    def __call__(self, parser: argparse.ArgumentParser, *_given: Any) -> None:
        from importlib.metadata import version

        print(version("pyomo-meanrisk"))
        parser.exit()


def build_parser() -> Parser:
    """Return the parser of all commands."""
    parser = Parser(prog="pyomo-meanrisk", description="Risk-averse stochastic integer programs.")
    parser.add_argument(
        "--version", action=_PrintVersion, nargs=0, help="show the version and exit"
    )
    commands = parser.add_subparsers(dest="command", required=True)
    _add_solve(commands)
    _add_evaluate(commands)
    _add_frontier(commands)
    _add_stability(commands)
    _add_compare(commands)
    _add_confidence(commands)
    return parser


def _add_solve(commands: Any) -> None:
    parser = _add_command(commands, "solve", "find the best decision, with a proven bound")
    _add_output_flags(
        parser,
        table="the scenario costs",
        picture="the bounds and the cost distribution",
        has_result=True,
    )
    parser.epilog = _GENERIC_CYLINDERS_HELP
    hedging = parser.add_argument_group("hedging, under mpiexec with a multiple of 3 ranks")
    add_option_flags(hedging, "solve", section="hedging")


def _add_evaluate(commands: Any) -> None:
    parser = _add_command(commands, "evaluate", "evaluate a decision on these scenarios")
    _add_output_flags(
        parser, table="the scenario costs", picture="the cost distribution", has_result=True
    )
    _add_decision_flag(parser, "the later ones count", required=True)


def _add_frontier(commands: Any) -> None:
    parser = _add_command(commands, "frontier", "every decision that is optimal for some weight")
    _add_output_flags(parser, table="the points", picture="the frontier")
    parser.add_argument("--max-points", type=int, metavar="N", help="default: 50")
    parser.add_argument(
        "--max-weight", type=float, metavar="W", help="default: the measure's whole range"
    )


def _add_stability(commands: Any) -> None:
    parser = _add_command(commands, "stability", "solve resamples of growing size")
    _add_output_flags(parser, table="the trials", picture="the objectives by size")
    parser.add_argument(
        "--sizes", type=_parse_sizes, nargs="+", metavar="N", help="default: 5 10 20 40 80"
    )
    parser.add_argument(
        "--replications", type=int, metavar="N", help="resamples of each size; default: 5"
    )


def _add_compare(commands: Any) -> None:
    summary = "decisions side by side, and what the stochastic model is worth"
    parser = _add_command(commands, "compare", summary)
    _add_output_flags(parser, table="the table", picture="the cost distributions")
    _add_decision_flag(parser, "each file is a decision of its own")


def _add_confidence(commands: Any) -> None:
    summary = "limits for the true optimum and for a decision's gap, from fresh scenarios"
    parser = _add_command(commands, "confidence", summary)
    _add_output_flags(parser, table="each sample's figures")
    _add_decision_flag(parser, "default: the problem is solved for one")
    parser.add_argument("--size", type=int, metavar="N", help="scenarios in a sample; default: 200")
    parser.add_argument("--replications", type=int, metavar="N", help="samples; default: 10")
    parser.add_argument(
        "--confidence",
        "--confidence-level",
        type=float,
        metavar="C",
        help="default: 0.95; --level is the measure's",
    )


def _add_command(commands: Any, name: str, summary: str) -> Parser:
    """Add a command with the flags for its source, its measure and solving. Return its parser."""
    parser = commands.add_parser(name, help=summary, description=summary)
    _add_source_flags(parser)
    _add_measure_flags(parser, name)
    add_option_flags(parser.add_argument_group("solving"), name, section="solving")
    return parser


def _add_source_flags(parser: Parser) -> None:
    """Add SOURCE, and the flags that say how to read or sample its scenarios."""
    parser.add_argument("source", metavar="SOURCE", help=_SOURCE_HELP)
    parser.add_argument(
        "--scenarios",
        metavar="FILE",
        help="a CSV table with a row per scenario, for the function build or the model of SOURCE",
    )
    parser.add_argument(
        "--first-stage",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="with --scenarios: the variables that are decided before the scenario is known",
    )
    for role in ("core", "time"):
        parser.add_argument(
            f"--{role}",
            metavar="FILE",
            help=f"the SMPS {role} file; default: by the name of SOURCE",
        )
    parser.add_argument(
        "--sample", type=int, metavar="N", help="draw N scenarios from SMPS distributions"
    )
    parser.add_argument("--seed", type=int, metavar="S", help="the seed of all draws; default: 0")


def _add_measure_flags(parser: Parser, command: str) -> None:
    """Add the flags that state the measure and the limits."""
    group = parser.add_argument_group("measure")
    if command in _COMMANDS_WITH_DECISION:
        group.add_argument("--risk", choices=MEASURES, help="default: that of the saved result")
    elif command == "solve":
        group.add_argument("--risk", choices=MEASURES, help="required, unless --cvar is given")
    else:
        group.add_argument("--risk", choices=MEASURES, required=True)
    if command != "frontier":  # A frontier varies the weight itself.
        group.add_argument("--weight", type=float, metavar="W", help="the weight of the risk")
    group.add_argument(
        "--target", type=float, metavar="T", help="for expected-excess and excess-probability"
    )
    group.add_argument(
        "--level", type=float, metavar="L", help="for cvar and value-at-risk, such as 0.95"
    )
    group.add_argument(
        "--mean-weight",
        type=float,
        metavar="M",
        help="for cvar, value-at-risk and worst-case; default: 1",
    )
    group.add_argument(
        "--nested",
        action="store_true",
        help="on a tree, apply the measure at every node, and not to each scenario's whole cost",
    )
    add_option_flags(group, command, section="measure")


def _add_output_flags(
    parser: Parser, *, table: str, picture: str | None = None, has_result: bool = False
) -> None:
    """Add the flags for a command's outputs.

    `table` and `picture` say what the command's CSV file and its plot show. `has_result` says
    whether it gives a `Result`, which can be saved.
    """
    group = parser.add_argument_group("output")
    if has_result:
        group.add_argument("--json", metavar="FILE", help="write the result")
        group.add_argument(
            "--solution-base-name",
            metavar="BASE",
            help="write BASE.csv, BASE.npy and BASE_soldir, as mpi-sppy does",
        )
    group.add_argument("--csv", metavar="FILE", help=f"write {table}")
    if picture is not None:
        group.add_argument("--plot", metavar="FILE", help=f"draw {picture} (.png, .svg or .pdf)")
    group.add_argument("--quiet", action="store_true", help="show no progress")


def _add_decision_flag(parser: Parser, remark: str, required: bool = False) -> None:
    """Add ``--decision``, with a `remark` on what this command does with it."""
    parser.add_argument(
        "--decision",
        required=required,
        nargs="+",
        action="extend",
        metavar="FILE|NAME=VALUE",
        help=f"{_DECISION_HELP}; {remark}",
    )


def _parse_sizes(text: str) -> list[int]:
    """Return the sample sizes in one word of ``--sizes``, which commas may separate."""
    try:
        return [int(part) for part in text.split(",") if part]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected whole numbers, got {text!r}") from None
