"""Make what other scenarios already use cheaper, and solve their LPs again."""

import numpy as np

from ...problem import INTEGRALITY
from ...subproblems.tasks import Propose
from ..search import Search
from ..steps import Work
from .opening import some_scenarios
from .proposals import Proposals
from .rounding import covering, opposition, repaired

#: Rounds without a better decision, after which it ends.
_PATIENCE = 12


def consolidation(search: Search) -> Work:
    """For whole variables that cost, and that no row keeps from being rounded up.

    An LP pays only for the fraction of one that it uses. Here a scenario pays the whole price for
    what it needs alone, and little for what enough others need too.
    """
    pool, typical, progress = search.pool, search.memory.typical, search.progress
    assert typical is not None and search.memory.proposals is not None
    (down, up), box, rng = opposition(search), pool.outline.box, np.random.default_rng(0)
    cost = typical.cost[: len(up)] + search.objective.outside
    shared = pool.outline.integer & (cost > 0) & (up == 0) & (down > 0)
    p, (x, weights), decisions, idle = some_scenarios(pool.p), search.memory.proposals, [], 0
    while shared.any() and idle < _PATIENCE:
        whole = np.ceil(x - INTEGRALITY)
        if not (used := (whole > box.lower) & shared).any():
            return
        filled = max(float(np.mean((x - whole + 1)[used])), 0.01)
        # How many others are enough varies, so that the rounds do not settle too soon.
        discount = np.minimum(weights @ used / rng.uniform(0.2, 1, len(cost)), 0.98)
        factors = (1 - discount) * np.count_nonzero(p) / filled
        x = pool.run(Propose(box, p > 0, (factors - 1) * cost * shared)).x
        if not np.isfinite(x).all():
            return
        before, weights = progress.incumbent, p[p > 0]
        decisions.append(covering(search, Proposals(x, weights)))
        yield from repaired(search, decisions[-1])
        idle = 0 if progress.incumbent < before else idle + 1
        if idle == 2:  # The rounds' decisions say more of the optimum than the scenarios' own do.
            search.memory.proposals = Proposals(
                np.array(decisions), np.ones(len(decisions)) / len(decisions)
            )
        yield None
