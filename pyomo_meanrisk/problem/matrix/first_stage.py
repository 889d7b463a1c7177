"""The first stage of a two-stage program: its variables' names, bounds and integrality.

Scenarios may state different bounds for a first-stage variable, and a decision has to suit every
one of them. Each MPI rank finds the `FirstStage` of its own scenarios, and `FirstStage.join`
intersects those, so no process needs to hold all scenarios.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_meanrisk._common import Flags, Floats, InputError, finite_number, some_of
from pyomo_meanrisk.problem.decisions import values_by_name

from .fingerprints import are_alike, not_repeatable
from .program import INTEGRALITY, Program

#: A box is listable if it holds at most 2 to this power of decisions. A table with one bound for
#: each of them is then small enough to update after every cut.
_MAX_LOG2_LISTABLE_DECISIONS = 17
#: How far outside a box a decision may lie and still count as inside, to allow for rounding errors.
_BOX_TOLERANCE = 1e-9
#: A solver says 80.00000000000009 for 80. A value is rounded to this many decimals if that removes
#: only noise.
_TIDY_DECIMALS = 8
#: The relative change of a value that counts as noise: a few hundred times the machine precision.
_RELATIVE_NOISE = 1e-13


class Box(NamedTuple):
    """Lower and upper bounds on the first-stage variables."""

    lower: Floats
    upper: Floats

    @property
    def empty(self) -> bool:
        """Whether some variable's lower bound is above its upper bound."""
        return bool(np.any(self.lower > self.upper))

    def holds(self, x: Floats) -> Flags:
        """Return whether the decision `x` lies in the box; for a table, whether each row does."""
        is_within = (x >= self.lower - _BOX_TOLERANCE) & (x <= self.upper + _BOX_TOLERANCE)
        return np.all(is_within, axis=-1)

    def split(self, column: int, below: float, above: float) -> tuple["Box", "Box"]:
        """Return the part with  x[column] ≤ below,  and the part with  x[column] ≥ above."""
        upper = self.upper.copy()
        upper[column] = below
        lower = self.lower.copy()
        lower[column] = above
        return Box(self.lower, upper), Box(lower, self.upper)


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The first stage that some scenarios have in common."""

    #: The names of the variables, in the order of the columns.
    names: tuple[str, ...]
    #: 1 where the user minimizes a cost, and −1 where the user maximizes a profit.
    sign: int
    #: The last of the `names`, if those come from mpi-sppy's ``nonant_ef_suppl_list``.
    supplementary: tuple[str, ...]
    #: The tightest bounds that any of the scenarios states.
    box: Box
    #: Whether each variable is an integer in any of the scenarios.
    integer: Flags
    #: The fingerprints of the scenarios that ranks have built as separate models, by scenario
    #: name. They show whether two ranks got the same numbers for a scenario.
    fingerprints: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def join(cls, parts: Sequence["FirstStage"]) -> "FirstStage":
        """Return the first stage whose decisions suit every one of the `parts`.

        Parts that have built the same scenario must have found the same numbers in it.
        """
        fingerprints = _joined_fingerprints(parts)
        integer = np.any([part.integer for part in parts], axis=0)
        lower = np.max([part.box.lower for part in parts], axis=0)
        upper = np.min([part.box.upper for part in parts], axis=0)
        # Adding zero turns the −0.0 that `ceil` gives into 0.0.
        lower = np.where(integer, np.ceil(lower - INTEGRALITY), lower) + 0.0
        upper = np.where(integer, np.floor(upper + INTEGRALITY), upper)
        return replace(parts[0], box=Box(lower, upper), integer=integer, fingerprints=fingerprints)

    @property
    def has_continuous(self) -> bool:
        """Whether some variable is neither integer nor fixed."""
        is_free = self.box.lower < self.box.upper
        return bool((~self.integer & is_free).any())

    @property
    def is_listable(self) -> bool:
        """Whether the box holds few enough decisions to keep a bound for each."""
        lower, upper = self.box
        is_discrete = self.integer | (lower == upper)
        value_counts = np.where(is_discrete, np.maximum(upper - lower, 0) + 1, np.inf)
        return bool(np.log2(value_counts).sum() <= _MAX_LOG2_LISTABLE_DECISIONS)

    def impose(self, program: Program) -> Program:
        """Return a scenario's program with the bounds and integrality of this first stage."""
        integer = np.concatenate([self.integer, program.integer[len(self.integer) :]])
        return replace(program, integer=integer).within(self.box.lower, self.box.upper)

    def decision(self, given: Any) -> Floats:
        """Return the user's decision as a vector, or refuse it if its names do not match.

        `given` maps variable names to values, or is a result. Supplementary variables may be left
        out, and are NaN then.
        """
        values = values_by_name(given, self.names)

        known = set(self.names)
        unknown = [name for name in values if name not in known]
        if unknown:
            raise InputError(
                f"The decision has {some_of(unknown)}, but the first-stage variables are "
                f"{some_of(self.names)}."
            )
        optional = set(self.supplementary)
        missing = [name for name in self.names if name not in values and name not in optional]
        if missing:
            raise InputError(f"The decision has no value for {some_of(missing)}.")

        x = np.full(len(self.names), np.nan)
        for column, name in enumerate(self.names):
            if name in values:
                x[column] = finite_number(f"The value of {name}", values[name])
        return x

    def snap(self, x: Floats) -> Floats:
        """Return the nearest point to `x` that is integer where it must be, and lies in the box."""
        tidy = np.round(x, _TIDY_DECIMALS)
        is_noise = np.abs(tidy - x) <= _RELATIVE_NOISE * (1 + np.abs(x))
        x = np.where(is_noise, tidy, x)
        x = np.where(self.integer, np.round(x), x)
        # Adding zero turns −0.0 into 0.0, so that equal decisions have equal bytes.
        return np.clip(x, self.box.lower, self.box.upper) + 0.0


def _joined_fingerprints(parts: Sequence[FirstStage]) -> dict[str, float]:
    """Return the fingerprints of all `parts`, and refuse a scenario on which two disagree."""
    joined: dict[str, float] = {}
    for part in parts:
        for name, fingerprint in part.fingerprints.items():
            earlier = joined.setdefault(name, fingerprint)
            if not are_alike(earlier, fingerprint):
                raise not_repeatable(name)
    return joined
