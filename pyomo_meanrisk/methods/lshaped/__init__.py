"""The L-shaped method (Van Slyke and Wets 1969): Benders decomposition of a two-stage program.

A master problem proposes a first stage. The scenario LPs at that point return optimality cuts and
feasibility cuts, which the master takes in before it proposes the next.

- `method` is the main loop, a branch and cut on the first stage. Begin reading there.
- `applicability` says on which problems the method is exact.
- `master` is the interface of the master problems: `lp_master` with its `aggregation` of cuts,
  `milp_master` with its `flattening` of steep cuts, and `table_master`.
- `separator` decides at which points the scenario LPs are solved, and how many of them.
- `trust_region` solves the LP relaxation at the root.
- `level` finds its starting point where the scenarios are large.
- `branching` chooses the variable to branch on.

The cuts and the code that solves the scenario LPs are in `pyomo_meanrisk.search.benders`, because
heuristics and the evaluation of decisions use them too.
"""

from .applicability import check, why_not_exact
from .method import NAME, steps, traced_master

__all__ = ["NAME", "check", "steps", "traced_master", "why_not_exact"]
