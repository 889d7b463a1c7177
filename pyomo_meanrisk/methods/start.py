"""A first guess at the decision, from a problem that is as small as a scenario or a few."""

import numpy as np

from .._common import Floats
from ..subproblems import Request
from ..subproblems.tasks import Average
from .extensive import Form
from .search import Search

#: A sample is drawn if this many entries hold at least that many scenarios.
_SAMPLE_SIZE, _FEWEST = 30_000, 10


def relaxed_start(search: Search) -> Floats:
    """The optimal x of a sample's LP relaxation, or of the mean scenario's; else any in the box."""
    pool, objective = search.pool, search.objective
    count, first = len(pool.p), len(objective.outside)
    size = min(_SAMPLE_SIZE * count // pool.nonzeros if pool.nonzeros else 0, count // 20)
    if size >= _FEWEST:
        draws = np.random.default_rng(0).choice(count, size, p=pool.p)
        program = Form.of(search, np.bincount(draws, minlength=count) / size).program
    else:
        mean = pool.run(Average()).within(*pool.outline.box)
        program = mean.with_leading_cost(
            objective.outside / objective.formula.expectation_bound().mean
        )
    values = pool.call(lambda: pool.crew.share.highs.attempt(program.relaxed(), Request())).values
    return np.clip(np.zeros(first) if values is None else values[:first], *pool.outline.box)
