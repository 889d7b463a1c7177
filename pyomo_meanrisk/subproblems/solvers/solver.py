"""What the rest of the package asks of a MILP solver."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._common import Floats
from ...problem import Program

#: How deep to branch on whole variables that a solver leaves just short of whole.
_MOST_SPLITS = 8


class Solution(NamedTuple):
    """What a solver call proved and found. A call that failed has the defaults."""

    #: Proven: −inf if nothing is, and +inf for an infeasible program.
    bound: float = -math.inf
    values: Floats | None = None
    unbounded: bool = False
    nodes: int = 0

    @property
    def infeasible(self) -> bool:
        """Whether the program is proven to have no solution."""
        return self.bound == math.inf

    @property
    def complete(self) -> bool:
        """Whether the call has answered both halves of the question."""
        return (
            self.unbounded
            or self.infeasible
            or (self.values is not None and self.bound > -math.inf)
        )


INFEASIBLE = Solution(math.inf)


@dataclass
class Monitor:
    """A line to one long solve. A solver without callbacks leaves it unused."""

    on_bound: Callable[[float, int], None]
    on_solution: Callable[[Floats], None]
    #: A better solution from elsewhere, if there is a new one.
    next_start: Callable[[], Floats | None]
    #: Called often. It may hold the solve up, and returns for how many seconds it did.
    rest: Callable[[], float]
    #: The solver puts here what ends this one call.
    stoppers: list[Callable[[], None]] = field(default_factory=list)

    def cancel(self) -> None:
        """Ask the solve to end."""
        for stop in self.stoppers:
            stop()


@dataclass(frozen=True)
class Request:
    """How a program is to be solved."""

    gap: float = 0.0
    absolute_gap: float = 0.0
    #: Names a program that comes back with other costs and bounds, for solvers that keep it.
    key: Hashable = None
    #: Where to give up with the bound and solution so far. Only HiGHS heeds it.
    node_limit: int | None = None
    #: Given for the one big program, which gets the solver's default settings.
    monitor: Monitor | None = None
    #: Set on a second attempt, which should differ from the first.
    cautious: bool = False
    #: Where to give up, if the clock allows that long.
    seconds: float = math.inf
    #: A feasible point, for HiGHS to prune with.
    start: Floats | None = None

    def for_a_part(self) -> "Request":
        """The same for a part of the program, whose bounds say nothing of the whole."""
        monitor = self.monitor and replace(self.monitor, on_bound=lambda _bound, _nodes: None)
        return replace(self, key=None, monitor=monitor, start=None)


class Solver(ABC):
    """Solves programs within the clock's time."""

    #: Whether calls may run side by side on threads.
    threaded: bool

    @abstractmethod
    def attempt(self, program: Program, request: Request) -> Solution:
        """Make one call. It may report `unbounded` for "unbounded or infeasible"."""

    @abstractmethod
    def cancel(self) -> None:
        """Ask the scenario solves that are running to end."""

    @abstractmethod
    def close(self) -> None:
        """Release what the solver holds."""

    def solve(self, program: Program, request: Request) -> Solution:
        """Solve `program`. Any values are whole where they must be, and meet its rows."""
        return self._solve(program, request, _MOST_SPLITS)

    def _solve(self, program: Program, request: Request, splits: int) -> Solution:
        solution = self._answer(program, request)
        if (z := solution.values) is None or solution.unbounded:
            return solution
        whole = program.rounded(z)
        broken = program.broken_rows(whole)
        if not len(broken) and _closes(program, whole, z, request):
            return solution._replace(values=whole)
        # Behind a big coefficient, a binary of 1e-7 lets a real flow through for free.
        mended = self._answer(program.with_integers_fixed(z), Request()).values
        mended = whole if mended is None else program.rounded(mended)
        solution = solution._replace(values=None if len(program.broken_rows(mended)) else mended)
        leaning = abs(program.matrix[broken]).sum(axis=0) * np.abs(whole - z) * program.integer
        settled = solution.values is not None and _closes(program, mended, z, request)
        if settled or not splits or not leaning.any():
            return solution
        column = int(np.argmax(leaning))
        parts = [
            self._solve(part, request.for_a_part(), splits - 1)
            for part in _split(program, column, whole[column])
        ]
        found = [part.values for part in (solution, *parts) if part.values is not None]
        return solution._replace(
            bound=max(solution.bound, min(part.bound for part in parts)),
            values=min(found, key=lambda values: program.cost @ values, default=None),
        )

    def _answer(self, program: Program, request: Request) -> Solution:
        """One call, and a second if the first has no full answer."""
        if (program.lower > program.upper).any():
            return INFEASIBLE
        began, solution = time.monotonic(), self.attempt(program, request)
        left = request.seconds - (time.monotonic() - began)
        if not solution.complete and request.monitor is None and left > 0:
            again = self.attempt(
                program, replace(request, key=None, node_limit=None, cautious=True, seconds=left)
            )
            found = solution.values if again.values is None else again.values
            solution = again._replace(bound=max(solution.bound, again.bound), values=found)
        return self._confirm_unbounded(program) if solution.unbounded else solution

    def _confirm_unbounded(self, program: Program) -> Solution:
        """With rational data, a feasible program whose relaxation is unbounded is unbounded."""
        point = self.attempt(program.without_objective(), Request(cautious=True))
        if point.infeasible or point.unbounded:
            return INFEASIBLE
        return Solution(values=point.values, unbounded=point.values is not None)


def _closes(program: Program, checked: Floats, z: Floats, request: Request) -> bool:
    """Whether the `checked` point is as good as the solver's own, `z`."""
    cost = program.cost @ z
    return bool(program.cost @ checked - cost <= 1e-7 + max(request.gap / 10, 1e-9) * abs(cost))


def _split(program: Program, column: int, value: float) -> Iterator[Program]:
    """The programs in which a whole variable is at `value`, below it, and above it."""
    lowest, highest = program.lower[column], program.upper[column]
    for limits in ((value, value), (lowest, value - 1), (value + 1, highest)):
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[column], upper[column] = limits
        yield replace(program, lower=lower, upper=upper)
