"""What all scenarios have in common, found without holding them all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._common import Flags, Floats, InputError, some_of
from ..measures import normalize
from .program import Program, Scenario

INTEGRALITY = 1e-6


class Box(NamedTuple):
    """Bounds on the first stage."""

    lower: Floats
    upper: Floats

    @property
    def empty(self) -> bool:
        """Whether some variable's bounds cross."""
        return bool(np.any(self.lower > self.upper))

    def holds(self, x: Floats) -> Flags:
        """Whether the decision `x`, or each row of it, lies inside."""
        return np.all((x >= self.lower - 1e-9) & (x <= self.upper + 1e-9), axis=-1)

    def split(self, column: int, below: float, above: float) -> tuple["Box", "Box"]:
        """The part with x[column] ≤ `below`, and the part with x[column] ≥ `above`."""
        upper, lower = self.upper.copy(), self.lower.copy()
        upper[column], lower[column] = below, above
        return Box(self.lower, upper), Box(lower, self.upper)


@dataclass(frozen=True, eq=False)
class Outline:
    """The first stage that some scenarios share, and their stated probabilities."""

    scenarios: Sequence[str]
    stated: Sequence[float | None]
    first_stage: tuple[str, ...]
    sign: int
    box: Box
    integer: Flags

    @classmethod
    def of(cls, name: str, scenario: Scenario) -> "Outline":
        """The outline of one scenario."""
        program, count = scenario.program, len(scenario.first_stage)
        box = Box(program.lower[:count], program.upper[:count])
        integer = program.integer[:count]
        return cls(
            [name], [scenario.probability], scenario.first_stage, scenario.sign, box, integer
        )

    @classmethod
    def join(cls, parts: Sequence["Outline"]) -> "Outline":
        """The outline of all `parts`: a decision has to suit every one of them."""
        first = parts[0]
        for part in parts:
            pair = f"Scenarios {first.scenarios[0]!r} and {part.scenarios[0]!r}"
            if part.sign != first.sign:
                raise InputError(f"{pair} differ in sense: one minimizes and one maximizes.")
            if part.first_stage != first.first_stage:
                odd = sorted(set(part.first_stage) ^ set(first.first_stage))
                how = f"only one has {some_of(odd)}" if odd else "they list them in another order"
                raise InputError(f"{pair} differ in their first-stage variables: {how}.")
        integer = np.any([part.integer for part in parts], axis=0)
        lower = np.max([part.box.lower for part in parts], axis=0)
        upper = np.min([part.box.upper for part in parts], axis=0)
        box = Box(
            np.where(integer, np.ceil(lower - INTEGRALITY), lower) + 0.0,
            np.where(integer, np.floor(upper + INTEGRALITY), upper),
        )
        names = [name for part in parts for name in part.scenarios]
        stated = [p for part in parts for p in part.stated]
        return cls(names, stated, first.first_stage, first.sign, box, integer)

    def probabilities(self) -> Floats:
        """The checked probabilities, for the outline of a whole problem."""
        share = 1 / len(self.stated)
        return normalize([share if p is None else p for p in self.stated], self.scenarios)

    def impose(self, program: Program) -> Program:
        """A scenario's program over the common first stage, sharing every array that it can."""
        first = len(self.integer)
        if program.integer[:first].tobytes() != self.integer.tobytes():
            program = replace(
                program, integer=np.concatenate([self.integer, program.integer[first:]])
            )
        own = program.lower[:first].tobytes(), program.upper[:first].tobytes()
        same = own == (self.box.lower.tobytes(), self.box.upper.tobytes())
        return program if same else program.within(*self.box)

    def snap(self, x: Floats) -> Floats:
        """The nearest point that has whole numbers where it must, and lies in the box."""
        tidy = np.round(x, 8)  # 80.00000000000009 is a solver's way to say 80.
        x = np.where(np.abs(tidy - x) <= 1e-13 * (1 + np.abs(x)), tidy, x)
        # Adding zero turns −0.0 into 0.0, so that equal decisions have equal bytes.
        return np.clip(np.where(self.integer, np.round(x), x), *self.box) + 0.0
