"""Sum up the user's scenarios in a few numbers, by which a checkpoint knows its problem.

Each scenario gets a checksum of its own, so the result does not depend on the ranks. It is a smooth
function of the data, since two builds of a Pyomo model may round their sums differently::

    checksum = Σ weight(position) · g(number),      g(v) = sin(1000 · ln |v|) + 2 · sign(v)

So g moves by about 1e-3 if a number changes by a millionth of itself, whatever its unit. A cosine
would not do, since it is the same for a number and its reciprocal.

Two builds of a Pyomo model may also have their rows and columns in another order, or a row turned
round. There a column's weights go by its name. A row has no weight: its numbers are summed with the
weights of their columns, and the sine of that sum says that they stand in one row.
"""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.problem.matrix.family import PARTS, Family, flatten, starts_of
from pyomo_meanrisk.problem.matrix.labels import Labels, Names
from pyomo_meanrisk.problem.matrix.program import Program, entry_rows
from pyomo_meanrisk.problem.source import Source
from pyomo_meanrisk.subproblems.rank_context import RankContext
from pyomo_meanrisk.subproblems.task import Task

#: The scenarios' checksums are added up in this many sums, which keeps the file small.
_SUM_COUNT = 64
#: The frequency in g. It magnifies a rounding error to about 1e-13.
_FREQUENCY = 1000
#: Stands for an infinite bound, whose sine would be NaN.
_HUGE = 1e300
#: The most numbers in one array, which keeps the work on a large family to a few megabytes.
_BATCH_NUMBERS = 1_000_000


@dataclass(frozen=True)
class SumUpScenarios(Task[Floats, tuple[Floats, Floats]]):
    """Compute the sums of checksums, and the magnitudes by which their rounding errors go."""

    def run(self, context: RankContext) -> Floats:
        sums = np.zeros((2, _SUM_COUNT))
        if not context.indices:
            return sums
        source = context.source
        is_pyomo = isinstance(source.labels(context.indices[0]).rows, Names)
        for family in source.families(context.indices, context.clock.check):
            context.clock.check()
            checksums = _by_name(family, source) if is_pyomo else _by_position(family, source)
            checksums += _g(source.probabilities[family.members])
            # Each scenario has a weight of its own, so that their order matters.
            terms = _scrambled(family.members) * checksums
            which_sum = family.members % _SUM_COUNT
            sums[0] += np.bincount(which_sum, terms, _SUM_COUNT)
            sums[1] += np.bincount(which_sum, np.abs(terms) + family.template.size, _SUM_COUNT)
        return sums

    def join(self, parts: list[Floats]) -> tuple[Floats, Floats]:
        checksums, magnitudes = np.sum(parts, axis=0)
        return checksums, magnitudes


