"""A mixed-integer linear program in matrix form, and one scenario stated as such."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._common import Flags, Floats


@dataclass(frozen=True, eq=False)
class Program:
    """min cost·z + offset, with row_lower ≤ matrix z ≤ row_upper and lower ≤ z ≤ upper.

    Programs share their arrays, so nothing may write to one.
    """

    cost: Floats
    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Flags
    offset: float = 0.0

    def within(self, lower: Floats, upper: Floats) -> "Program":
        """This program with other bounds on its leading columns."""
        count = len(lower)
        return replace(
            self,
            lower=np.concatenate([lower, self.lower[count:]]),
            upper=np.concatenate([upper, self.upper[count:]]),
        )

    def relaxed(self) -> "Program":
        """The LP relaxation."""
        return replace(self, integer=np.zeros(len(self.cost), dtype=bool))

    def with_integers_fixed(self, z: Floats) -> "Program":
        """The LP that is left when the integer variables keep their values in `z`."""
        whole = self.rounded(z)
        lower, upper = (np.where(self.integer, whole, limit) for limit in (self.lower, self.upper))
        return replace(self.relaxed(), lower=lower, upper=upper)

    def without_objective(self) -> "Program":
        """The program that only asks for a feasible point."""
        return replace(self, cost=np.zeros(len(self.cost)), offset=0.0)

    def admits(self, z: Floats) -> bool:
        """Whether `z` is feasible, to a little more than solvers' tolerance."""
        activity = self.matrix @ z
        room = 2e-6 + 1e-9 * (abs(self.matrix) @ np.abs(z))
        rows = (activity >= self.row_lower - room) & (activity <= self.row_upper + room)
        columns = np.abs(z - self.rounded(z)) <= 1e-5 + 1e-9 * np.abs(z)
        return bool(rows.all() and columns.all())

    def rounded(self, z: Floats) -> Floats:
        """A solver's point without its noise: whole where it must be, and within bounds."""
        return np.clip(np.where(self.integer, np.round(z), z), self.lower, self.upper) + 0.0

    def fingerprint(self) -> bytes:
        """Equal for programs with the same data."""
        digest = hashlib.blake2b(repr((self.matrix.shape, self.offset)).encode())
        entries = (self.matrix.data, self.matrix.indices, self.matrix.indptr)
        limits = (self.row_lower, self.row_upper, self.lower, self.upper, self.integer)
        for array in (self.cost, *entries, *limits):
            digest.update(array.tobytes())
        return digest.digest()


@dataclass(frozen=True, eq=False)
class Scenario:
    """One scenario. Its program minimizes, and has the first-stage variables as leading columns."""

    program: Program
    first_stage: tuple[str, ...]
    recourse: tuple[str, ...]
    #: None stands for an equal share.
    probability: float | None
    #: 1 where the user minimizes a cost, and −1 where the user maximizes a profit.
    sign: int
