"""The store of Benders cuts, which all methods and heuristics of a run share.

An optimality cut  f_j(x) ≥ constant + slopes · x  bounds the cost of scenario j from below. Cuts
are kept by scenario and never summed in the store, so they hold for every risk measure. The highest
cuts at a point are found for all scenarios at once, by one matrix product.

Each scenario has a limited number of slots for cuts. When they are full, a new cut replaces the one
that has gone longest without being the highest. Losing a cut can weaken later bounds, but never
makes one wrong.

A feasibility cut  slopes · x + constant ≤ 0  holds wherever all scenarios have feasible recourse.
Those are never dropped. A cut or plane in one array has its slopes first, and its constant last.

A *pass* solves the scenario LPs at one point, and so brings up to one new cut per scenario.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.measures import Formula
from pyomo_meanrisk.subproblems.recourse.lp_results import FeasibilityCut, OptimalityCuts

#: Values of cuts that differ by less than this share of their size differ only by rounding.
RELATIVE_ROUNDING = 1e-12

#: The most slots of all scenarios together. That limits memory, and the time of every look-up.
_MOST_SLOTS = 3_000_000
#: The most slots of one scenario. Older cuts than that are seldom the highest again.
_MOST_SLOTS_PER_SCENARIO = 200
#: A scenario may have this many slots however many scenarios there are, to model a kink or two.
_ASSURED_SLOTS_PER_SCENARIO = 3
#: Slots are added a quarter at a time: seldom enough to save copying, and with few left empty.
_SLOT_GROWTH_SHARE = 0.25

#: The most floats in the table of slopes, to limit its memory.
_MOST_SLOPE_ENTRIES = 12_000_000
#: Whatever its memory, the table may have this many rows per scenario, so that a few passes fit.
_ASSURED_SLOPE_ROWS_PER_SCENARIO = 4
#: The rows of a new table. It grows as needed.
_INITIAL_SLOPE_ROWS = 16
#: A rebuilt table has this many times the rows that it needs, so that rebuilding is rare.
_SLOPE_TABLE_GROWTH = 3
#: Cuts are evicted until the table is no fuller than this, or the next pass would fill it again.
_FULLEST_SLOPE_TABLE = 0.75
#: One round of eviction keeps this share of the slots, so that little more goes than has to.
_KEPT_SLOT_SHARE = 0.75
#: Eviction leaves each scenario at least this many cuts. The table always has room for those.
_FEWEST_KEPT_SLOTS = 2

#: A feasibility cut is divided by its violation, but by no less than this, to keep it well scaled.
_SMALLEST_VIOLATION_DIVISOR = 1e-3


class HighestCuts(NamedTuple):
    """Each scenario's highest optimality cut at some first-stage point."""

    #: By scenario, the cut's value at the point. It is −inf for a scenario that has no cut.
    values: Floats
    #: By scenario, the cut's constant.
    constants: Floats
    #: By scenario, the row of `slope_table` that holds the cut's slopes.
    slope_rows: Integers
    #: The slopes of all stored cuts. It is the store's own array, and must not be written to.
    slope_table: Floats

    def slopes_of(self, scenarios: Integers) -> Floats:
        """Return the slopes of these scenarios' cuts, one row per scenario."""
        return self.slope_table[self.slope_rows[scenarios]]

    def weighted_sums(self, weights: Floats, starts: Integers) -> Floats:
        """Return the weighted sum of the cuts for each group of consecutive scenarios.

        The `weights` are nonnegative. `starts` has each group's first scenario, and then the number
        of scenarios. The result has one row per group: the slopes, then the constant.
        """
        # A sparse matrix that picks each scenario's row of the table saves copying those rows.
        shape = (len(starts) - 1, len(self.slope_table))
        selection = sparse.csr_array((weights, self.slope_rows, starts), shape)
        slopes = selection @ self.slope_table
        # A scenario without weight may have no cut, and 0 · −inf must be avoided.
        weighted_constants = weights * np.where(weights > 0, self.constants, 0)
        constants = np.add.reduceat(weighted_constants, starts[:-1])
        return np.column_stack([slopes, constants])

    def plane(self, formula: Formula, p: Floats) -> Floats:
        """Return a plane in x under the convex terms of `formula`: the slopes, then the constant.

        The plane is  Σ q_j c_j(x) + b,  where c_j are the cuts, and  Σ q_j f_j + b  supports the
        formula at their values. So at the cuts' point it is as high as they allow. Terms that are
        not convex are left out.
        """
        weights, constant = formula.support(self.values, p)
        one_group = np.array([0, len(weights)])
        plane = self.weighted_sums(weights, one_group)[0]
        plane[-1] += constant
        return plane


