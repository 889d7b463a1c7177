"""The default: the decomposition that suits the structure, and the extensive form beside it."""

import math
from dataclasses import replace

from . import dual, extensive, lshaped
from .search import Search
from .steps import Step

#: The extensive form waits for this share of the time that its root LP is likely to take. If it
#: is the best way, little is lost; and where a decomposition is quick, it is never built.
_HEAD_START = 0.25


def steps(search: Search) -> list[Step]:
    """The steps that prove."""
    if (count := len(search.pool.p)) == 1:
        return extensive.steps(search)
    decomposition = dual.steps if lshaped.obstacle(search.pool) else lshaped.steps
    # The simplex method's time grows faster than the number of scenarios.
    delay = _HEAD_START * search.memory.lp_seconds * count**1.5
    return [
        *decomposition(search),
        *(replace(s, not_before=delay) for s in extensive.steps(search)),
    ]


def explain(search: Search) -> None:
    """Name the method that gave the bound, and say what else ran."""
    progress, planned = search.progress, [step.name for step in steps(search)]
    ran = [name for name in planned if progress.effort[name].seconds] or planned[:1]
    search.method = max(ran, key=lambda name: progress.bounds.get(name, -math.inf))
    note = f"auto ran {' and '.join(ran)} side by side; {search.method} gave the better bound."
    search.notes.insert(0, note if ran[1:] else f"auto chose {ran[0]}, and ran no other method.")
