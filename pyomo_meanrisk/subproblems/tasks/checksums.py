"""Sum up the user's scenarios in a few numbers, by which a checkpoint knows its problem.

Each scenario gets a checksum of its own, so the result does not depend on the ranks. It is a smooth
function of the data, since two builds of a Pyomo model may round their sums differently::

    checksum = Σ weight(position) · g(number),      g(v) = cos(1000 · ln |v|) + 2 · sign(v)

So g moves by about 1e-3 if a number changes by a millionth of itself, whatever its unit. The sum
over the numbers that a family's scenarios share is taken once, which makes many scenarios cheap.

Two builds of a Pyomo model may also have their rows and columns in another order, or a row turned
round. There the weights ignore positions and g ignores signs, and the scenario's fingerprint is
added to say which number stands where.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.problem.matrix.family import PARTS, Family, flatten, starts_of
from pyomo_meanrisk.problem.matrix.fingerprints import fingerprints_of
from pyomo_meanrisk.problem.matrix.labels import Names
from pyomo_meanrisk.problem.matrix.program import Program, entry_rows
from pyomo_meanrisk.subproblems.rank_context import RankContext
from pyomo_meanrisk.subproblems.task import Task

#: The scenarios' checksums are added up in this many sums, which keeps the file small.
_SUM_COUNT = 64
#: The frequency in g. It magnifies a rounding error to about 1e-13.
_FREQUENCY = 1000
#: Stands for an infinite bound, whose cosine would be NaN.
_HUGE = 1e300
#: The most numbers in one array, which keeps the work on a large family to a few megabytes.
_BATCH_NUMBERS = 1_000_000


@dataclass(frozen=True)
class SumUpScenarios(Task[Floats, tuple[Floats, Floats]]):
    """Compute the sums of checksums, and the magnitudes by which their rounding errors go."""

    #: The first-stage columns, in an order that every build of the problem shares.
    first_stage_order: Integers

    def run(self, context: RankContext) -> Floats:
        sums = np.zeros((2, _SUM_COUNT))
        if not context.indices:
            return sums
        source = context.source
        is_pyomo = isinstance(source.labels(context.indices[0]).rows, Names)
        for family in source.families(context.indices, context.clock.check):
            context.clock.check()
            checksums = self._of_family(family, is_pyomo)
            checksums += _g(source.probabilities[family.members], has_sign=False)
            # Each scenario has a weight of its own, so that their order matters.
            terms = _scrambled(family.members) * checksums
            which_sum = family.members % _SUM_COUNT
            sums[0] += np.bincount(which_sum, terms, _SUM_COUNT)
            sums[1] += np.bincount(which_sum, np.abs(terms) + family.template.size, _SUM_COUNT)
        return sums

    def join(self, parts: list[Floats]) -> tuple[Floats, Floats]:
        checksums, magnitudes = np.sum(parts, axis=0)
        return checksums, magnitudes

    def _of_family(self, family: Family, is_pyomo: bool) -> Floats:
        """Return the checksum of each scenario of a family."""
        template = family.template
        weights = _weights_by_part(template) if is_pyomo else _weights_by_position(template)
        shared_terms = weights * _g(flatten(template), has_sign=not is_pyomo)
        shared_terms[family.places] = 0
        checksums = np.full(len(family), shared_terms.sum())

        batch_size = max(_BATCH_NUMBERS // max(len(family.places), 1), 1)
        for start in range(0, len(family), batch_size):
            rows = slice(start, start + batch_size)
            varying = _g(family.values[rows], has_sign=not is_pyomo)
            checksums[rows] += varying @ weights[family.places]

        if is_pyomo:
            no_probabilities = np.zeros(len(family))
            x_count = len(self.first_stage_order)
            ranks = np.argsort(self.first_stage_order)
            return checksums + fingerprints_of(family, x_count, no_probabilities, ranks)
        return checksums + _scrambled(np.flatnonzero(template.integer)).sum()


def _g(numbers: Floats, has_sign: bool) -> Floats:
    """Return g of each number. It is 0 at 0, so that an entry which is left out counts as one."""
    magnitudes = np.minimum(np.abs(numbers), _HUGE)
    is_zero = magnitudes == 0
    waves = np.cos(_FREQUENCY * np.log(np.where(is_zero, 1, magnitudes)))
    signs = np.sign(numbers) if has_sign else 1
    return np.where(is_zero, 0, waves + 2 * signs)


def _weights_by_position(program: Program) -> Floats:
    """Return a weight for each of a program's numbers, which goes by its row and its column."""
    entries_start = starts_of(program)[PARTS.index("entries")]
    matrix = program.matrix
    cells = entry_rows(matrix) * matrix.shape[1] + matrix.indices
    return _scrambled(np.append(np.arange(entries_start), entries_start + cells))


def _weights_by_part(program: Program) -> Floats:
    """Return a weight for each of a program's numbers. A row's two limits have the same."""
    parts = [PARTS.index("row_lower" if name == "row_upper" else name) for name in PARTS]
    return _scrambled(np.repeat(parts, np.diff(starts_of(program))))


def _scrambled(counters: Integers) -> Floats:
    """Return a number between 1 and 2 for each integer. Those of neighbours are unrelated."""
    # Multiplicative hashing by 2⁶⁴ over the golden ratio, twice, with the high bits folded down.
    hashes = counters.astype(np.uint64) + np.uint64(1)
    for _ in range(2):
        hashes = hashes * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(32)
    return 1 + (hashes >> np.uint64(11)) / 2.0**53
