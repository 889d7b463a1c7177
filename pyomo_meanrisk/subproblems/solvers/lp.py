"""An LP that stays in its HiGHS instance, so that each solve starts from the last basis.

Cutting-plane methods solve long sequences of LPs that differ in a few bounds, costs or rows. An
`Lp` takes such changes in place, and gives the duals, rays and bases that cuts are made from.
"""

from typing import Any

import numpy as np
from highspy import HighsModelStatus as Status
from highspy import HighsStatus
from scipy import sparse

from pyomo_meanrisk._common import Floats, InputError, Integers
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.subproblems.parallel.clock import Clock

from .highs import Highs
from .highs_instance import UNBOUNDED_STATUSES, new_instance, on_a_new_thread, pass_program
from .request import INFEASIBLE, Solution

#: The statuses that settle an LP. After any other, it is solved once more from scratch.
_CONCLUSIVE_STATUSES = (Status.kOptimal, Status.kInfeasible, Status.kUnbounded)
#: The box of `row_duals` reaches this many times a value's magnitude to either side. It is so wide
#: that it binds only along a ray.
_BOX_RADIUS_FACTOR = 1000
_PRIMAL_TOLERANCE_OPTION = "primal_feasibility_tolerance"
_DUAL_TOLERANCE_OPTION = "dual_feasibility_tolerance"
#: The least value that HiGHS allows for these options.
_LEAST_TOLERANCE = 1e-10


