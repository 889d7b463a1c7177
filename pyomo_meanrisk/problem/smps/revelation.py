"""Find when the random numbers of a stoch file become known, if it has more than two periods.

Each independent *factor* branches in some periods: a block or a single number in the one period in
which it is revealed, and SCENARIOS wherever a scenario leaves its parent. A number may be revealed
before the period that uses it, but not after. If its line names no period, it is revealed in that.
"""

import math
from dataclasses import replace
from itertools import chain

import numpy as np

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk.problem.trees.tree import check_size

from .core import OBJECTIVE, Core
from .factors import Address, Factor, Outcome
from .periods import Periods
from .template import effect_of


class StagedFactor:
    """A factor, with the outcomes that cannot yet be told apart in each stage."""

    def __init__(self, factor: Factor, core: Core, periods: Periods) -> None:
        self.factor = factor
        self._core = core
        self._periods = periods
        stage_count = len(periods.names)
        #: For each stage, the first outcome that has been the same as each outcome so far.
        self.leaders = np.zeros((stage_count, len(factor.outcomes)), dtype=int)
        #: For each stage, the factor with only the numbers of that stage.
        self.by_stage = [replace(factor, outcomes=[]) for _ in range(stage_count)]

        position_of = {outcome: k for k, outcome in enumerate(factor.outcomes)}
        for outcome in factor.outcomes:
            parent = None if outcome.parent is None else position_of[outcome.parent]
            self._split_changes(outcome, parent)
        if factor.has_scenarios:
            self._follow_scenarios(position_of)
        else:
            self.leaders[self._period_of_revelation() :] = np.arange(len(factor.outcomes))
        self._check_nodes_agree()

    @property
    def first_branching(self) -> int:
        """The first stage in which the outcomes differ, or the number of stages if none does."""
        return int((~self.leaders.any(axis=1)).sum())

    def changes_stage(self, t: int) -> bool:
        """Return whether some outcome changes a number of stage `t`."""
        return any(outcome.changes for outcome in self.by_stage[t].outcomes)

    def random_count(self, t: int) -> int:
        """Return how many numbers of stage `t` some outcome changes."""
        return len({address for each in self.by_stage[t].outcomes for address in each.changes})

    def node_counts(self) -> list[int]:
        """Return how many outcomes can be told apart in each stage."""
        return [len(np.unique(leaders)) for leaders in self.leaders]

    def _stage_of(self, address: Address) -> int:
        """Return the stage whose programs have a number. The objective's constant is the last's."""
        kind, row, column = address
        if row == OBJECTIVE and kind == "rhs":
            return len(self._periods.names) - 1
        if row == OBJECTIVE or kind in ("lower", "upper"):
            return self._periods.column_stages[column]
        return self._periods.row_stages[row]

    def _split_changes(self, outcome: Outcome, parent: int | None) -> None:
        """Add an outcome to the factor of each stage. `parent` is the position of its parent."""
        for staged in self.by_stage:
            inherited = None if parent is None else staged.outcomes[parent]
            staged.outcomes.append(Outcome(outcome.name, outcome.probability, inherited))
        for address, value in outcome.changes.items():
            self.by_stage[self._stage_of(address)].outcomes[-1].changes[address] = value

    def _period_of_revelation(self) -> int:
        """Return the stage in which a block or a single number becomes known."""
        factor = self.factor
        stated = {outcome.period for outcome in factor.outcomes} - {None}
        if len(stated) > 1:
            raise factor.line.error(f"{factor.title} is revealed in more than one period.")
        stages = [self._stage_of(address) for each in factor.outcomes for address in each.changes]
        period = stated.pop() if stated else None
        if period is None:
            period = min(stages, default=len(self._periods.names) - 1)
        return max(period, 1)  # There is only one root.

    def _follow_scenarios(self, position_of: dict[Outcome, int]) -> None:
        """Let each scenario share its parent's nodes up to the period in which it branches."""
        stage_count = len(self._periods.names)
        on_core: dict[int, int] = {}  # By stage, the first scenario that is still the core there.
        for k, outcome in enumerate(self.factor.outcomes):
            branching = outcome.period
            if branching is None:
                differing = (t for t in range(stage_count) if self._differs_from_parent(t, k))
                branching = next(differing, stage_count - 1)
            self.leaders[1:, k] = k
            for t in range(1, branching):
                if outcome.parent is None:
                    self.leaders[t, k] = on_core.setdefault(t, k)
                else:
                    self.leaders[t, k] = self.leaders[t, position_of[outcome.parent]]

    def _differs_from_parent(self, t: int, k: int) -> bool:
        """Return whether the k-th scenario changes a number of stage `t`."""
        outcome = self.by_stage[t].outcomes[k]
        return self._difference(outcome, outcome.parent or Outcome("", 0.0)) is not None

    def _difference(self, one: Outcome, other: Outcome) -> Address | None:
        """Return a number to which two outcomes give different values, if there is one."""
        one_changes = one.all_changes()
        other_changes = other.all_changes()
        core = self._core
        for address in one_changes | other_changes:
            if one_changes.get(address) == other_changes.get(address):
                continue
            if effect_of(address, one_changes, core) != effect_of(address, other_changes, core):
                return address
        return None

    def _check_nodes_agree(self) -> None:
        """Refuse a number that differs between outcomes in a stage that cannot tell them apart."""
        for t, staged in enumerate(self.by_stage):
            for k, leader in enumerate(self.leaders[t].tolist()):
                outcome = staged.outcomes[k]
                # An outcome that has a leader other than itself has the same one as its parent.
                only_inherits = outcome.parent is not None and not outcome.changes
                if k == leader or only_inherits:
                    continue
                address = self._difference(outcome, staged.outcomes[leader])
                if address is not None:
                    raise self._too_late(t, k, leader, address)

    def _too_late(self, t: int, k: int, leader: int, address: Address) -> Exception:
        """Return the error for two outcomes that disagree on a number of their common node."""
        outcome = self.factor.outcomes[k]
        period = self._periods.names[t]
        number = self._core.describe(*address)
        if self.factor.has_scenarios:
            other = self.factor.outcomes[leader].name
            cause = (
                f"the scenarios {other!r} and {outcome.name!r} share their node in the period "
                f"{period}, but disagree on {number}."
            )
        elif t == 0:
            cause = f"{number} is random, but belongs to the first period, {period}."
        else:
            cause = f"{number} belongs to the period {period}, but is revealed only later."
        return (outcome.line or self.factor.line).error(cause)


