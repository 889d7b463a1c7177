"""Better incumbents for a first stage with continuous variables, which averaging seldom hits."""

from collections.abc import Iterator
from functools import cached_property

from ...subproblems import Request
from ..extensive import Form
from ..progress import Evaluation
from ..search import Search

#: Above this many nonzeros, the scenarios are not brought together.
_LARGEST = 2_000_000


def may_join(search: Search) -> bool:
    """Whether heuristics on all scenarios at once are called for, and affordable."""
    pool, outline = search.pool, search.pool.outline
    continuous = ~outline.integer & (outline.box.lower < outline.box.upper)
    mixed = continuous.any() and (pool.integer_recourse or outline.integer.any())
    return bool(mixed) and not pool.distributed and pool.nonzeros <= _LARGEST


class Polisher:
    """Fixes the integer variables of good solutions, and optimizes the rest."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._done: Evaluation | None = None

    def improve(self) -> Iterator[Evaluation]:
        """Polish the incumbent for as long as that gives a new one."""
        search = self._search
        while may_join(search) and (best := search.progress.best) and best is not self._done:
            self._done = best
            if (z := self._form.point(best)) is None:
                return
            values = search.pool.solve(self._form.with_integers_fixed(z), Request()).values
            if values is not None:
                yield search.evaluate(values[: len(best.x)])

    @cached_property
    def _form(self) -> Form:
        return Form(self._search, self._search.pool.gather()())