class Lp:
    """A warm-started LP in HiGHS. `options` are HiGHS's, and `solver` gives the clock.

    If HiGHS refuses the program or a change to it, the instance no longer holds the LP that the
    caller has in mind. Solves then claim nothing, until the next `load`.
    """

    def __init__(self, solver: Highs, program: Program | None = None, /, **options: Any) -> None:
        self._solver = solver
        # Untyped, because highspy's stubs lack some of its methods.
        self._highs: Any = new_instance({"threads": solver.threads, **options})
        #: Whether HiGHS has accepted the program and every change since.
        self._is_intact = False
        #: HiGHS's primal and dual values from the last solve that was optimal.
        self._last_optimum: Any = None
        if program is not None:
            self.load(program)

    def load(self, program: Program) -> None:
        """Replace the LP by the relaxation of `program`."""
        self._is_intact = pass_program(self._highs, program.relaxed())

    def set_bounds(self, columns: Integers, lower: Floats, upper: Floats) -> None:
        """Change the bounds of some columns."""
        self._note_status(self._highs.changeColsBounds(len(columns), columns, lower, upper))

    def set_costs(self, columns: Integers, costs: Floats) -> None:
        """Change the costs of some columns."""
        self._note_status(self._highs.changeColsCost(len(columns), columns, costs))

    def set_row_bounds(self, rows: Integers, lower: Floats, upper: Floats) -> None:
        """Change the lower and upper limits of some rows."""
        self._note_status(self._highs.changeRowsBounds(len(rows), rows, lower, upper))

    def add_rows(self, rows: sparse.csr_array, lower: Floats) -> bool:
        """Append the constraints  rows · z ≥ lower, and return whether HiGHS has accepted them.

        `rows` may cover only the leading columns. If HiGHS refuses them, the LP stays as it was.
        """
        count = len(lower)
        upper = np.full(count, np.inf)
        row_starts = rows.indptr[:-1]
        status = self._highs.addRows(
            count, lower, upper, rows.nnz, row_starts, rows.indices, rows.data
        )
        return status != HighsStatus.kError

    def delete_rows(self, rows: Integers) -> None:
        """Remove some rows. The later rows move up to fill their places."""
        self._note_status(self._highs.deleteRows(len(rows), rows))

    def basis(self) -> Any:
        """Return a copy of the current basis, which takes one byte per row and column."""
        return self._highs.getBasis()

    def start_from(self, basis: Any) -> None:
        """Start the next solve from the basis of an LP with the same rows and columns."""
        self._highs.setBasis(basis)

    def solve(self) -> Solution:
        """Solve the LP. Here `Solution.unbounded` may also stand for "unbounded or infeasible"."""
        if not self._is_intact:
            return Solution()
        status = self._solver.run(self._highs)
        if status not in _CONCLUSIVE_STATUSES:
            self._highs.clearSolver()  # Drops the basis, which may be what HiGHS has failed on.
            status = self._solver.run(self._highs)

        if status == Status.kInfeasible:
            return INFEASIBLE
        if status != Status.kOptimal:
            return Solution(unbounded=status in UNBOUNDED_STATUSES)
        self._last_optimum = self._highs.getSolution()
        return Solution(self._highs.getObjectiveValue(), np.array(self._last_optimum.col_value))

    def solve_strictly(self) -> Solution:
        """Solve the LP with the least tolerance on its rows and bounds."""
        return self._solve_with_least(_PRIMAL_TOLERANCE_OPTION)

    def solve_with_strict_duals(self) -> Solution:
        """Solve the LP with the least tolerance on the signs of its duals."""
        return self._solve_with_least(_DUAL_TOLERANCE_OPTION)

    def solve_from_scratch(self) -> Solution:
        """Solve the LP without its last basis."""
        self._highs.clearSolver()
        return self.solve()

    def reduced_costs(self) -> Floats:
        """Return the reduced costs of the columns, from the last optimal solve."""
        return np.array(self._last_optimum.col_dual)

    def duals(self) -> Floats:
        """Return the duals of the rows, from the last optimal solve."""
        return np.array(self._last_optimum.row_dual)

    def row_values(self) -> Floats:
        """Return the activities of the rows, from the last optimal solve."""
        return np.array(self._last_optimum.row_value)

    def ray(self) -> Floats | None:
        """Return a dual ray: row multipliers that prove the last solve's infeasibility, or None."""
        if self._highs.getNumNz() == 0:
            return None
        _status, has_ray, multipliers = self._highs.getDualRay()
        if not has_ray:
            return None
        return np.array(multipliers)

    def basic_variables(self) -> Integers:
        """Return the basic variables: a column by its number, and the slack of row i as −1 − i."""
        if self._highs.getNumNz() == 0:
            # HiGHS solves an LP without entries with no factorization, and crashes when asked for
            # that. All slacks are basic then.
            return -1 - np.arange(self._highs.getNumRow())
        _status, variables = self._highs.getBasicVariables()
        return variables

    def _solve_with_least(self, tolerance_option: str) -> Solution:
        """Solve the LP with one tolerance at its least, or at the usual value if that fails."""
        _status, usual_tolerance = self._highs.getOptionValue(tolerance_option)
        self._highs.setOptionValue(tolerance_option, _LEAST_TOLERANCE)
        solution = self.solve()
        self._highs.setOptionValue(tolerance_option, usual_tolerance)
        return self.solve() if solution.values is None else solution

    def _note_status(self, status: HighsStatus) -> None:
        """Remember if HiGHS has refused a change."""
        if status == HighsStatus.kError:
            self._is_intact = False


def row_duals(program: Program, near: Floats) -> Floats:
    """Return the row duals of an LP that has an optimum, except perhaps for rounding errors.

    `near` has the values of the leading columns at that optimum, roughly. If rounding errors in the
    costs make the LP unbounded, it is solved again within a wide box around these values.
    """
    radius = _BOX_RADIUS_FACTOR * (np.abs(near) + 1)
    lower = program.lower[: len(near)]
    upper = program.upper[: len(near)]
    box_lower = np.clip(near - radius, lower, upper)
    box_upper = np.clip(near + radius, lower, upper)
    for version in (program, program.within(box_lower, box_upper)):
        # Presolve would see a ray in a free column whose cost is only a rounding error.
        lp = Lp(Highs(Clock()), version, presolve="off")
        if on_a_new_thread(lp.solve).values is not None:
            return lp.duals()
    raise InputError("The model's numbers defeat the solver, so there are no duals.")
