"""Check the scenarios that a user lists: at least one, not too many, and each with its own name."""

from collections.abc import Iterable, Sized
from itertools import islice
from typing import Any

from pyomo_meanrisk._common import MAX_SCENARIOS, InputError, some_of
from pyomo_meanrisk.problem.matrix.labels import repeated


def listed_scenarios(scenarios: Iterable[Any]) -> list[Any]:
    """Return the scenarios as a list. An endless iterator is read only up to the limit."""
    too_many = InputError(
        f"There are more scenario names than the limit of {MAX_SCENARIOS:,}. "
        "Solve a sample of them, and check its decision with confidence."
    )
    try:
        if isinstance(scenarios, Sized) and len(scenarios) > MAX_SCENARIOS:
            raise too_many
    except OverflowError:  # A range can be longer than `len` can say.
        raise too_many from None
    listed = list(islice(scenarios, MAX_SCENARIOS + 1))
    if len(listed) > MAX_SCENARIOS:
        raise too_many
    return listed


def scenario_names(keys: Iterable[Any]) -> list[str]:
    """Return the scenarios' keys as text, and refuse none at all or two that print alike."""
    names = [str(key) for key in keys]
    if not names:
        raise InputError("There are no scenario names: a problem needs at least one scenario.")
    twice = repeated(names)
    if twice:
        raise InputError(f"The scenario name {some_of(twice)} is listed more than once.")
    return names
