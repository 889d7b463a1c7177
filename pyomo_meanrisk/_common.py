"""The errors, logger and array types that every room shares."""

import logging
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: This module is the first to load, and the scientific stack after it takes a second or two.
IMPORTED_AT = time.monotonic()

Floats = NDArray[np.float64]
Integers = NDArray[Any]  # Of either width: HiGHS and SciPy take both.
Flags = NDArray[np.bool_]

# Under Pyomo's logger, so that its handlers and filters apply.
logger = logging.getLogger("pyomo.meanrisk")


class InputError(ValueError):
    """A model, file or option cannot be used. The message names the cause."""


class ScenarioError(RuntimeError):
    """Code raised an exception while a scenario was built or solved. It is the ``__cause__``."""


def finite_number(what: str, value: Any) -> float:
    """Return `value` as a float, or refuse it under the name `what`."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number, got {value!r}.") from None
    if not np.isfinite(number):
        raise InputError(
            f"{what} must be a finite number, got {'NaN' if np.isnan(number) else number}."
        )
    return number


def some_of(names: Any, most: int = 3) -> str:
    """The first few of `names`, for a message."""
    names = list(names)
    shown = ", ".join(repr(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
