"""Decisions from the scenarios' proposals."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from ..._common import Floats
from ...subproblems import Request
from ..extensive import Form
from ..objective import Evaluation
from ..proposals import propose, spread
from ..search import Search
from .ascent import Ascent

#: Above this many nonzeros, the scenarios are not brought together.
_LARGEST = 2_000_000


class Heuristics:
    """Offers decisions to the search, and teaches the ascent their costs."""

    def __init__(self, search: Search) -> None:
        self._search, pool, outline = search, search.pool, search.pool.outline
        continuous = ~outline.integer & (outline.box.lower < outline.box.upper)
        #: Averages seldom hit the jumps that integer variables put into a continuous first stage.
        self._mixed = bool(continuous.any() and (pool.integer_recourse or outline.integer.any()))
        #: Whether heuristics on all scenarios at once are called for, and affordable.
        self.may_join = self._mixed and not pool.distributed and pool.nonzeros <= _LARGEST
        self._polished: Evaluation | None = None

    def try_decisions(self, ascent: Ascent) -> None:
        """Price the decisions that the ascent suggests now, and polish the best."""
        for decision in self._decisions(ascent):
            floors = ascent.dual.floors(ascent.center, decision)
            ascent.learn(self._search.evaluate(decision, floors))
        while self.may_join and (polished := self._polish()) is not None:
            ascent.learn(self._search.evaluate(polished))

    def _decisions(self, ascent: Ascent) -> Iterator[Floats]:
        outline, evaluator = self._search.pool.outline, self._search.evaluator
        x, weights = ascent.mixture()
        yield from propose(outline, x, weights)
        yield from propose(outline, *ascent.dual.proposals(ascent.center))
        if self._mixed and len(x):
            center, deviation = spread(x, weights)
            for side in (0.5, -0.5):
                yield outline.snap(center + side * deviation * ~outline.integer)
        # The optimum often sits on a jump that only a minority of the scenarios proposes.
        others = map(outline.snap, x[np.argsort(-weights, kind="stable")[:50]])
        yield from islice(filter(evaluator.is_new, others), 1)

    def _polish(self) -> Floats | None:
        """Fix a new incumbent's integer variables, and optimize the rest."""
        best = self._search.progress.best
        if best is None or best is self._polished or (z := self._form.point(best)) is None:
            return None
        self._polished = best
        values = self._search.pool.solve(
            self._form.program.with_integers_fixed(z), Request()
        ).values
        return None if values is None else values[: len(best.x)]

    @cached_property
    def _form(self) -> Form:
        return Form.of(self._search)
