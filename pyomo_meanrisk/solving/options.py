"""The options of a solve, each declared once.

The fields of `Options` are the table of options. A field states its option's name, type, default,
help and check, its flag, and the commands that take it. The checks, the command's flags, what the
command passes on to the library, and the plugin's synonyms all follow from that table.

To add an option, add a field here. Then add it to the signature and docstring of `solve`, and of
`evaluate` if that takes it; a test holds both to the table.

The command's ``--help`` and the plugin's registration read this module, so importing it must not
load NumPy, SciPy or HiGHS.
"""

# ruff: noqa: RUF009  (each call in a default returns a dataclass field, not a shared value)

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from pyomo_meanrisk._common import BOUNDS, METHODS, InputError
from pyomo_meanrisk.measures import Limit, Measure

from .option_types import (
    ALL_COMMANDS,
    Flag,
    Option,
    check_absolute_gap,
    check_count,
    check_gap,
    check_limits,
    check_mapping,
    check_path,
    check_positive,
    check_solver,
    check_time_limit,
    one_of,
    optional,
)

if TYPE_CHECKING:
    from pyomo_meanrisk.results.result import Snapshot

#: The options of HiGHS that make the outcome of a solve depend on timing.
_UNREPEATABLE_SOLVER_OPTIONS = ("time_limit", "parallel")


@dataclass(frozen=True)
class Options:
    """The options of one run. Creating the object checks them, before any work starts."""

    method: str = Option(
        default="auto",
        help="The solution method.",
        check=one_of(METHODS),
        flag=Flag("--method", choices=METHODS),
    ).as_field()
    bound: str = Option(
        default=BOUNDS[0],
        help="The Lagrangian bound of the methods dual and hedging.",
        check=one_of(BOUNDS),
        flag=Flag("--bound", choices=BOUNDS),
    ).as_field()
    gap: float = Option(
        default=1e-4,
        help="The relative gap between the objective and the bound at which to stop.",
        check=check_gap,
        flag=Flag("--gap", float, "G", synonyms=("--rel-gap",), remark="for a frontier, 1e-6"),
        pyomo_name="rel_gap",
    ).as_field()
    abs_gap: float = Option(
        default=0.0,
        help="The absolute gap at which to stop, even if the relative gap is not reached.",
        check=check_absolute_gap,
        flag=Flag("--abs-gap", float, "G"),
        commands=("solve",),
    ).as_field()
    time_limit: float | None = Option(
        default=None,
        help="The time limit in seconds.",
        check=optional(check_time_limit),
        flag=Flag("--time-limit", float, "S", remark="reading the problem counts too"),
        commands=ALL_COMMANDS,
        pyomo_name="timelimit",
    ).as_field()
    node_limit: int | None = Option(
        default=None,
        help="The most branch-and-bound nodes; 1 gives the root bound.",
        check=optional(check_count),
        flag=Flag("--node-limit", int, "N"),
    ).as_field()
    workers: int | None = Option(
        default=None,
        help="The threads in each process; by default, its part of the cores.",
        check=optional(check_count),
        flag=Flag("--workers", int, "N"),
        commands=ALL_COMMANDS,
        pyomo_name="threads",
    ).as_field()
    solver: str = Option(
        default="highs",
        help="The name of any Pyomo MILP solver.",
        check=check_solver,
        flag=Flag("--solver", str, "NAME", synonyms=("--solver-name",)),
        commands=ALL_COMMANDS,
    ).as_field()
    solver_options: Mapping[str, Any] | None = Option(
        default=None,
        help="Options to pass to the solver.",
        check=optional(check_mapping),
        flag=Flag("--solver-options", dict, "'NAME=VALUE ...'"),
        commands=ALL_COMMANDS,
    ).as_field()
    start: Any = Option(
        default=None,
        help="A decision to begin from.",
        flag=Flag("--start", str, "FILE"),
    ).as_field()
    tee: bool = Option(
        default=False,
        help="Print progress lines.",
    ).as_field()
    progress: "Callable[[Snapshot], object] | None" = Option(
        default=None,
        help="A function to call with the state of the run.",
    ).as_field()
    comm: Any = Option(
        default=None,
        help="The MPI ranks that solve together.",
        commands=ALL_COMMANDS,
    ).as_field()
    default_rho: float | None = Option(
        default=None,
        help="The penalty of progressive hedging; by default, set from the first iteration.",
        check=optional(check_positive),
        flag=Flag("--default-rho", float, "RHO", section="hedging"),
        commands=("solve",),
        only_for_method="hedging",
    ).as_field()
    rho_setter: Callable[..., Any] | None = Option(
        default=None,
        help="A function that sets the penalty of progressive hedging for each variable.",
        commands=("solve",),
        only_for_method="hedging",
    ).as_field()
    max_iterations: int | None = Option(
        default=None,
        help="The most iterations of progressive hedging; by default, until the gap stalls.",
        check=optional(check_count),
        flag=Flag("--max-iterations", int, "N", section="hedging"),
        commands=("solve",),
        only_for_method="hedging",
    ).as_field()
    max_stalled_iterations: int | None = Option(
        default=None,
        help="The most iterations of hedging in a row with no better bound or decision.",
        check=optional(check_count),
        flag=Flag("--max-stalled-iters", int, "N", section="hedging"),
        commands=("solve",),
        only_for_method="hedging",
    ).as_field()
    limits: Any = Option(
        default=(),
        help="Caps on risks or on the mean, which the decision has to meet.",
        check=check_limits,
        flag=Flag(
            "--limit",
            Limit,
            "RISK:NAME=VALUE,...",
            is_repeatable=True,
            section="measure",
            remark="as in cvar:level=0.9,at-most=120 or expectation:at-least=50",
        ),
        commands=ALL_COMMANDS,
    ).as_field()
    deterministic: bool = Option(
        default=False,
        help="Give the same result every time, on one worker.",
        flag=Flag("--deterministic", bool),
        commands=ALL_COMMANDS,
    ).as_field()

    checkpoint: str | None = Option(
        default=None,
        help="A file in which to save the search now and then, and from which to resume it.",
        check=optional(check_path),
        flag=Flag("--checkpoint", str, "FILE"),
        commands=("solve",),
    ).as_field()

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """Return the options that keyword arguments state, and refuse an unknown keyword."""
        for name in given:
            if name not in OPTIONS:
                raise InputError(
                    f"There is no option {name!r}. The options are: {', '.join(OPTIONS)}."
                )
        return cls(**given)

    def __post_init__(self) -> None:
        for name, option in OPTIONS.items():
            if option.check is not None:
                checked_value = option.check(name, getattr(self, name))
                object.__setattr__(self, name, checked_value)  # The class is frozen.
        if self.deterministic:
            self._check_repeatable()
        self._check_method_takes_options()

    def _check_repeatable(self) -> None:
        """Refuse what would make a deterministic run depend on real time."""
        if self.method == "hedging":
            raise InputError(
                "deterministic=True cannot cover the hedging method, whose cylinders run "
                "independently of each other. Use auto, dual or lshaped."
            )
        if self.solver != "highs":
            raise InputError(
                f"deterministic=True cannot cover the solver {self.solver!r}, whose work cannot "
                "be counted. Leave the solver out to use HiGHS."
            )
        for name in _UNREPEATABLE_SOLVER_OPTIONS:
            if name in (self.solver_options or {}):
                raise InputError(
                    f"deterministic=True cannot cover HiGHS's option {name!r}, which makes a "
                    "solve depend on timing. Leave it out."
                )

    def _check_method_takes_options(self) -> None:
        """Refuse an option that belongs to another method than the chosen one."""
        for name, option in OPTIONS.items():
            is_for_another_method = option.only_for_method not in (None, self.method)
            if is_for_another_method and getattr(self, name) is not None:
                raise InputError(
                    f"{name} applies only to the {option.only_for_method} method, "
                    f"not to {self.method}."
                )


