"""Each scenario by itself, with a first stage of its own."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..._common import Floats
from ...measures import Formula
from ...problem import INTEGRALITY, Box, Joined
from ..share import Share
from ..solvers import Request
from ..task import Task


@dataclass(frozen=True)
class WaitAndSee(Task[Floats, Floats]):
    """Each scenario's optimum of a `separable` formula of its cost, and of x at `outside`."""

    separable: Formula
    outside: Floats

    def run(self, share: Share) -> Floats:
        holding = share.holding

        def solve(j: int) -> float:
            alone = Joined.of(holding.select(np.array([j])), holding.outline.box)
            program = alone.under(self.separable, np.ones(1)).with_leading_cost(self.outside)
            with share.naming(j):
                return share.solver.solve(program, Request()).bound

        return np.array(share.map(solve, range(len(share.holding.p))))

    def join(self, parts: list[Floats]) -> Floats:
        return np.concatenate(parts)


@dataclass(frozen=True)
class Faulty(Task[list[int], list[int]]):
    """The distinct scenarios that have the `fault` by themselves."""

    fault: Literal["infeasible", "unbounded"]

    def run(self, share: Share) -> list[int]:
        holding, solver = share.holding, share.solver

        def verdict(j: int) -> bool:
            program = holding.own_program(j)
            with share.naming(j):
                if self.fault == "unbounded":
                    # The relaxation is enough to name a scenario, and far quicker.
                    return solver.solve(program.relaxed(), Request()).unbounded
                return solver.solve(program.without_objective(), Request()).infeasible

        return (holding.start + np.flatnonzero(share.map(verdict, range(len(holding.p))))).tolist()

    def join(self, parts: list[list[int]]) -> list[int]:
        return [j for part in parts for j in part]


@dataclass(frozen=True)
class Bounding(Task[list[int], list[int]]):
    """Some of the user's scenarios whose own bounds on the first stage `x` is outside of."""

    x: Floats

    def run(self, share: Share) -> list[int]:
        found, first = [], len(self.x)
        for family in (scaled.family for scaled in share.holding.families):
            ks = np.arange(len(family))
            box = Box(*(family.table(side, ks)[:, :first] for side in ("lower", "upper")))
            miss = np.maximum(box.lower - self.x, self.x - box.upper).max(axis=1, initial=0)
            found += [int(family.members[miss.argmax()])] * bool(miss.max() > INTEGRALITY)
        return found

    def join(self, parts: list[list[int]]) -> list[int]:
        return [j for part in parts for j in part]
