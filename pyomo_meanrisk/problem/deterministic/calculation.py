"""Record arithmetic on the columns of a table, and later carry it out for all rows at once.

A coefficient such as ``price * (1 + tax)`` is recorded once, as a few steps. Each step is then one
NumPy operation on the values of all scenarios. The record holds no Pyomo object, so it pickles, and
does not follow later changes to the model.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_meanrisk._common import Floats

#: The most intermediate numbers that are held at a time, which is 80 MB of them.
_BATCH_NUMBERS = 10_000_000


@dataclass(frozen=True)
class Varying:
    """A number that may differ between scenarios: a column of the table, or a step's result."""

    #: Its position among the table's columns, which the steps follow.
    position: int


#: A number that is known now, or one that depends on the scenario.
Number = float | Varying
#: A function of arrays, and its arguments.
_Step = tuple[Callable[..., Any], tuple[Number, ...]]


class Calculation:
    """The steps from a table with `width` columns to the numbers that depend on them."""

    def __init__(self, width: int) -> None:
        self._width = width
        #: The steps in order, each with its result. A step that recurs is recorded once.
        self._steps: dict[_Step, Varying] = {}

    def apply(self, function: Callable[..., Any], *arguments: Number) -> Number:
        """Return the result of a NumPy function. It is computed now if all arguments are known."""
        if not any(isinstance(argument, Varying) for argument in arguments):
            with np.errstate(all="ignore"):
                return float(function(*arguments))
        step = (function, arguments)
        if step not in self._steps:
            self._steps[step] = Varying(self._width + len(self._steps))
        return self._steps[step]

    def add(self, one: Number, other: Number) -> Number:
        """Return the sum of two numbers."""
        if isinstance(one, float) and isinstance(other, float):
            return one + other
        if one == 0:
            return other
        if other == 0:
            return one
        return self.apply(np.add, one, other)

    def multiply(self, one: Number, other: Number) -> Number:
        """Return the product of two numbers. With a factor of 0, it depends on nothing."""
        if one == 0 or other == 0:
            return 0.0
        if isinstance(one, float) and isinstance(other, float):
            return one * other
        if one == 1:
            return other
        if other == 1:
            return one
        return self.apply(np.multiply, one, other)

    def subtract(self, one: Number, other: Number) -> Number:
        """Return the difference of two numbers."""
        if isinstance(one, Varying) and one == other:
            return 0.0
        return self.add(one, self.multiply(-1.0, other))

    def columns_behind(self, numbers: Iterable[Varying]) -> set[int]:
        """Return the columns of the table on which any of the `numbers` depends."""
        needed = {number.position for number in numbers}
        for (_, arguments), result in reversed(self._steps.items()):
            if result.position in needed:
                needed.update(each.position for each in arguments if isinstance(each, Varying))
        return {position for position in needed if position < self._width}

    def evaluate(self, numbers: Sequence[Varying], table: Floats) -> Floats:
        """Return the `numbers` for each row of `table`. An undefined one is NaN."""
        results = np.empty((len(table), len(numbers)))
        batch_size = max(_BATCH_NUMBERS // (self._width + len(self._steps) + 1), 1)
        for start in range(0, len(table), batch_size):
            rows = slice(start, start + batch_size)
            values = self._all_values(table[rows])
            for k, number in enumerate(numbers):
                results[rows, k] = values[number.position]
        return results

    def _all_values(self, table: Floats) -> list[Floats]:
        """Return the table's columns, followed by the result of each step."""
        values = list(np.ascontiguousarray(table.T))
        with np.errstate(all="ignore"):
            for function, arguments in self._steps:
                arrays = [
                    values[each.position] if isinstance(each, Varying) else each
                    for each in arguments
                ]
                values.append(np.asarray(function(*arrays), dtype=float))
        return values