class Cuts:
    """Stores all feasibility cuts, and the optimality cuts that have lately been the highest.

    `x_count` is the number of first-stage variables.
    """

    def __init__(self, scenario_count: int, x_count: int) -> None:
        #: By scenario, whether it has an optimality cut at all.
        self.has_optimality_cut = np.zeros(scenario_count, dtype=bool)
        #: The feasibility cuts, in the order of their arrival.
        self.feasibility: list[Floats] = []
        #: By its index in `feasibility`, the scenario whose LP a cut has come from.
        self.feasibility_scenarios: dict[int, int] = {}
        #: The feasibility cuts from mixed-integer rounding. They hold for integer decisions only,
        #: and so they strengthen the extensive form too.
        self.mir_cuts: list[Floats] = []

        #: The slopes of the optimality cuts. Scenarios that share a dual solution share a row.
        self._slope_table = np.zeros((_INITIAL_SLOPE_ROWS, x_count))
        #: How many rows of the table are filled. Row 0 is all zeros, for empty slots to point to.
        self._filled_rows = 1

        #: By scenario and slot, the cut's row in the table of slopes.
        self._slope_rows = np.zeros((scenario_count, 1), dtype=np.int32)
        #: By scenario and slot, the cut's constant. It is −inf in an empty slot.
        self._constants = np.full((scenario_count, 1), -np.inf)
        #: By scenario and slot, the look-up at which the cut was last the highest. 0 if empty.
        self._last_used = np.zeros((scenario_count, 1), dtype=np.int32)
        #: The number of the latest look-up.
        self._lookup = 1
        affordable_slots = _MOST_SLOTS // scenario_count
        self._most_slots = int(
            np.clip(affordable_slots, _ASSURED_SLOTS_PER_SCENARIO, _MOST_SLOTS_PER_SCENARIO)
        )

    @property
    def _slot_count(self) -> int:
        """The number of slots that each scenario has now."""
        return self._slope_rows.shape[1]

    def at(self, x: Floats) -> HighestCuts:
        """Return each scenario's highest cut at `x`, and mark those cuts as recently used."""
        slope_table = self._slope_table[: self._filled_rows]
        values = (slope_table @ x).take(self._slope_rows)
        values += self._constants

        # Indices into the flattened arrays, which are quicker than pairs of scenario and slot.
        first_slots = self._slot_count * np.arange(len(values))
        highest = first_slots + values.argmax(axis=1)
        self._lookup += 1
        self._last_used.put(highest[self.has_optimality_cut], self._lookup)
        return HighestCuts(
            values=values.take(highest),
            constants=self._constants.take(highest),
            slope_rows=self._slope_rows.take(highest),
            slope_table=slope_table,
        )

    def of_scenario(self, scenario: int) -> Floats:
        """Return the optimality cuts of one scenario, one per row."""
        is_filled = self._constants[scenario] > -np.inf
        slopes = self._slope_table[self._slope_rows[scenario, is_filled]]
        return np.column_stack([slopes, self._constants[scenario, is_filled]])

    def add(self, x: Floats, new_cuts: OptimalityCuts) -> None:
        """Store `new_cuts`, which were found at `x`: at most one per scenario."""
        scenarios = new_cuts.scenarios
        # Keep only the slopes that some cut refers to, and renumber the references.
        is_used = np.bincount(new_cuts.slope_rows, minlength=len(new_cuts.slopes)) > 0
        slopes = new_cuts.slopes[is_used]
        new_numbers = np.cumsum(is_used) - 1
        rows = new_numbers[new_cuts.slope_rows]

        self._make_room_for_slopes(len(slopes))
        lacks_empty_slot = self._last_used[scenarios].min(axis=1) > 0
        if lacks_empty_slot.any() and self._slot_count < self._most_slots:
            self._add_slots()

        first_row = self._filled_rows
        self._filled_rows += len(slopes)
        self._slope_table[first_row : self._filled_rows] = slopes

        # Each cut takes an empty slot, or else the one that was used longest ago.
        slots = self._last_used[scenarios].argmin(axis=1)
        self._slope_rows[scenarios, slots] = first_row + rows
        self._constants[scenarios, slots] = new_cuts.values - (slopes @ x)[rows]
        self._last_used[scenarios, slots] = self._lookup
        self.has_optimality_cut[scenarios] = True

    def add_feasibility_cut(self, x: Floats, found: FeasibilityCut) -> None:
        """Store a feasibility cut that the point `x` violates."""
        cut = found.cut
        self.feasibility_scenarios[len(self.feasibility)] = int(found.scenarios[0])
        # Scale a small violation up towards 1, so that a master's tolerance cannot let x through.
        violation = cut[:-1] @ x + cut[-1]
        self.feasibility.append(cut / np.clip(violation, _SMALLEST_VIOLATION_DIVISOR, 1))

    def add_mir_cut(self, cut: Floats) -> None:
        """Store a feasibility cut from mixed-integer rounding."""
        self.feasibility.append(cut)
        self.mir_cuts.append(cut)

    def optimality_cuts(self) -> tuple[Floats, Integers, Floats]:
        """Return the constants and slope rows by scenario and slot, and the table of slopes.

        They are the store's own arrays. An empty slot has the constant −inf.
        """
        return self._constants, self._slope_rows, self._slope_table[: self._filled_rows]

    def set_optimality_cuts(self, constants: Floats, slope_rows: Integers, slopes: Floats) -> None:
        """Replace all optimality cuts by those that `optimality_cuts` has given in some run."""
        self._constants = constants[:, : self._most_slots].copy()
        self._slope_rows = slope_rows[:, : self._most_slots].astype(np.int32, order="C")
        self._slope_table = np.array(slopes, order="C")
        self._filled_rows = len(slopes)
        is_filled = self._constants > -np.inf
        self._last_used = np.where(is_filled, self._lookup, 0).astype(np.int32)
        self.has_optimality_cut[:] = is_filled.any(axis=1)

    def _add_slots(self) -> None:
        """Give every scenario more empty slots."""
        wanted = 1 + int(_SLOT_GROWTH_SHARE * self._slot_count)
        extra = min(wanted, self._most_slots - self._slot_count)
        padding = ((0, 0), (0, extra))
        self._slope_rows = np.pad(self._slope_rows, padding)
        self._last_used = np.pad(self._last_used, padding)
        self._constants = np.pad(self._constants, padding, constant_values=-np.inf)

    def _make_room_for_slopes(self, new_rows: int) -> None:
        """Make sure that the table of slopes has `new_rows` free rows.

        A full table is rebuilt without the rows that no cut uses. If it would still take too much
        memory, the stalest cuts are evicted first.
        """
        if self._filled_rows + new_rows <= len(self._slope_table):
            return
        old_table = self._slope_table
        variable_count = old_table.shape[1]
        most_rows = max(
            _MOST_SLOPE_ENTRIES // max(variable_count, 1),
            _ASSURED_SLOPE_ROWS_PER_SCENARIO * len(self.has_optimality_cut),
        )

        used_rows = self._used_slope_rows()
        while (
            len(used_rows) + new_rows > _FULLEST_SLOPE_TABLE * most_rows
            and self._slot_count > _FEWEST_KEPT_SLOTS
        ):
            self._evict_stalest_cuts()
            used_rows = self._used_slope_rows()

        needed_rows = len(used_rows) + new_rows
        capacity = max(min(_SLOPE_TABLE_GROWTH * needed_rows, most_rows), needed_rows)
        self._slope_table = np.empty((capacity, variable_count))
        self._filled_rows = len(used_rows)
        # With mode="clip", NumPy writes straight to `out` and makes no temporary copy.
        np.take(old_table, used_rows, axis=0, out=self._slope_table[: len(used_rows)], mode="clip")
        self._slope_rows = np.searchsorted(used_rows, self._slope_rows).astype(np.int32)

    def _used_slope_rows(self) -> Integers:
        """Return the rows of the table of slopes that some slot points to, in ascending order."""
        return np.flatnonzero(np.bincount(self._slope_rows.ravel()))

    def _evict_stalest_cuts(self) -> None:
        """Take some slots from every scenario: those whose cuts were used longest ago."""
        kept_count = max(int(_KEPT_SLOT_SHARE * self._slot_count), _FEWEST_KEPT_SLOTS)
        most_recent_first = np.argsort(-self._last_used, axis=1)
        kept = most_recent_first[:, :kept_count]
        self._slope_rows = np.take_along_axis(self._slope_rows, kept, axis=1)
        self._constants = np.take_along_axis(self._constants, kept, axis=1)
        self._last_used = np.take_along_axis(self._last_used, kept, axis=1)
