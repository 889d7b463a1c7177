"""Rounding: a first incumbent from the scenarios' proposals.

A *proposal* is the first stage that a single scenario would choose, and may be fractional. Three
decisions are made from the proposals, and each is repaired if it is infeasible:

1. The covering decision, which goes as far as any proposal does in the direction that fewer rows
   oppose. It comes first, since it is the likeliest to be feasible.
2. The most frequent proposal.
3. The rounded average of the proposals.

The last two are the heuristics of Märkert and Schultz (2004). They take the proposals from the
Lagrangian dual, while the first ones here come from the scenarios' LP relaxations.
"""

from pyomo_meanrisk.scheduling.steps import Work
from pyomo_meanrisk.search.proposals import propose
from pyomo_meanrisk.search.search import Search

from .covering import covering
from .repair import repair_and_offer


def rounding(search: Search) -> Work:
    """Round the first proposals, and any later ones for as long as there is no incumbent."""
    while True:
        proposals = search.cache.proposals
        assert proposals is not None
        decisions = [
            covering(search, proposals),
            *propose(search.pool.first_stage, proposals.x, proposals.weights),
        ]
        for decision in decisions:
            yield from repair_and_offer(search, decision)
        if search.progress.best is not None:
            return
        search.cache.has_rounding_failed = True
        yield search.until_new_proposals()