#: The declaration of each option, by its name.
OPTIONS: dict[str, Option] = {field.name: field.metadata["option"] for field in fields(Options)}


def options_with_flags(command: str) -> dict[str, Option]:
    """Return the options that the given command takes as flags, by name."""
    return {
        name: option
        for name, option in OPTIONS.items()
        if option.flag is not None and command in option.commands
    }


def options_for_analysis(given: Mapping[str, Any]) -> Options:
    """Return the options of an analysis, such as a frontier, from keyword arguments.

    An analysis solves many times over scenarios that it loads once. The cylinders of the hedging
    method load their own, so that method is refused.
    """
    options = Options.of(given)
    if options.method == "hedging":
        raise InputError("The hedging method serves single solves only. Use auto, dual or lshaped.")
    if options.checkpoint is not None:
        raise InputError("A checkpoint serves single solves only, and not an analysis.")
    return options


def check_arguments(problem: Any, measure: Any) -> None:
    """Refuse a `problem` that is no `Problem`, and a `measure` that is no `Measure`."""
    from pyomo_meanrisk.problem.problem import Problem  # Imported late, since it loads NumPy.

    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a Problem, got {type(problem).__name__}. Make one with Problem.from_model, "
            "Problem.from_scenario_creator or Problem.from_smps."
        )
    if not isinstance(measure, Measure):
        raise InputError(f"Expected a measure such as Semideviation(weight=0.5), got {measure!r}.")