def staged_factors(factors: list[Factor], core: Core, periods: Periods) -> list[StagedFactor]:
    """Return the factors in the order in which they branch. Refuse an unsound or too large tree."""
    _check_no_row_looks_ahead(factors, core, periods)
    for factor in factors:
        if factor.continuous is not None:
            raise factor.line.error(
                f"the distribution {factor.continuous.distribution} is continuous. With more than "
                "two periods it must be DISCRETE: list a few outcomes for it."
            )
    staged = [StagedFactor(factor, core, periods) for factor in factors]
    counts = zip(*(each.node_counts() for each in staged), strict=True)
    check_size([math.prod(of_stage) for of_stage in counts], periods.widths)
    return sorted(staged, key=lambda each: each.first_branching)


def stored_numbers(staged: list[StagedFactor], stage_count: int) -> int:
    """Return the random numbers of all node programs.

    A stage has a program for each combination of the outcomes that change it.
    """
    programs = [1] * stage_count
    widths = [0] * stage_count
    for factor in staged:
        for t, count in enumerate(factor.node_counts()):
            if factor.changes_stage(t):
                programs[t] *= count
                widths[t] += factor.random_count(t)
    return sum(count * width for count, width in zip(programs, widths, strict=True))


def _check_no_row_looks_ahead(factors: list[Factor], core: Core, periods: Periods) -> None:
    """Refuse a coefficient whose column is of a later period than its row."""
    in_stoch = (
        ((row, column), value)
        for factor in factors
        for outcome in factor.outcomes
        for (kind, row, column), value in outcome.changes.items()
        if kind == "entries"
    )
    for (row, column), value in chain(core.entries.items(), in_stoch):
        column_stage = periods.column_stages[column]
        if value and row != OBJECTIVE and column_stage > periods.row_stages[row]:
            raise InputError(
                f"{core.path}: {core.describe('entries', row, column)} looks ahead. The row is of "
                f"the period {periods.names[periods.row_stages[row]]}, and the column of "
                f"{periods.names[column_stage]}. Move the row to that period in the time file."
            )
