"""Nested Benders decomposition (Birge 1985) under a nested measure (Ruszczyński and Shapiro 2006).

The *state* of a node is the values of its path's columns that later stages use. Its LP has the
state of its parent fixed, and a variable θ for the measure of its children's values. *Cuts* on θ
and on its own state stand for the children.

- `stages`: the columns of each stage's LPs, and which nodes have the same future.
- `cuts`: the cuts of one future.
- `batches`, `node_lp`, `bunches` and `tasks`: solve the LPs, on threads and ranks.
- `visits`: the nodes that a pass has reached, each with its state.
- `passes`: goes down the tree for a plan, and back up for cuts.
- `method`: decides how broad each pass is, and when to stop.
"""

from .method import NestedBenders
from .passes import NAME

__all__ = ["NAME", "NestedBenders"]
