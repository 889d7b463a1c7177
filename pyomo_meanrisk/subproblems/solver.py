"""What the rest of the package asks of a MILP solver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._common import Floats
from ..problem import Program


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
    #: Asks for the tightest tolerance on whole numbers.
    precise: bool = False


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
        """Solve `program`, with a second attempt if the first has no full answer."""
        if (program.lower > program.upper).any():
            return INFEASIBLE
        solution = self.attempt(program, request)
        if not solution.complete and request.monitor is None:
            again = self.attempt(program, Request(request.gap, request.absolute_gap, cautious=True))
            found = solution.values if again.values is None else again.values
            solution = again._replace(bound=max(solution.bound, again.bound), values=found)
        if solution.unbounded:
            return self._confirm_unbounded(program)
        return solution

    def solve_for_point(self, program: Program, request: Request) -> Solution:
        """`solve`, with values that are whole where they must be, and feasible as such."""
        solution = self.solve(program, request)
        if solution.values is not None and _leans_on_tolerance(program, solution.values):
            precise = self.attempt(program, replace(request, precise=True))
            solution = precise if precise.complete else solution
        if solution.values is None:
            return solution
        return solution._replace(values=self.mended(program, solution.values))

    def mended(self, program: Program, z: Floats) -> Floats | None:
        """`z` rounded, with its continuous part solved again if that no longer fits."""
        if not _leans_on_tolerance(program, z):
            return program.rounded(z)
        again = self.solve(program.with_integers_fixed(z), Request()).values
        return None if again is None else program.rounded(again)

    def _confirm_unbounded(self, program: Program) -> Solution:
        """With rational data, a feasible program whose relaxation is unbounded is unbounded."""
        point = self.attempt(program.without_objective(), Request(cautious=True))
        if point.infeasible or point.unbounded:
            return INFEASIBLE
        return Solution(values=point.values, unbounded=point.values is not None)


def _leans_on_tolerance(program: Program, z: Floats) -> bool:
    """Behind a big coefficient, a binary of 1e-7 lets a real flow through for free."""
    whole = program.rounded(z)
    return bool(np.abs(whole - z).max(initial=0) > 1e-13) and not program.admits(whole)
