"""What the declaration of an option consists of, and the checks of single values.

The options themselves are declared in `options`. A check takes an option's name and the user's
value. It returns the value to store, or raises an `InputError` that names the option.
"""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from pyomo_meanrisk._common import InputError, finite_number
from pyomo_meanrisk.measures import Limit, checked_limits

Check = Callable[[str, Any], Any]

#: The commands that search for a decision. Each is also a function of the library.
SEARCHING_COMMANDS = ("solve", "frontier", "stability", "compare", "confidence")
ALL_COMMANDS = (*SEARCHING_COMMANDS, "evaluate")


@dataclass(frozen=True)
class Flag:
    """How an option is given on the command line."""

    #: The flag, such as ``--gap``.
    name: str
    #: The type of the value. A flag of the type `bool` is a switch, and takes no value.
    value_type: type = str
    #: What stands for the value in ``--help``.
    metavar: str | None = None
    #: The only values that the flag takes, if they can be listed.
    choices: Sequence[str] | None = None
    #: Other spellings of the flag, which are mpi-sppy's.
    synonyms: tuple[str, ...] = ()
    #: Whether the flag may be given several times. Its values then make a list.
    is_repeatable: bool = False
    #: The section of ``--help`` that lists the flag: "measure", "solving" or "hedging".
    section: str = "solving"
    #: What ``--help`` says in addition to the option's own help.
    remark: str = ""


@dataclass(frozen=True)
class Option:
    """The declaration of one option, apart from its name and type."""

    default: Any
    #: One sentence. It opens the option's entry in the docstring of `solve` and in ``--help``.
    help: str
    #: The check of the option's value, or None if any value is let through.
    check: Check | None = None
    #: The option's flag, or None if only Python can give the option.
    flag: Flag | None = None
    #: The commands that take the option.
    commands: tuple[str, ...] = SEARCHING_COMMANDS
    #: The one method that takes the option, or None if every method does.
    only_for_method: str | None = None
    #: The name that Pyomo's own solvers have for the option, which the plugin accepts too.
    pyomo_name: str | None = None

    def as_field(self) -> Any:
        """Return a field for a dataclass, which has this default and carries this declaration."""
        return field(default=self.default, metadata={"option": self})


def optional(check: Check) -> Check:
    """Return a check that lets None through, and applies `check` to any other value."""

    def check_unless_none(name: str, value: Any) -> Any:
        return None if value is None else check(name, value)

    return check_unless_none


def one_of(choices: Sequence[str]) -> Check:
    """Return a check that accepts only the given `choices`."""

    def check_choice(name: str, value: Any) -> Any:
        if value not in choices:
            raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")
        return value

    return check_choice


def check_count(name: str, value: Any, least: int = 1) -> Any:
    """Return `value` if it is an integer of at least `least`, and refuse it otherwise."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number of {least} or more, got {value!r}.")
    return value


def check_gap(name: str, value: Any) -> float:
    """Return a relative gap as a float in [0, 1)."""
    gap = _nonnegative_number(name, value)
    if gap >= 1:
        raise InputError(f"{name} is a fraction below 1, such as 0.01 for 1%; got {gap:g}.")
    return gap


def check_absolute_gap(name: str, value: Any) -> float:
    """Return an absolute gap as a float that is not negative."""
    return _nonnegative_number(name, value)


def check_time_limit(name: str, value: Any) -> float | None:
    """Return a time limit in seconds, or None if it is infinite."""
    if value == math.inf:
        return None
    return _nonnegative_number(name, value)


def check_positive(name: str, value: Any) -> float:
    """Return a finite number above 0 as a float."""
    number = _nonnegative_number(name, value)
    if number == 0:
        raise InputError(f"{name} must be above 0.")
    return number


def check_solver(name: str, value: Any) -> str:
    """Return the name of a solver. Whether that solver exists shows when a run opens."""
    if not isinstance(value, str):
        raise InputError(f"{name} must be the name of a Pyomo solver, got {value!r}.")
    if value == "appsi_highs":  # This is what mpi-sppy's users call HiGHS.
        return "highs"
    return value


def check_path(name: str, value: Any) -> str:
    """Return the name of a file as a string."""
    path = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(path, str) or not path:
        raise InputError(f"{name} must be the name of a file, got {value!r}.")
    return path


def check_mapping(name: str, value: Any) -> Mapping[str, Any]:
    """Return `value` if it is a mapping, and refuse it otherwise."""
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a mapping, got {value!r}.")
    return value


def check_limits(_name: str, value: Any) -> tuple[Limit, ...]:
    """Return the user's limits as a tuple."""
    return checked_limits(value)


def _nonnegative_number(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if number < 0:
        raise InputError(f"{name} must not be negative, got {number:g}.")
    return number
