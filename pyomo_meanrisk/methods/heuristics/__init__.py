"""Ways to a good decision, for every method and measure.

A heuristic is a function from a `Search` to its `Work`. It reads the incumbent and the latest
proposals from the search, and offers decisions to it.
"""

from collections.abc import Callable

from ..search import Search
from ..steps import Step, Work
from .agreement import agreement
from .consolidation import consolidation
from .neighbourhood import neighbourhood
from .opening import OPENING, open_search
from .polishing import polished, polishing
from .proposals import Proposals, Scales, propose, scales_of, spread
from .rounding import repaired, rounding
from .small_forms import fits_whole

HEURISTICS: list[Callable[[Search], Work]] = [
    rounding,
    consolidation,
    agreement,
    polishing,
    neighbourhood,
]
#: Seconds before any but the first starts. Many searches are over by then.
_GRACE = 0.3


def steps(search: Search) -> list[Step]:
    """A step for each heuristic. A pure LP needs none: there every pass gives a decision."""
    if search.pool.is_lp:
        return []
    # Among a few decisions a search soon finds the best, and a small form is no easier than all.
    heuristics = [rounding, polishing] if search.pool.outline.is_listable else HEURISTICS
    return [
        Step(heuristic.__name__, heuristic(search), not_before=_GRACE * bool(k))
        for k, heuristic in enumerate(heuristics)
    ]


__all__ = [
    "OPENING",
    "Proposals",
    "Scales",
    "fits_whole",
    "open_search",
    "polished",
    "propose",
    "repaired",
    "scales_of",
    "spread",
    "steps",
]
