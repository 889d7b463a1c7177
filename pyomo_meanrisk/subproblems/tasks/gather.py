"""Bring scenarios to the leading rank."""

from dataclasses import dataclass

import numpy as np

from ..._common import Flags
from ...problem import Family, Program, average
from ..share import Share
from ..task import Span, Task


@dataclass(frozen=True)
class Gather(Task[list[Family], list[Family]]):
    """The `chosen` scenarios, in order and as families."""

    chosen: Flags

    def for_rank(self, span: Span) -> "Gather":
        return Gather(self.chosen[span.scenarios])

    def run(self, share: Share) -> list[Family]:
        return share.holding.select(np.flatnonzero(self.chosen))

    def join(self, parts: list[list[Family]]) -> list[Family]:
        return [family for part in parts for family in part]


class Average(Task[list[tuple[Program, float]], Program]):
    """The mean of the likeliest scenarios that have one shape."""

    def run(self, share: Share) -> list[tuple[Program, float]]:
        holding = share.holding
        shares = np.split(holding.p, holding.starts[1:-1])
        return [
            (scaled.family.mean(p), float(p.sum()))
            for scaled, p in zip(holding.families, shares, strict=False)
            if p.any()
        ]

    def join(self, parts: list[list[tuple[Program, float]]]) -> Program:
        means = [mean for part in parts for mean in part]
        likeliest = max(means, key=lambda mean: mean[1])[0]
        return average([mean for mean in means if mean[0].has_the_shape_of(likeliest)])
