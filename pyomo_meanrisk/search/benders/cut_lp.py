"""An LP over the first stage whose cuts come and go, while the solver keeps its basis.

Any cutting-plane loop on the first stage can build on it. It makes new rows numerically safe, keeps
up with the stored feasibility cuts, and drops the rows that have been slack for some time. It can
also tell which scenarios' cuts a row was made of, so that multipliers can be traced back to them.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.subproblems.pool import Pool
from pyomo_meanrisk.subproblems.solvers.request import Solution

from .cuts import Cuts

#: A slope below this share of its row's largest, or of 1, is what rounding has left of a zero.
_NEGLIGIBLE_SLOPE = 1e-11
#: A steeper row is scaled down to this slope. The solver's tolerance on the sign of its dual, times
#: a penalty's slope, would otherwise end the LP far above its optimum.
_STEEPEST_SLOPE = 1e4
#: That scaling divides a row by at most this, so that the solver still sees the coefficient of θ.
_GREATEST_DIVISOR = 1e7
#: A row with a larger coefficient is scaled down to this in any case: HiGHS refuses huge ones.
_LARGEST_COEFFICIENT = 1e9
#: A row counts as slack if it is further from its limit than the solver's tolerance explains.
_ABSOLUTE_SLACK = 1e-6
#: To count as slack, a row also has to be this share of its limit away, which allows for rounding.
_RELATIVE_SLACK = 1e-9
#: Deleting rows disturbs the solver's warm start. So it waits until more than this many are stale.
_FEWEST_ROWS_TO_DROP = 30
#: Deleting also waits until more than one in this many added rows is stale, to be worth the upset.
_ROWS_PER_STALE_ROW = 5
#: By how much a dual may have the wrong sign, for a row whose largest coefficient is 1. It is the
#: solver's own tolerance.
_DUAL_TOLERANCE = 1e-7

#: What is kept about each row that has been added.
_ADDED_ROW = np.dtype(
    [
        ("divisor", float),  # What the row was divided by for the solver.
        ("lower", float),  # Its lower limit in the solver.
        ("size", float),  # The magnitude of its largest coefficient in the solver.
        ("hash", np.int64),  # A hash of the numbers that it was given with.
        ("origin", object),  # Its `CutOrigin`, or None.
        ("is_permanent", bool),  # Whether it stays however long it is slack.
        ("slack_solves", int),  # How many successive solves have left it slack.
    ]
)


class CutOrigin(NamedTuple):
    """The scenario cuts that one row of an LP is the sum of."""

    #: The scenarios that have a part in the row.
    scenarios: Integers
    #: The weight of each one's cost in the row. It is zero for a feasibility cut.
    weights: Floats
    #: Each one's part of the row's slopes, with the weight already applied.
    slopes: Floats


def no_good_cut(box: Box, x: Floats) -> Floats:
    """Return the cut that removes the binary decision `x` from `box`, and no other decision.

    It says that at least one variable must leave the bound at which it is in `x`::

        Σ_{k at lower} (x_k − lower_k) + Σ_{k at upper} (upper_k − x_k)  ≥  1

    The result is the slopes and then the constant of  slopes · x + constant ≤ 0.
    """
    slopes = np.where(x == box.upper, 1.0, -1.0)
    slopes[box.lower == box.upper] = 0
    return np.append(slopes, 1 - slopes @ x)


class CutLp:
    """The LP relaxation of `program`, whose leading columns are the first stage, plus added rows.

    The `pool` of scenarios supplies the solver, and the store `cuts` the feasibility cuts.
    """

    def __init__(self, pool: Pool, program: Program, cuts: Cuts) -> None:
        #: The solver's LP. Callers may change its bounds, but must not add or delete rows. One that
        #: needs a proven bound calls `solve`, and not this LP's own.
        self.lp = pool.lp(program, presolve="off")
        self._box = pool.first_stage.box
        self._cuts = cuts
        #: The number of the program's own rows, which the added rows follow.
        self._own_row_count = len(program.row_lower)
        #: How many of the stored feasibility cuts have been added.
        self._feasibility_cuts_taken = 0
        #: One record for each added row, in the LP's order.
        self._added = np.zeros(0, dtype=_ADDED_ROW)

    def solve(self) -> Solution:
        """Solve the LP, and make sure of its bound.

        The solver accepts a dual that has the wrong sign by less than its tolerance. In the steep
        cut of a penalty, that can end a solve far above the optimum. The LP is then solved again,
        with the least tolerance and at last from scratch. If that fails too, there is no bound.
        """
        for solve in (self.lp.solve, self.lp.solve_with_strict_duals, self.lp.solve_from_scratch):
            solution = solve()
            if solution.values is None or self._duals_have_the_right_sign():
                return solution
        return solution._replace(bound=-math.inf)

    def has_rows(self, rows: Floats, lower: Floats) -> bool:
        """Return whether all of these rows have been added, and have not been dropped since."""
        return bool(np.isin(_hashes_of(rows, lower), self._added["hash"]).all())

    def add_rows(
        self,
        rows: Floats,
        lower: Floats,
        permanent: bool = False,
        origins: Sequence[CutOrigin] = (),
    ) -> bool:
        """Add  rows · (the leading columns) ≥ lower,  and return whether the LP has new rows now.

        `rows` may be overwritten. Rows that are `permanent` are never dropped. `origins` is empty,
        or has one entry per row.
        """
        count = len(lower)
        if count == 0:
            return False
        hashes = _hashes_of(rows, lower)
        lower = self._remove_negligible_slopes(rows, lower)
        sizes = np.abs(rows).max(axis=1)
        divisors = np.clip(sizes / _STEEPEST_SLOPE, 1, _GREATEST_DIVISOR)
        divisors = np.maximum(divisors, sizes / _LARGEST_COEFFICIENT)
        lower = lower / divisors
        accepted = self.lp.add_rows(sparse.csr_array(rows / divisors[:, None]), lower)
        if not accepted:
            return False

        new = np.zeros(count, dtype=_ADDED_ROW)
        new["divisor"] = divisors
        new["lower"] = lower
        new["size"] = sizes / divisors
        new["hash"] = hashes
        # An origin is a tuple, which a plain assignment would unpack.
        new["origin"] = np.fromiter(origins, dtype=object) if origins else None
        new["is_permanent"] = permanent
        self._added = np.append(self._added, new)
        return True

    def take_feasibility_cuts(self, records_origins: bool = False) -> None:
        """Add the feasibility cuts that have been stored since the last call, as permanent rows."""
        first_new = self._feasibility_cuts_taken
        self._feasibility_cuts_taken = len(self._cuts.feasibility)
        new_cuts = self._cuts.feasibility[first_new:]
        if not new_cuts:
            return

        origins = []
        if records_origins:
            for index, cut in enumerate(new_cuts, start=first_new):
                # A cut from rounding has no scenario of its own, and is booked to the first.
                scenario = self._cuts.feasibility_scenarios.get(index, 0)
                origins.append(
                    CutOrigin(np.array([scenario]), weights=np.zeros(1), slopes=cut[None, :-1])
                )
        self._add_permanent_cuts(np.array(new_cuts), origins)

    def add_no_good_cut(self, x: Floats) -> None:
        """Remove the binary decision `x` from the LP for good."""
        cut = no_good_cut(self._box, x)
        self._add_permanent_cuts(cut[None, :])

    def multipliers(self) -> Iterator[tuple[float, CutOrigin]]:
        """Yield the multiplier and origin of each binding row that has one, right after a solve.

        The multipliers are for the rows as they were given, before any scaling.
        """
        multipliers = self._duals() / self._added["divisor"]
        for multiplier, origin in zip(multipliers, self._added["origin"], strict=True):
            if multiplier > 0 and origin is not None:
                yield multiplier, origin

    def drop_slack_rows(self, patience: int) -> None:
        """Drop the added rows that more than `patience` solves in a row have left slack.

        Call this once after each solve, because it also does the counting.
        """
        added = self._added
        slacks = self.lp.row_values()[self._own_row_count :] - added["lower"]
        is_slack = slacks > _ABSOLUTE_SLACK + _RELATIVE_SLACK * np.abs(added["lower"])
        added["slack_solves"] = np.where(is_slack, added["slack_solves"] + 1, 0)
        is_stale = (added["slack_solves"] > patience) & ~added["is_permanent"]
        if is_stale.sum() <= max(len(is_stale) / _ROWS_PER_STALE_ROW, _FEWEST_ROWS_TO_DROP):
            return

        stale_rows = self._own_row_count + np.flatnonzero(is_stale)
        self.lp.delete_rows(stale_rows.astype(np.int32))
        self._added = added[~is_stale]

    def _duals(self) -> Floats:
        """Return the duals of the added rows, from the last optimal solve."""
        return self.lp.duals()[self._own_row_count :]

    def _duals_have_the_right_sign(self) -> bool:
        """Return whether no added row has a clearly negative dual."""
        return not np.any(self._duals() * self._added["size"] < -_DUAL_TOLERANCE)

    def _add_permanent_cuts(self, cuts: Floats, origins: Sequence[CutOrigin] = ()) -> None:
        """Add  slopes · x + constant ≤ 0  for each row of `cuts`, which has the constant last."""
        self.add_rows(-cuts[:, :-1], cuts[:, -1], permanent=True, origins=origins)

    def _remove_negligible_slopes(self, rows: Floats, lower: Floats) -> Floats:
        """Zero the tiny first-stage coefficients in `rows`, and return limits that allow for that.

        HiGHS would drop such an entry as if its variable were 0, which need not be valid. Here the
        limit is lowered by the most that the term can add to the row. Only where the variable has
        no bound on that side is it taken to be 0.
        """
        slopes = rows[:, : len(self._box.lower)]  # A view, so that writing to it changes `rows`.
        sizes = np.abs(slopes)
        is_negligible = sizes < _NEGLIGIBLE_SLOPE * sizes.max(axis=1, keepdims=True, initial=1)
        maximizers = np.where(slopes > 0, self._box.upper, self._box.lower)
        maximizers = np.nan_to_num(maximizers, posinf=0, neginf=0)
        removed_terms = np.where(is_negligible, slopes * maximizers, 0)
        slopes[is_negligible] = 0
        return lower - removed_terms.sum(axis=1)


def _hashes_of(rows: Floats, lower: Floats) -> list[int]:
    """Return a hash for each row with its limit."""
    return [hash((row.tobytes(), limit)) for row, limit in zip(rows, lower.tolist(), strict=True)]
