"""Find the scenarios that a first stage strands, whatever their costs."""

from dataclasses import dataclass

import numpy as np

from ..._common import Floats
from ..recourse import Stranded, repair
from ..share import Share
from ..task import Task


@dataclass(frozen=True)
class Strand(Task[list[Stranded], list[Stranded]]):
    """Each scenario whose LP has no solution at `x`, with its cut."""

    x: Floats

    def run(self, share: Share) -> list[Stranded]:
        holding = share.holding
        repairs = share.workers.map(
            lambda j: repair(share.highs, holding.program(j), self.x), range(len(holding.p))
        )
        share.clock.check()
        return [Stranded(np.array([j]), *r) for j, r in enumerate(repairs, holding.start) if r]

    def join(self, parts: list[list[Stranded]]) -> list[Stranded]:
        return [stranded for part in parts for stranded in part]
