"""Solve the Lagrangian dual of one branch-and-bound node, as far as that pays.

The tree is that of dual decomposition (Carøe and Schultz 1999), and a node is a box of first-stage
decisions. Its dual is maximized by the proximal bundle method, whose *center* is the point that it
steps from.

Each step of that method costs a *pass*, which solves every scenario's subproblem. The last digits
of the dual optimum take many passes, which branching usually puts to better use. So this module
runs the bundle method until the node is pruned, or until the predicted gain is small beside the
node's gap. Between the steps comes *primal recovery*: feasible decisions are made from the
subproblems' solutions, and evaluated.

At the root, the multipliers can first be warmed up on the LP relaxations of the subproblems.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from pyomo_meanrisk.scheduling.steps import Work
from pyomo_meanrisk.search.search import Search

from .primal_recovery import recover_decisions
from .proximal_bundle import ProximalBundle

# The number of passes.

#: The root gets many passes, because every other node starts from its bound and multipliers.
_MAX_PASSES_AT_ROOT = 300
#: Any other node starts near its optimum, and is branched on if these passes do not prune it.
_MAX_PASSES_BELOW_ROOT = 25
#: The passes that may go into finding multipliers at which every subproblem is bounded. Often there
#: are none, since the problem itself is unbounded.
_MAX_PASSES_WITHOUT_BOUND = 20

# The predicted gain that is worth a pass.

#: A gain below this fraction of the search's tolerance hardly helps to prune a node.
_MIN_GAIN_OF_TOLERANCE = 0.25
#: Below the root, a pass must promise this fraction of the node's gap, or branching does better.
_NODE_GAIN_OF_GAP = 0.1
#: At the root a smaller fraction of the gap will do, since the whole tree inherits the gain.
_ROOT_GAIN_OF_GAP = 0.02
#: At the root this fraction of |bound| is enough too, since a poor incumbent overstates the gap.
_ROOT_GAIN_OF_BOUND = 5e-5
#: The fraction of the gap at the root, if the extensive form is solved next in a small box around
#: the subproblems' solutions. That *center box* finds the last digits faster than more passes.
_CENTER_BOX_GAIN_OF_GAP = 0.2
#: The fraction of |bound| before a center box, again in case the incumbent is poor.
_CENTER_BOX_GAIN_OF_BOUND = 1e-3

# Primal recovery.

#: The passes between two recoveries, in which the subproblems' solutions have time to change.
_PASSES_PER_RECOVERY = 3
#: Once there is an incumbent, recoveries between the steps take at most this fraction of the time.
#: Decisions from the middle of a bundle method are soon outdone.
_RECOVERY_TIME_FRACTION = 0.15
#: The last recovery of a node, whose decisions are the best, adds this fraction of the node's time.
_LAST_RECOVERY_TIME_FRACTION = _RECOVERY_TIME_FRACTION / 2
#: The last recovery gets at least this many seconds, which are not worth saving.
_MIN_LAST_RECOVERY_SECONDS = 0.3

# The warm-up.

#: LP relaxations count as tight if they give up less than this fraction of the first bound. The
#: multipliers of looser ones say little about those of the MILPs.
_TIGHT_RELAXATION_GAP = 0.1
#: The most passes of a warm-up, so that it stays cheap beside the passes over MILPs.
_MAX_WARM_UP_PASSES = 80
#: A warm-up ends at a predicted gain of this fraction of the bound. It need only give a start.
_WARM_UP_GAIN_OF_BOUND = 1e-4
#: The bundle method goes on with this fraction of the warm-up's step length. That length suited a
#: model with many cuts, and would overshoot with few.
_STEP_LENGTH_AFTER_WARM_UP = 0.25


@dataclass(eq=False, kw_only=True)
class NodeDual:
    """Runs the bundle method of one node, and reports its bounds to the tree.

    `warm_up` and `maximize` are generators. They yield wherever other methods may have a turn.
    """

    #: The search that the node belongs to.
    search: Search
    #: The node's bundle method, which has made its first pass.
    bundle_method: ProximalBundle
    #: Tells the tree a proven bound for the node.
    raise_bound: Callable[[float], None]
    #: Returns whether the node can be pruned, by any bound that is known for it.
    can_prune: Callable[[], bool]
    #: Whether the node's box is the whole first stage.
    is_root: bool
    #: Whether the node comes from bisection. Branching has then found nothing to separate, so the
    #: dual is solved to the finest tolerance.
    was_bisected: bool
    #: Whether the extensive form is sure to be solved next in a small box around the subproblems'
    #: solutions. That finds both the bound's last digits and good decisions faster.
    center_box_follows: bool

    def warm_up(self) -> Work:
        """Maximize the dual of the LP relaxations, and try its optimum as the bundle's center.

        Where the relaxations are tight, that is a cheap and good start. Elsewhere the warm-up ends
        after its first pass.
        """
        bundle_method = self.bundle_method
        lp_method = ProximalBundle(replace(bundle_method.dual, relaxed=True))
        relaxation_gap = bundle_method.bound - lp_method.bound
        is_tight = relaxation_gap < _TIGHT_RELAXATION_GAP * abs(bundle_method.bound)
        if not is_tight:
            return

        tolerance = _WARM_UP_GAIN_OF_BOUND * abs(bundle_method.bound)
        while lp_method.pass_count < _MAX_WARM_UP_PASSES:
            has_stepped = lp_method.step(tolerance)
            if not has_stepped:
                break
            self.raise_bound(lp_method.bound)
            yield None

        if self.search.progress.best is None and lp_method.proves_infeasible():
            self.raise_bound(math.inf)
            return
        has_moved = bundle_method.try_point(lp_method.center.point)
        if has_moved:
            bundle_method.step_length = _STEP_LENGTH_AFTER_WARM_UP * lp_method.step_length

    def maximize(self) -> Work:
        """Take bundle steps until the node is pruned or its bound levels off."""
        bundle_method = self.bundle_method
        progress = self.search.progress
        clock = self.search.pool.clock
        started = clock.now

        # The first recovery comes at once if an incumbent is needed, or if a warm-up has made the
        # subproblems' solutions good from the start.
        is_warmed_up = bundle_method.pass_count > 0
        recovers_at_once = progress.best is None or is_warmed_up
        next_recovery_pass = 0 if recovers_at_once else _PASSES_PER_RECOVERY
        next_recovery_time = 0.0

        while True:
            self.raise_bound(bundle_method.bound)
            if self.can_prune():
                return
            yield None

            if bundle_method.pass_count >= next_recovery_pass and clock.now >= next_recovery_time:
                next_recovery_time = self._recover_briefly()
                next_recovery_pass = bundle_method.pass_count + _PASSES_PER_RECOVERY
                may_be_infeasible = progress.best is None and bundle_method.pass_count > 0
                if may_be_infeasible and bundle_method.proves_infeasible():
                    self.raise_bound(math.inf)
                    return

            if bundle_method.pass_count >= self._max_passes():
                break
            has_stepped = bundle_method.step(self._min_gain())
            if not has_stepped:
                break

        if progress.best is None or not self.center_box_follows:
            seconds = _LAST_RECOVERY_TIME_FRACTION * (clock.now - started)
            recover_decisions(self.search, bundle_method, max(seconds, _MIN_LAST_RECOVERY_SECONDS))

    def _recover_briefly(self) -> float:
        """Evaluate the most promising decisions, and return the earliest time to do so again."""
        clock = self.search.pool.clock
        began = clock.now
        # With no time to spend, only the first candidates are tried.
        recover_decisions(self.search, self.bundle_method, seconds=0.0)
        if self.search.progress.best is None:
            return began
        return began + (clock.now - began) / _RECOVERY_TIME_FRACTION

    def _max_passes(self) -> int:
        """Return the number of passes after which the bundle method is stopped."""
        if not math.isfinite(self.bundle_method.bound):
            return _MAX_PASSES_WITHOUT_BOUND
        return _MAX_PASSES_AT_ROOT if self.is_root else _MAX_PASSES_BELOW_ROOT

    def _min_gain(self) -> float:
        """Return the predicted gain below which branching is the better use of a pass."""
        progress = self.search.progress
        bound = self.bundle_method.bound
        least_gain = _MIN_GAIN_OF_TOLERANCE * progress.tolerance
        if not math.isfinite(bound) or self.was_bisected:
            return least_gain

        # Without a good incumbent, the size of the bound stands in for the gap.
        gap = min(progress.incumbent - bound, abs(bound))
        if not self.is_root:
            gain = _NODE_GAIN_OF_GAP * gap
        elif self.center_box_follows:
            gain = min(_CENTER_BOX_GAIN_OF_GAP * gap, _CENTER_BOX_GAIN_OF_BOUND * abs(bound))
        else:
            gain = min(_ROOT_GAIN_OF_GAP * gap, _ROOT_GAIN_OF_BOUND * abs(bound))
        return max(least_gain, gain)
