"""Where to solve the scenario LPs, so that their cuts are worth the pass."""

import math
from typing import NamedTuple

import numpy as np

from ..._common import Floats
from ..search import Search
from ..tree import Node
from .cuts import Cuts
from .master import Undecided

#: The root is cut until its relaxation is solved to this relative gap, or for this many passes.
_ROOT_GAP = 1e-3
_ROOT_PASSES = 300


class Point(NamedTuple):
    """A point and the value of the LP relaxation there."""

    x: Floats
    value: float


class Separator:
    """Adds cuts, and remembers the best points that it has cut at."""

    def __init__(self, search: Search, cuts: Cuts) -> None:
        self._search, self._cuts, self._outline = search, cuts, search.pool.outline
        self._best: Point | None = None
        self.best_decision: Point | None = None
        self._passes = 0
        #: How much of a node's gap a pass at its fractional point has lately closed.
        self._payoff, self._skipped = 1.0, 0

    def cut_decision(self, x: Floats) -> None:
        """Cut off the master's estimate at a decision, or confirm it."""
        if self._outline.integer.any():
            self._cut(x)
        else:
            self._cut_steadily(x)

    def cut_fractional(self, x: Floats, node: Node) -> bool:
        """Cut at a fractional point if that is likely to pay, and say whether to solve again."""
        if self._cuts.visited(x):
            return False
        if self._best is None or not len(self._cuts):
            self._cut(x)
            return True
        progress, before = self._search.progress, self._model(x)
        if node.depth == 0:
            enough = max(_ROOT_GAP * abs(self._best.value), progress.tolerance)
            if self._best.value - before <= enough or self._passes >= _ROOT_PASSES:
                return False
            self._cut_steadily(x)
            return True
        if self._payoff < 0.1 and self._skipped < 20:
            self._skipped += 1
            return False
        known = min(
            progress.incumbent, self.best_decision.value if self.best_decision else math.inf
        )
        missing = max(min(known - before, abs(before)), progress.tolerance)
        closed = float(np.clip((self._cut(x) - before) / missing, 0, 1))
        self._payoff, self._skipped = 0.8 * self._payoff + 0.2 * closed, 0
        return closed > 0.2

    def _cut_steadily(self, x: Floats) -> None:
        """The master's points jump about: cut half way to the best point, and at `x` if need be."""
        if self._best is not None:
            before, best = self._model(x), self._best
            between = (x + best.x) / 2
            self._cut(between if self._outline.integer.any() else self._outline.snap(between))
            if self._model(x) > before + max(
                0.1 * (best.value - before), self._search.progress.tolerance
            ):
                return
        self._cut(x)

    def _cut(self, x: Floats) -> float:
        """Add every scenario's cut at `x`, and return the relaxation's value there."""
        search = self._search
        relaxed = search.evaluator.relax(x)
        self._cuts.add(x, relaxed)
        self._passes += 1
        point = Point(x, search.objective.value(x, relaxed.values))
        is_decision = np.array_equal(x, self._outline.snap(x))
        without_cut = np.isneginf(relaxed.values).any() and point.value < math.inf
        if math.isfinite(point.value) and not without_cut:
            self._best = _better(self._best, point)
            self.best_decision = (
                _better(self.best_decision, point) if is_decision else self.best_decision
            )
        if is_decision and (without_cut or not search.pool.integer_recourse):
            search.evaluate(x)
        if without_cut and not len(self._cuts):
            search.pool.clock.check()
            raise Undecided
        return point.value

    def _model(self, x: Floats) -> float:
        return self._search.objective.value(x, self._cuts.highest(x)[0])


def _better(known: Point | None, new: Point) -> Point:
    return new if known is None or new.value < known.value else known