def _by_position(family: Family, source: Source) -> Floats:
    """Return the checksum of each scenario of a family whose rows and columns keep their order."""
    template = family.template
    weights = _weights_by_position(template)
    # The numbers that all scenarios share are summed once, which makes many scenarios cheap.
    shared_terms = weights * _g(flatten(template))
    shared_terms[family.places] = 0
    checksums = np.full(len(family), shared_terms.sum())

    batch_size = max(_BATCH_NUMBERS // max(len(family.places), 1), 1)
    for start in range(0, len(family), batch_size):
        rows = slice(start, start + batch_size)
        checksums[rows] += _g(family.values[rows]) @ weights[family.places]
    checksums += _scrambled(np.flatnonzero(template.integer)).sum()

    # A checkpoint has its decisions and cuts by name, so each name must stay with its column.
    keys = _keys_of(source.first_stage.names)
    return checksums + _scrambled(keys) @ _scrambled(np.arange(len(keys)))


def _by_name(family: Family, source: Source) -> Floats:
    """Return the checksum of each scenario of a family whose columns are known by their names."""
    checksums = np.empty(len(family))
    batch_size = max(_BATCH_NUMBERS // len(flatten(family.template)), 1)
    for names, scenarios in _grouped_by_column_names(family, source):
        keys = _keys_of(names)
        for start in range(0, len(scenarios), batch_size):
            ks = scenarios[start : start + batch_size]
            checksums[ks] = _of_columns(family, ks, keys) + _of_rows(family, ks, keys)
    return checksums


def _grouped_by_column_names(
    family: Family, source: Source
) -> Iterator[tuple[list[str], Integers]]:
    """Yield the names of all columns, with the family's scenarios that share those names."""
    groups: dict[int, tuple[Labels, list[int]]] = {}
    for k, index in enumerate(family.members.tolist()):
        labels = source.labels(index)
        _, scenarios = groups.setdefault(id(labels.recourse), (labels, []))
        scenarios.append(k)
    for labels, scenarios in groups.values():
        yield [*labels.first_stage, *labels.recourse], np.array(scenarios)


def _of_columns(family: Family, ks: Integers, keys: Integers) -> Floats:
    """Return the part of the checksums that covers the objective, the bounds and integrality."""
    checksums = _g(family.table("offset", ks)[:, 0])
    for part in ("cost", "lower", "upper"):
        checksums += _g(family.table(part, ks)) @ _column_weights(keys, part)
    return checksums + _scrambled(keys[family.template.integer]).sum()


def _of_rows(family: Family, ks: Integers, keys: Integers) -> Floats:
    """Return the part of the checksums that covers the rows, whichever way round they stand."""
    matrix = family.template.matrix
    entry_weights = _column_weights(keys, "entries")[matrix.indices]
    cells = (np.arange(matrix.nnz), entry_rows(matrix))
    weighted_sum_by_row = sparse.csr_array((entry_weights, cells), (matrix.nnz, matrix.shape[0]))
    lower_weight, upper_weight = _scrambled(np.arange(2))

    def sines(entries: Floats, lower: Floats, upper: Floats) -> Floats:
        limits = lower_weight * _g(lower) + upper_weight * _g(upper)
        return np.sin(_g(entries) @ weighted_sum_by_row + limits).sum(axis=1)

    entries = family.table("entries", ks)
    lower = family.table("row_lower", ks)
    upper = family.table("row_upper", ks)
    return sines(entries, lower, upper) + sines(-entries, -upper, -lower)


def _keys_of(names: Sequence[str]) -> Integers:
    """Return a hash of each name, which is the same in every process."""
    return np.array([zlib.crc32(name.encode(errors="replace")) for name in names])


def _column_weights(keys: Integers, part: str) -> Floats:
    """Return a weight for each column's numbers in one part, given the hashes of their names."""
    return _scrambled(keys * len(PARTS) + PARTS.index(part))


def _g(numbers: Floats) -> Floats:
    """Return g of each number. It is 0 at 0, so that an entry which is left out counts as one."""
    magnitudes = np.minimum(np.abs(numbers), _HUGE)
    is_zero = magnitudes == 0
    waves = np.sin(_FREQUENCY * np.log(np.where(is_zero, 1, magnitudes)))
    return np.where(is_zero, 0, waves + 2 * np.sign(numbers))


def _weights_by_position(program: Program) -> Floats:
    """Return a weight for each of a program's numbers, which goes by its row and its column."""
    entries_start = starts_of(program)[PARTS.index("entries")]
    matrix = program.matrix
    cells = entry_rows(matrix) * matrix.shape[1] + matrix.indices
    return _scrambled(np.append(np.arange(entries_start), entries_start + cells))


def _scrambled(counters: Integers) -> Floats:
    """Return a number between 1 and 2 for each integer. Those of neighbours are unrelated."""
    # Multiplicative hashing by 2⁶⁴ over the golden ratio, twice, with the high bits folded down.
    hashes = counters.astype(np.uint64) + np.uint64(1)
    for _ in range(2):
        hashes = hashes * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(32)
    return 1 + (hashes >> np.uint64(11)) / 2.0**53
