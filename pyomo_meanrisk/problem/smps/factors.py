"""The distribution that a stoch file describes: independent factors, each with its outcomes.

All three kinds of section come down to this form. SCENARIOS is one factor whose outcomes are the
scenarios. Each block of BLOCKS is a factor, and so is each random number of INDEP. A scenario of
the problem is the core with the changes of one outcome of every factor.
"""

from dataclasses import dataclass, field
from typing import Literal

from pyomo_meanrisk._common import Floats, InputError
from pyomo_meanrisk.measures import normalize

from .continuous import ContinuousVariable
from .text import Line

#: The address of a number in the core: its kind, its row and its column, with 0 for what does not
#: apply. It is a plain tuple because a large file makes millions of them.
Address = tuple[Literal["entries", "rhs", "ranges", "lower", "upper"], int, int]


@dataclass(eq=False)
class Outcome:
    """One scenario, or one realization of a block or of a single random number."""

    #: The name of a scenario. Other outcomes have an empty one.
    name: str
    probability: float
    #: The outcome whose changes hold where this one states none.
    parent: "Outcome | None" = None
    #: The values that this outcome itself gives to numbers of the core.
    changes: dict[Address, float] = field(default_factory=dict)
    #: The stage that the file names: where a scenario branches, or another outcome is revealed.
    period: int | None = None
    #: The line that opens the outcome.
    line: Line | None = None
    #: A parent's cache of `all_changes`, so that a long chain of ancestors is walked only once.
    _cached_changes: dict[Address, float] | None = None

    def all_changes(self) -> dict[Address, float]:
        """Return the outcome's own changes, and those that it inherits for other numbers."""
        # A loop in place of recursion, since the chain may be as long as the list of scenarios.
        uncached = []
        ancestor = self.parent
        while ancestor is not None and ancestor._cached_changes is None:
            uncached.append(ancestor)
            ancestor = ancestor.parent

        inherited: dict[Address, float] = {}
        if ancestor is not None and ancestor._cached_changes is not None:
            inherited = ancestor._cached_changes
        for ancestor in reversed(uncached):
            inherited = inherited | ancestor.changes
            ancestor._cached_changes = inherited
        return inherited | self.changes


@dataclass(eq=False)
class Factor:
    """Outcomes that exclude each other, and are independent of every other factor's."""

    #: What the factor is called in messages.
    title: str
    #: The line on which the factor first appears.
    line: Line
    outcomes: list[Outcome] = field(default_factory=list)
    #: The distribution of a continuous factor, whose only outcome says which numbers it changes.
    continuous: ContinuousVariable | None = None

    @property
    def has_scenarios(self) -> bool:
        """Whether this is the factor of SCENARIOS."""
        return self.title == "SCENARIOS"

    def probabilities(self) -> Floats:
        """Return the checked probabilities of the outcomes."""
        try:
            return normalize([outcome.probability for outcome in self.outcomes])
        except InputError as error:
            raise self.line.error(f"{self.title}: {error}") from None
