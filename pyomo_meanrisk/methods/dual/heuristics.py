"""Decisions from the scenarios' proposals, priced with the help of the ascent's bounds."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..._common import Floats
from ..heuristics import Proposals, polished, propose, spread
from ..search import Search
from .ascent import Ascent


def has_jumps(search: Search) -> bool:
    """Whether whole variables make the objective jump along a continuous first-stage variable."""
    outline = search.pool.outline
    return outline.has_continuous and (search.pool.integer_recourse or bool(outline.integer.any()))


def try_decisions(search: Search, ascent: Ascent) -> None:
    """Price the decisions that the ascent suggests, polish the best, and teach it their costs."""
    for decision in _decisions(search, ascent):
        ascent.learn(search.evaluate(decision, ascent.dual.floors(ascent.center, decision)))
    while has_jumps(search) and (best := search.progress.best):
        if (x := polished(search, best)) is None:
            break
        ascent.learn(search.evaluate(x))


def _decisions(search: Search, ascent: Ascent) -> Iterator[Floats]:
    outline, (x, weights) = search.pool.outline, ascent.mixture()
    if len(x):
        search.memory.proposals = Proposals(x, weights)
    yield from propose(outline, x, weights)
    yield from propose(outline, *ascent.dual.proposals(ascent.center))
    if has_jumps(search) and len(x):
        center, deviation = spread(x, weights)
        for side in (0.5, -0.5):
            yield outline.snap(center + side * deviation * ~outline.integer)
    # The optimum often sits on a jump that only a minority of the scenarios proposes.
    others = map(outline.snap, x[np.argsort(-weights, kind="stable")[:50]])
    yield from islice(filter(search.evaluator.is_new, others), 1)
