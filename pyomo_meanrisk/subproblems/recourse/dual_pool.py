"""The dual pool: a store of dual solutions that bound scenarios without an LP.

Under fixed recourse, any dual solution of one scenario gives a cut for all others of its *family*,
the scenarios that differ from it only in their numbers (see `dual_sharing`). Stochastic
decomposition (Higle and Sen 1991) keeps every dual solution that it meets. This pool keeps only as
many as can be tried in a fraction of the time that the LPs take, and drops first those that have
not lately given any scenario its best bound.

A *pass* solves the scenario LPs at one first stage, in rounds of growing size. During a round,
threads call `add` and `best_cuts`, which only append to lists and so need no lock. After it, one
thread calls `finish_round`.
"""

import math

import numpy as np

from pyomo_meanrisk._common import Floats, Integers

from .dual_sharing import DualSharing, DualSolutions
from .lp_results import OptimalityCuts

#: The share of a round's time in LPs that may go into trying its dual solutions on all scenarios.
#: It limits the loss where sharing saves no LP.
_SHARING_TIME_SHARE = 0.15
#: The stored dual solutions get that share of a full pass's time, divided by this number. They are
#: tried in every pass, also in those that stop after a few LPs.
_STORED_DUALS_TIME_DIVISOR = 4
#: The most dual solutions that are stored, which limits the memory however slow the LPs are.
_MAX_STORED_DUALS = 2000
#: Dual solutions count as equal if their fingerprints agree to this many decimals.
_FINGERPRINT_DECIMALS = 9


class DualPool:
    """The stored dual solutions of one family, with the new and the recently useful ones first."""

    def __init__(self, sharing: DualSharing) -> None:
        self.sharing = sharing
        self._stored: DualSolutions | None = None
        #: The dual solutions that this round has found, and the seconds that their LPs took.
        self._new: list[DualSolutions] = []
        self._lp_seconds: list[float] = []
        #: The positions of the stored dual solutions that have given a cut in this round.
        self._used: list[Integers] = []

    @property
    def lookup_seconds(self) -> float:
        """About how long `best_cuts` takes for the whole family; 0 if the pool is empty."""
        if self._stored is None:
            return 0.0
        return self.sharing.seconds_per_dual * self._stored.size

    def add(self, duals: DualSolutions, seconds: float) -> None:
        """Note new dual solutions, and the `seconds` that it took to solve their scenarios."""
        self._new.append(duals)
        self._lp_seconds.append(seconds)

    def best_cuts(self, x: Floats, known_bounds: Floats, span: range) -> OptimalityCuts:
        """Return the best stored cuts at `x` for the scenarios in `span` whose bounds they beat."""
        assert self._stored is not None
        cuts, used = self.sharing.best_cuts(self._stored, x, known_bounds, span)
        self._used.append(used)
        return cuts

    def finish_round(
        self, x: Floats, known_bounds: Floats, solved_count: int, share_new_duals: bool
    ) -> list[OptimalityCuts]:
        """Store the dual solutions of a round that has solved `solved_count` scenarios at `x`.

        With `share_new_duals`, as many of them as time allows are also tried on all scenarios, and
        the cuts that beat the `known_bounds` are returned.
        """
        self._move_used_to_front()
        if not self._new:
            return []
        new = DualSolutions.join(self._new)
        round_seconds = sum(self._lp_seconds)
        self._new = []
        self._lp_seconds = []
        scenario_count = len(known_bounds)
        pass_seconds = round_seconds * scenario_count / max(solved_count, 1)

        distinct = _distinct_positions(new)
        if not share_new_duals:
            # Bunching has solved the round with few LPs, so each of its dual solutions serves many
            # scenarios. Dividing by the share lets the pool take as long as a full pass.
            capacity = self._affordable_count(pass_seconds / _SHARING_TIME_SHARE)
            self._store(new.select(distinct), capacity)
            return []

        stride = math.ceil(len(distinct) / self._affordable_count(round_seconds))
        new = new.select(distinct[::stride])
        self._store(new, self._affordable_count(pass_seconds / _STORED_DUALS_TIME_DIVISOR))
        cuts, _ = self.sharing.best_cuts(new, x, known_bounds, range(scenario_count))
        return [cuts]

    def _move_used_to_front(self) -> None:
        """Put the dual solutions that this round has used first, so that they are dropped last."""
        if not self._used or self._stored is None:
            return
        is_unused = np.ones(self._stored.size, dtype=bool)
        is_unused[np.concatenate(self._used)] = False
        self._stored = self._stored.select(np.argsort(is_unused, kind="stable"))
        self._used = []

    def _store(self, new: DualSolutions, capacity: int) -> None:
        """Put `new` dual solutions at the front of the pool, and drop those beyond `capacity`."""
        parts = [new] if self._stored is None else [new, self._stored]
        duals = DualSolutions.join(parts)
        kept_count = min(duals.size, capacity, _MAX_STORED_DUALS)
        self._stored = duals.select(np.arange(kept_count))

    def _affordable_count(self, lp_seconds: float) -> int:
        """Return how many dual solutions can be tried in the allowed share of `lp_seconds`."""
        return max(int(_SHARING_TIME_SHARE * lp_seconds / self.sharing.seconds_per_dual), 1)


def _distinct_positions(duals: DualSolutions) -> Integers:
    """Return the position of one dual solution from each set of equal ones.

    Solutions are compared by a fingerprint: a sum of their numbers with irregular weights. If two
    different ones have the same fingerprint, we only lose a cut.
    """
    weights = np.cos(np.arange(duals.sensitivities.shape[1]))
    fingerprints = duals.constants + duals.sensitivities @ weights
    _, positions = np.unique(fingerprints.round(_FINGERPRINT_DECIMALS), return_index=True)
    return positions
