"""The search of the L-shaped method."""

import numpy as np

from ..._common import Floats, InputError
from ...problem import INTEGRALITY
from ...subproblems import Pool
from .. import extensive
from ..search import Search
from ..tree import Node, Tree
from .branching import PseudoCosts
from .cuts import Cuts
from .master import Master, Undecided
from .separator import Separator
from .table import TableMaster

NAME = "lshaped"


def obstacle(pool: Pool) -> str | None:
    """Why the method would not be exact on this problem, if it would not."""
    outline = pool.outline
    lower, upper = outline.box
    binary = (lower >= upper) | (outline.integer & (upper - lower == 1))
    if not pool.integer_recourse or binary.all():
        return None
    name = outline.first_stage[int(np.argmin(binary))]
    return f"the recourse has integer variables and the first-stage variable {name} is not binary"


def run(search: Search) -> None:
    """Solve the problem, or refuse it."""
    if reason := obstacle(search.pool):
        raise InputError(
            f"The lshaped method needs a binary first stage or continuous recourse, but {reason}. "
            'Use method="dual" (--method dual).'
        )
    try:
        _LShaped(search).run()
    except Undecided:
        extensive.take_over(search, "the cuts found no bound")


class _LShaped:
    def __init__(self, search: Search) -> None:
        self.search, self.progress, self.pool = search, search.progress, search.pool
        self.outline = outline = self.pool.outline
        self.cuts: Cuts = search.memory.setdefault(
            NAME, Cuts(len(self.pool.p), len(outline.integer))
        )
        self.master = (TableMaster if TableMaster.suits(outline) else Master)(search, self.cuts)
        self.separator = Separator(search, self.cuts)
        self.tree = Tree(search, NAME)
        self.pseudo_costs = PseudoCosts(outline.integer)
        self.settled: set[bytes] = set()
        self.next_heuristic = 1

    def run(self) -> None:
        while node := self.tree.pop_best():
            x = self.tighten(node)
            if x is not None:
                self.tree.branch(node, *self.pseudo_costs.split(node, x))
            if self.tree.popped >= self.next_heuristic:
                self.look_for_incumbent(x)

    def tighten(self, node: Node) -> Floats | None:
        """Raise the node's bound by cuts. Returns the fractional point to branch on, if any."""
        while True:
            bound, x = self.master.solve(node.box)
            self.pseudo_costs.learn(node, bound)
            self.tree.raise_bound(node, bound)
            if x is None or self.progress.prunes(node.bound):
                return None
            if node.bound > self.tree.next_bound + self.progress.tolerance:
                # Scenario solves are dear: spend them on the best node, which this no longer is.
                self.tree.put_back(node)
                return None
            decision = self.outline.snap(x)
            if np.abs(decision - x).max(initial=0) > INTEGRALITY:
                if not self.separator.cut_fractional(x, node):
                    return x
            elif not self.cuts.visited(decision):
                self.separator.cut_decision(decision)
                if isinstance(self.master, TableMaster):
                    self.tree.put_back(node)  # Each decision tried counts as a node.
                    return None
            elif not self.settle(decision):
                # The master cannot get past this point within its tolerance.
                return x if np.any((decision != x) & self.outline.integer) else None

    def settle(self, x: Floats) -> bool:
        """Price a decision that the cuts cannot rule out, and say if it could be excluded."""
        evaluation = self.search.evaluate(x)
        if not self.pool.integer_recourse or x.tobytes() in self.settled:
            return False
        self.settled.add(x.tobytes())
        self.tree.leave(self.search.least_value(evaluation))
        self.master.exclude(x)
        return True

    def look_for_incumbent(self, fractional: Floats | None) -> None:
        """Best-first search prices decisions late, and a run that is cut short needs one."""
        progress, popped = self.progress, self.tree.popped
        if fractional is not None and not self.cuts.visited(
            rounded := self.outline.snap(fractional)
        ):
            self.separator.cut_decision(rounded)
        if (best := self.separator.best_decision) is not None:
            self.next_heuristic = popped + min(3 * popped, 500) if progress.best else 4 * popped
            if progress.best is None or progress.incumbent - best.value > 0.2 * (
                progress.incumbent - progress.bound
            ):
                self.search.evaluate(best.x)
        else:
            self.next_heuristic = 2 * popped
