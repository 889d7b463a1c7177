"""Make what other scenarios already use cheaper, and solve their LPs again."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ..._common import Flags, Floats
from ...problem import INTEGRALITY
from ...subproblems.tasks import Propose
from ..search import Search
from ..steps import Work
from .opening import some_scenarios
from .proposals import Proposals
from .rounding import covering, opposition, repaired

#: Descents without a better decision, after which it ends; and how many of the best it proposes.
_PATIENCE, _PROPOSED = 25, 5
#: The share of what is in use that a new descent forgets, and the noise in the prices.
_FORGOTTEN, _NOISE = 0.15, 0.2


class _Round(NamedTuple):
    #: About the mean cost of `decision`, which covers the scenarios' first stages `x`.
    estimate: float
    decision: Floats
    x: Floats


def consolidation(search: Search) -> Work:
    """For whole variables that cost, and that no row keeps from being rounded up.

    Rounds go on while they gain. Each later descent starts from the best so far, partly forgotten.
    """
    market = _Market(search)
    if not market.shared.any() or (first := market.solve(None)) is None:
        return
    ends, idle = list[_Round](), 0
    while idle < _PATIENCE and market.in_use(first.x).any():
        start = ends[0] if ends else first
        if (end := (yield from market.descend(start.x, forgets=bool(ends)))) is None:
            return
        ends = sorted([*ends, end], key=lambda each: each.estimate)[:_PROPOSED]
        idle = 0 if end is ends[0] else idle + 1
        if not idle:
            yield from repaired(search, end.decision)
        elif idle == _PROPOSED:  # These say more of the optimum than the scenarios' own do.
            best = np.array([each.decision for each in ends])
            search.memory.proposals = Proposals(best, np.ones(len(best)) / len(best))


class _Market:
    """An LP pays only for the fraction of a variable that it uses.

    Here a scenario pays the whole price for what it needs alone, and far less than its share for
    what others need too.
    """

    def __init__(self, search: Search) -> None:
        typical, outline = search.memory.typical, search.pool.outline
        assert typical is not None
        self._search, self._rng, self._box = search, np.random.default_rng(0), outline.box
        self._p, (down, up) = some_scenarios(search.pool.p), opposition(search)
        self._own = typical.cost[: len(up)]
        self._cost = self._own + search.objective.outside
        self.shared = outline.integer & (self._cost > 0) & (up == 0) & (down > 0)

    def in_use(self, x: Floats) -> Flags:
        """By scenario, the shared variables that it needs."""
        return (x > self._box.lower + INTEGRALITY) & self.shared

    def descend(self, x: Floats, forgets: bool) -> Generator[None, None, _Round | None]:
        """The best of the rounds that follow on the first stages `x`."""
        kept, best = self._rng.random(size=len(self._cost)) >= _FORGOTTEN * forgets, None
        while (latest := self.solve(self._prices(x, kept))) is not None:
            if best is not None and latest.estimate >= best.estimate:
                break
            best, x, kept = latest, latest.x, np.ones_like(kept)
            yield None
        return best

    def solve(self, prices: Floats | None) -> _Round | None:
        """Solve the LPs with each scenario's own `prices` on the first stage, or the true ones."""
        chosen = self._p > 0
        weights = self._p[chosen]
        prices = np.tile(self._cost, (len(weights), 1)) if prices is None else prices
        values, x, _ = self._search.pool.run(Propose(self._box, chosen, prices - self._own))
        if not np.isfinite(x).all():
            return None
        decision = covering(self._search, Proposals(x, weights))
        recourse = weights @ (values - (prices * x).sum(axis=1))
        return _Round(float(self._cost @ decision + recourse), decision, x)

    def _prices(self, x: Floats, kept: Flags) -> Floats:
        used = self.in_use(x)
        filled = np.mean((x - np.ceil(x - INTEGRALITY) + 1)[used]) if used.any() else 1
        others = (used.sum(axis=0) - used) * kept
        factors = len(x) / max(filled, 0.01) / (1 + others) ** 2
        factors *= self._rng.lognormal(0, _NOISE, len(kept))
        return self._cost * np.where(self.shared, factors, 1)
