"""Each scenario by itself, with a first stage of its own."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..._common import Floats
from ..share import Share
from ..solvers import Request
from ..task import Task


@dataclass(frozen=True)
class WaitAndSee(Task[Floats, Floats]):
    """Each scenario's optimum, where the first stage also costs `outside`."""

    outside: Floats

    def run(self, share: Share) -> Floats:
        def solve(j: int) -> float:
            program = share.holding.program(j).with_leading_cost(self.outside)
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
