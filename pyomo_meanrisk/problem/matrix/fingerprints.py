"""Tell whether two builds of a scenario have the same numbers, without holding both.

A repeatable creator may still loop over a Python set, whose order differs between processes. Its
rows and columns then come in another order, and its sums are rounded differently. So a fingerprint
is no hash of bytes. It is a smooth function of the numbers that ignores names, the order of rows
and of second-stage columns, and which way round a row is written. As in colour refinement, rows and
columns take values from each other, so that it matters which number stands where.
"""

import math

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats, InputError, Integers

from .family import Family
from .program import entry_rows

#: Fingerprints this close are the same: far above rounding errors, and below any change of data.
_ABSOLUTE_TOLERANCE = 1e-7
#: The fingerprint of a large scenario is a long sum, whose rounding error grows with its size.
_RELATIVE_TOLERANCE = 1e-12
#: Stands for an infinite bound, whose sine would be NaN.
_HUGE = 1e30
#: The most numbers in one array, which keeps the work on a large family to a few megabytes.
_BATCH_NUMBERS = 250_000


def fingerprints_of(family: Family, first: int, probabilities: Floats) -> Floats:
    """Return the fingerprint of each scenario of a family that has `first` first-stage columns.

    `probabilities` are those that the scenarios state, and NaN where they state none.
    """
    template = family.template
    numbers_per_scenario = template.size + len(template.row_lower) + 1
    batch_size = max(_BATCH_NUMBERS // numbers_per_scenario, 1)
    batches = np.array_split(np.arange(len(family)), math.ceil(len(family) / batch_size))
    of_programs = np.concatenate([_of_programs(family, first, ks) for ks in batches])
    return of_programs + np.nan_to_num(probabilities)


def are_alike(one: float, other: float) -> bool:
    """Return whether two fingerprints differ by no more than rounding."""
    return math.isclose(one, other, rel_tol=_RELATIVE_TOLERANCE, abs_tol=_ABSOLUTE_TOLERANCE)


def not_repeatable(name: str) -> InputError:
    """Return the error for a scenario whose two builds differ."""
    return InputError(
        "The model function or scenario_creator is not repeatable: it gave other numbers for "
        f"scenario {name!r} when that was built again. Under MPI each rank and each cylinder "
        "builds its own scenarios, so they would solve different problems. The usual causes are "
        "one random stream for all scenarios, a stream without a seed, and a seed from "
        "hash(name). Make each model depend on its argument alone: seed a generator with the "
        "scenario's number, as in "
        "numpy.random.default_rng([seed, number]), or draw all data beforehand with a fixed seed."
    )


def _of_programs(family: Family, first: int, ks: Integers) -> Floats:
    """Return the fingerprints of the programs of a family's scenarios `ks`.

    The constants below are arbitrary. They differ only so that swapping two parts, such as the
    lower and the upper bounds, changes the result.
    """

    def numbers(part: str) -> Floats:
        """Return a part on a logarithmic scale, on which no number drowns the others."""
        return np.arcsinh(np.clip(family.table(part, ks), -_HUGE, _HUGE))

    matrix = family.template.matrix
    row_of_entry = entry_rows(matrix)
    entries = numbers("entries")
    lower = numbers("row_lower")
    upper = numbers("row_upper")

    # Only first-stage columns have the same place in every build.
    identity = family.template.integer.astype(float)
    identity[:first] = 2 + np.arange(first)
    columns = np.sin(identity + numbers("cost") + 0.7 * numbers("lower") + 0.3 * numbers("upper"))

    # Each row takes a value from its columns, which is the same whichever way round it is written.
    activity = _means(entries, 2 + columns[:, matrix.indices], row_of_entry, matrix.shape[0])
    as_written = np.sin(1 + activity + 0.6 * lower + 0.9 * upper)
    turned_round = np.sin(1 - activity - 0.6 * upper - 0.9 * lower)
    rows = as_written + turned_round

    # Each column takes a value back from its rows.
    from_rows = _means(np.abs(entries), rows[:, row_of_entry], matrix.indices, matrix.shape[1])
    columns = columns + np.sin(3 * columns + from_rows)
    return rows.sum(axis=1) + columns.sum(axis=1) + numbers("offset")[:, 0]


def _means(weights: Floats, values: Floats, groups: Integers, count: int) -> Floats:
    """Return weighted sums of the columns of `values` in each of `count` `groups`.

    They are divided by the size of their weights, so that a long row has no large rounding error.
    """
    members = np.arange(len(groups))
    incidence = sparse.csr_array((np.ones(len(groups)), (groups, members)), (count, len(groups)))
    sums = incidence @ (weights * values).T
    sizes = incidence @ np.abs(weights).T
    return (sums / (1 + sizes)).T
