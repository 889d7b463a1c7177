"""What every package shares: the errors, the logger, array types, and helpers for messages.

Messages quote names from the user's files and models, which may hold control characters. Errors and
log records therefore pass through `printable`.
"""

import difflib
import logging
import math
import re
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

#: When the package's import began, from which the command counts its time limit. This module is
#: the first to load, and the scientific stack after it takes a second or two.
IMPORTED_AT = time.monotonic()

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    Floats = NDArray[np.float64]
    Integers = NDArray[Any]  # Of either width: HiGHS and SciPy take both.
    Flags = NDArray[np.bool_]
else:
    # Pyomo's stand-in loads NumPy on first use. `measures` and `blocks` take it from here, so that
    # a model with a block starts as quickly as Pyomo does.
    from pyomo.common.dependencies import numpy as np

    Floats = Integers = Flags = Any

#: The values of the option ``method``.
METHODS = ("auto", "extensive", "dual", "lshaped", "nested", "hedging")
#: The values of the option ``bound``: the Lagrangian bounds, the strongest first.
BOUNDS = ("risk-adjusted", "wait-and-see", "expectation")
#: The most scenarios of a problem. Their names and costs alone take about 400 bytes each.
MAX_SCENARIOS = 5_000_000

# The C0 and C1 controls but the line feed, Unicode's line separators and changes of writing
# direction, and the surrogates that stand for undecodable bytes.
_CONTROL_CHARACTER = re.compile(
    r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
)

# The logger is a child of Pyomo's, so that its handlers and filters apply.
logger = logging.getLogger("pyomo.meanrisk")


def _make_printable(record: logging.LogRecord) -> bool:
    """Spell out the control characters in a log message, which may quote a name."""
    message = record.getMessage()
    if printable(message) != message:
        record.msg = printable(message)
        record.args = ()
    return True


logger.addFilter(_make_printable)


class InputError(ValueError):
    """A model, file or option cannot be used. The message names the cause.

    Examples
    --------
    >>> import pyomo_meanrisk as mr
    >>> try:
    ...     mr.Semideviation(weight=1.5)
    ... except mr.InputError as error:
    ...     print(str(error).partition(". ")[0])
    Semideviation weight must be between 0 and 1, got 1.5
    """

    def __str__(self) -> str:
        return printable(super().__str__())


class ScenarioError(RuntimeError):
    """Code raised an exception while a scenario was built or solved.

    That exception is this error's ``__cause__``.

    Examples
    --------
    >>> import pyomo_meanrisk as mr
    >>> def creator(name):
    ...     raise KeyError("demand")
    >>> try:
    ...     mr.solve(mr.Problem.from_scenario_creator(creator, ["dry"]), mr.Expectation())
    ... except mr.ScenarioError as error:
    ...     print(repr(error.__cause__))
    KeyError('demand')
    """

    def __str__(self) -> str:
        return printable(super().__str__())


def finite_number(what: str, value: Any) -> float:
    """Return `value` as a finite float, or raise an `InputError` that calls it `what`."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number, got {value!r}.") from None
    if not math.isfinite(number):
        shown = "NaN" if math.isnan(number) else number
        raise InputError(f"{what} must be a finite number, got {shown}.")
    return number


def some_of(names: Any, most: int = 3) -> str:
    """Quote the first few of `names` for a message, and count the rest.

    >>> some_of(["dry", "usual", "wet"], most=2)
    "'dry', 'usual' and 1 more"
    """
    names = list(names)
    shown = ", ".join(repr(name) for name in names[:most])
    if len(names) <= most:
        return shown
    return f"{shown} and {len(names) - most} more"


def nearest(name: Any, valid_names: Iterable[Any]) -> str:
    """Return a sentence with the valid name that is most like `name`, to follow an error message.

    >>> nearest("Demnd", ["price", "demand"])
    " The nearest name is 'demand'."
    """
    by_folded_name = {str(valid).casefold(): valid for valid in valid_names}
    matches = difflib.get_close_matches(str(name).casefold(), by_folded_name, n=1, cutoff=0)
    if not matches:
        return ""
    return f" The nearest name is {by_folded_name[matches[0]]!r}."


def printable(text: str) -> str:
    """Return `text` with its control characters spelled out, so that a terminal does not obey them.

    An escape character becomes the four characters ``\\x1b``, as in Python's `repr`. Line breaks
    stay, so that a whole report may be passed. Letters and spaces of every script stay too.
    """
    return _CONTROL_CHARACTER.sub(lambda match: repr(match.group()).strip("'"), text)


def run_to_end(pieces: Iterable[object]) -> None:
    """Run a generator that yields between pieces of work to its end. It must never ask to wait."""
    for _ in pieces:
        pass
