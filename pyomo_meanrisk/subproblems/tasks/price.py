"""Scenario costs at a fixed decision."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._common import Flags, Floats
from ...problem import Program
from ..share import Share
from ..solvers import Request, Solver
from ..task import Span, Task


class Priced(NamedTuple):
    """Costs that are known to lie between two values."""

    lower: Floats
    #: The cost of a feasible recourse: +inf if none was found, and −inf if it is unbounded.
    upper: Floats
    #: The second-stage values, if they were asked for.
    recourse: list[Floats | None]


@dataclass(frozen=True)
class Price(Task[Priced, Priced]):
    """Solve the `chosen` scenarios with the first stage at `x`: exactly, without a node limit."""

    x: Floats
    chosen: Flags
    node_limit: int | None = None
    with_recourse: bool = False

    def for_rank(self, span: Span) -> "Price":
        return replace(self, chosen=self.chosen[span.scenarios])

    def run(self, share: Share) -> Priced:
        def solve(j: int) -> tuple[float, float, Floats | None]:
            with share.naming(j):
                request = Request(key=("price", j), node_limit=self.node_limit)
                lower, upper, y = price_one(share.solver, share.holding.program(j), self.x, request)
                return lower, upper, y if self.with_recourse else None

        answers = share.map(solve, np.flatnonzero(self.chosen).tolist())
        lower, upper = (np.array([answer[k] for answer in answers]) for k in (0, 1))
        return Priced(lower, upper, [answer[2] for answer in answers])

    def join(self, parts: list[Priced]) -> Priced:
        lower, upper, recourse = zip(*parts, strict=True)
        return Priced(
            np.concatenate(lower), np.concatenate(upper), [y for part in recourse for y in part]
        )


def price_one(
    solver: Solver, program: Program, x: Floats, request: Request
) -> tuple[float, float, Floats | None]:
    """One entry of each field of `Priced`."""
    solution = solver.solve(program.within(x, x), request)
    if (z := solution.values) is None or solution.unbounded:
        return solution.bound, -np.inf if solution.unbounded else np.inf, None
    cost = float(program.cost @ z + program.offset)
    return min(solution.bound, cost), cost, z[len(x) :]
