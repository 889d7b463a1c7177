"""The interface between the L-shaped method and its master problems.

A master minimizes the *cutting-plane model*, in which each scenario's cost is replaced by the
highest of its optimality cuts c_jk::

    model(x) = ρ(θ) + outside · x,      θ_j = max_k c_jk(x)

Here ρ is the risk measure, and ``outside`` is any first-stage cost that stands outside it. Risk
measures are monotone, so the model is a lower bound. A master does not get cuts handed to it. It
reads them from the store that the whole search shares, ``search.evaluator.cuts``.

==============  ========================================  ================================
Master          Used for                                  Proposes
==============  ========================================  ================================
`TableMaster`   An integer first stage with few points    Decisions
`LpMaster`      Otherwise, a convex objective             Points that may be fractional
`MilpMaster`    Otherwise, an objective with jumps        Decisions
==============  ========================================  ================================

A *decision* is a first stage that is integer where it must be. A *jump* is a term that is not
convex: an excess probability or a value at risk. A *cap* is a limit on a risk, as a constraint.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.search.objective import Objective


class NoBoundFromCuts(Exception):
    """Raised when the cuts do not bound the objective, however far out they are generated."""


class MasterSolution(NamedTuple):
    """What a master has proven and found for one box of the first stage."""

    #: A proven lower bound on the objective in the box. It is −inf if the cuts give none, and +inf
    #: if the box is infeasible.
    bound: float
    #: The point to try next. None if the box is infeasible, or the solve has found no point.
    x: Floats | None
    #: The cutting-plane model at `x`, over all stored cuts. Infinite if the master gives no value.
    model_value: float = -math.inf
    #: Whether the master problem is unbounded in the box.
    unbounded: bool = False
    #: Whether solving again could give a better answer, even without new cuts.
    provisional: bool = False


class Master(ABC):
    """A master problem. A subclass sets the three flags, and defines `solve` and `exclude`.

    If it sets `needs_root_relaxation`, it also defines `relaxation`.
    """

    #: Whether `solve` may be called only once every scenario has an optimality cut.
    needs_cuts_for_all_scenarios: ClassVar[bool]
    #: Whether the LP relaxation is to be solved at the root, to supply the first cuts. If not, the
    #: method solves the scenario LPs once, at its starting point.
    needs_root_relaxation: ClassVar[bool]
    #: Whether the master enforces integrality itself. The method then never has to branch, and
    #: counts each decision that it tries as a node.
    enforces_integrality: ClassVar[bool]

    @abstractmethod
    def solve(self, box: Box) -> MasterSolution:
        """Minimize the cutting-plane model over the part of `box` that is still feasible.

        That is the part which meets the first-stage rows, the feasibility cuts and the caps, less
        the excluded decisions. The point may be inexact, but the bound must be proven.
        """

    @abstractmethod
    def exclude(self, x: Floats) -> None:
        """Remove the binary decision `x` from all later solves, and from their bounds."""

    @property
    def has_weakened_cuts(self) -> bool:
        """Whether the master holds some cuts in a weaker form, and so may not close the gap."""
        return False

    def relaxation(self) -> "ConvexMaster":
        """Return the master on which to solve the LP relaxation at the root."""
        raise NotImplementedError(f"{type(self).__name__} has no LP relaxation.")


class ConvexMaster(Master):
    """A master without integer variables, which the trust-region method can steer by."""

    #: What this master minimizes: the search's objective and caps, without any jumps.
    objective: Objective

    @abstractmethod
    def solve(
        self,
        box: Box,
        value_to_beat: float = math.inf,
        seconds: float = math.inf,
        merit: Objective | None = None,
    ) -> MasterSolution:
        """Minimize the cutting-plane model over `box`, perhaps inexactly.

        The solve may stop after `seconds`, or once a point has most of the improvement on
        `value_to_beat` that the bound allows. `merit` is to be minimized in place of `objective`,
        from which it differs only in charging a penalty for broken caps.
        """

    @abstractmethod
    def take_cuts_at(self, x: Floats) -> None:
        """Take in the stored cuts that are highest at `x`, whether or not a solve would ask."""

    def relaxation(self) -> "ConvexMaster":
        """Return this master, which is its own relaxation."""
        return self
