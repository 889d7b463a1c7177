"""Each scenario's LP with a first stage of its own."""

import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._common import Flags, Floats
from ...problem import Box
from ..share import Share
from ..solvers import Lp
from ..task import Span, Task


class Proposed(NamedTuple):
    """A row for each chosen scenario."""

    #: Proven: +inf if the LP is infeasible, and −inf if it has no optimum.
    values: Floats
    #: NaN without an optimum.
    x: Floats
    reduced_costs: Floats


@dataclass(frozen=True)
class Propose(Task[Proposed, Proposed]):
    """Solve the `chosen` scenarios' LPs over `box`."""

    box: Box
    chosen: Flags
    #: What is added to the first-stage costs: a row for each chosen scenario.
    surcharges: Floats | None = None

    def for_rank(self, span: Span) -> "Propose":
        before = np.count_nonzero(self.chosen[: span.scenarios.start])
        surcharges = None if self.surcharges is None else self.surcharges[before:]
        return Propose(self.box, self.chosen[span.scenarios], surcharges)

    def run(self, share: Share) -> Proposed:
        js, first, bases = np.flatnonzero(self.chosen), share.holding.first, share.kept(_bases)
        answers = Proposed(np.zeros(len(js)), *np.full((2, len(js), first), np.nan))

        def solve(k: int) -> None:
            program = share.holding.program(j := int(js[k])).within(*self.box)
            if self.surcharges is not None:
                program = program.with_leading_cost(self.surcharges[k])
            lp, neighbour = Lp(share.highs, program), (threading.get_ident(), program.matrix.shape)
            if (basis := bases.get(j, bases.get(neighbour))) is not None:
                lp.start_from(basis)
            answers.values[k], z, *_ = lp.solve()
            if z is not None:
                answers.x[k], answers.reduced_costs[k] = z[:first], lp.reduced_costs()[:first]
                bases[j] = bases[neighbour] = lp.basis()

        share.workers.map(solve, range(len(js)))
        share.clock.check()
        return answers

    def join(self, parts: list[Proposed]) -> Proposed:
        return Proposed(*map(np.concatenate, zip(*parts, strict=True)))


def _bases(_share: Share) -> dict[Any, Any]:
    """Each scenario's last basis, and each thread's."""
    return {}
