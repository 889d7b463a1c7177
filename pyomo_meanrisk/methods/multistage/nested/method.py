"""The course of nested Benders: how broad each pass is, and when no pass can help any more.

A whole pass at a poor root is dear, and most of its cuts are at states that no good plan reaches.
So the passes start narrow, and grow broader whenever the bound stops rising. A root with integer
variables is relaxed after a first pass, until the bound stops rising for the first time.
"""

import math

from pyomo_meanrisk.methods.multistage.search import TreeSearch

from .node_lp import BOX_GROWTH, LAST_RADIUS
from .passes import NAME, Failure, NestedPasses

#: The breadth grows by this factor.
_BROADENING = 2
#: The bound still rises if a pass raises it by this share of its magnitude.
_NOTABLE_GAIN = 1e-3
#: The breadth grows after this many passes at the latest, so that a plan is not long in coming.
_MOST_PASSES_PER_BREADTH = 8
#: Without a plan, passes are whole once the time that is left is only this many times that used.
_TIME_FOR_A_PLAN = 4


class NestedBenders:
    """Nested Benders on a search whose later stages are continuous."""

    def __init__(self, search: TreeSearch) -> None:
        self._search = search
        self._passes = NestedPasses(search)
        self._began = search.clock.now
        self._pass_count = 0
        self._breadth = 1
        self._passes_at_breadth = 0
        #: Why the method has given up, as the end of a sentence.
        self.failure: str | None = None

    def run(self) -> None:
        """Make passes until none can help any more, or until the clock stops."""
        while self.make_a_pass():
            pass

    def make_a_pass(self) -> bool:
        """Make one pass, and return whether another may follow."""
        search = self._search
        try:
            with search.progress.timing(NAME, search.executor.context.workers.count):
                self._make_a_pass()
        except Failure as failure:
            self.failure = str(failure)
        search.clock.check()
        if search.node_limit is not None and self._pass_count >= search.node_limit:
            search.hit_limit = True
        return self.failure is None and not search.hit_limit

    def _make_a_pass(self) -> None:
        search = self._search
        passes = self._passes
        bound_before = passes.bound
        self._pass_count += 1
        search.progress.nodes += 1
        is_whole = passes.forward(self._next_breadth())
        has_plan = is_whole and not passes.is_root_relaxed
        if has_plan:
            search.offer(passes.plan())
        search.clock.check()
        new_cuts = passes.backward()
        if has_plan and new_cuts == 0:
            self._enlarge_box()

        has_gained = passes.bound - bound_before > _NOTABLE_GAIN * abs(passes.bound)
        is_rising = new_cuts > 0 and (has_gained or math.isinf(bound_before))
        if self._pass_count == 1 and search.tree.root.integer.any():
            passes.relax_root(True)
        elif passes.is_root_relaxed and not is_rising:
            passes.relax_root(False)
        elif not has_plan:
            self._passes_at_breadth += 1
            if not is_rising or self._passes_at_breadth >= _MOST_PASSES_PER_BREADTH:
                self._breadth *= _BROADENING
                self._passes_at_breadth = 0

    def _next_breadth(self) -> float:
        """Return the breadth of the next pass, which has no limit if a plan is urgent."""
        clock = self._search.clock
        is_time_short = clock.horizon < _TIME_FOR_A_PLAN * (clock.now - self._began)
        if is_time_short and self._search.best_plan is None:
            return math.inf
        return self._breadth

    def _enlarge_box(self) -> None:
        """Go on after a whole pass without a new cut, which a box may be to blame for."""
        self._search.clock.check()
        if not self._passes.has_used_a_box():
            raise Failure("nested Benders found no further cut")
        if self._passes.radius >= LAST_RADIUS:
            raise Failure("the LP of a node stayed unbounded")
        self._passes.radius *= BOX_GROWTH
