"""Rearrange the columns and rows of all programs of a family at once.

A family stores its random numbers by their *places* in the flattened template. To follow them
through a rearrangement, we rearrange a program whose every number is its own place, plus 1. The
result says where each number has come from, and a 0 stands for a new one.
"""

from dataclasses import replace

import numpy as np

from pyomo_meanrisk._common import Flags, Floats, Integers
from pyomo_meanrisk.problem.matrix.family import Family, flatten, laid_out, with_numbers
from pyomo_meanrisk.problem.matrix.program import Program

#: In a list of columns, it stands for a new one that is fixed at 0 and has no coefficients.
PADDING = -1
#: Numbers that agree in this many binary digits, or 11 decimal ones, count as the same data.
_SIGNIFICANT_BITS = 36


def numbered(program: Program) -> Program:
    """Return the program of the same shape whose numbers are their own places, plus 1."""
    count = len(flatten(program))
    return with_numbers(program, np.arange(1.0, count + 1))


def filled_in(origins: Program, family: Family) -> Family:
    """Return the family that has the shape of `origins`, and the numbers that it points to."""
    places = flatten(origins).astype(int) - 1
    numbers = np.append(flatten(family.template), 0.0)  # The place −1 is that of this 0.
    column_of_place = np.full(len(numbers), -1)
    column_of_place[family.places] = np.arange(len(family.places))
    columns = column_of_place[places]
    varying = np.flatnonzero(columns >= 0)
    template = with_numbers(origins, numbers[places])
    return Family(template, family.members, varying, family.values[:, columns[varying]])


def rearranged(family: Family, columns: Integers, rows: Integers | None = None) -> Family:
    """Return the family with these columns, any of which may be `PADDING`, and these rows."""
    origins = numbered(family.template)
    height, width = origins.matrix.shape
    matrix = origins.matrix.copy()
    matrix.resize((height, width + 1))
    with_padding = replace(
        origins,
        cost=np.append(origins.cost, 0),
        matrix=matrix,
        lower=np.append(origins.lower, 0),
        upper=np.append(origins.upper, 0),
        integer=np.append(origins.integer, False),
    )
    columns = np.where(columns == PADDING, width, columns)
    rows = np.arange(height) if rows is None else rows
    return filled_in(with_padding.reordered(columns.tolist(), rows.tolist()), family)


def node_family(
    paths: Family, own: range, rows: Integers, is_charged: Flags, has_constant: bool
) -> Family:
    """Return one stage's part of programs that cover whole paths, with their columns by stage.

    The stage has the columns `own` and the `rows`. By column, `is_charged` says whether its cost
    is booked in this stage, and `has_constant` says so of the objective's constant.
    """
    origins = numbered(paths.template).reordered(range(own.stop), rows.tolist())
    is_own = np.arange(own.stop) >= own.start
    is_kept = laid_out(
        origins,
        1.0,
        cost=is_charged[: own.stop].astype(float),
        lower=is_own.astype(float),
        upper=is_own.astype(float),
        offset=float(has_constant),
    )
    origins = with_numbers(origins, flatten(origins) * is_kept)
    return filled_in(replace(origins, integer=origins.integer & is_own), paths)


def columns_with_cost(family: Family) -> Integers:
    """Return the columns whose cost may be other than 0 in some program."""
    return np.union1d(np.flatnonzero(family.template.cost), family.parts["cost"].at)


def without_last_digits(numbers: Floats) -> Floats:
    """Round numbers so that those which differ only by a rounding error become equal."""
    mantissas, exponents = np.frexp(numbers)
    rounded = np.round(np.ldexp(mantissas, _SIGNIFICANT_BITS))
    # Adding zero turns −0.0 into 0.0.
    return np.ldexp(rounded, exponents - _SIGNIFICANT_BITS) + 0.0
