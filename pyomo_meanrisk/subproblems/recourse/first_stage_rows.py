"""The first-stage constraints, taken out of the scenarios' programs.

Every scenario's program holds the rows of both stages. A row is a first-stage row if it has no
recourse variable, and is the same in its whole family (the scenarios of one shape). Such a row
restricts x directly, and needs no second-stage LP.
"""

from collections.abc import Hashable
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Flags
from pyomo_meanrisk.problem.matrix.family import Family, is_first_stage_row
from pyomo_meanrisk.problem.matrix.first_stage import FirstStage
from pyomo_meanrisk.problem.matrix.program import INTEGRALITY, Program, entry_rows


def first_stage_rows(family: Family, x_count: int) -> Program:
    """Return a family's first-stage rows, as a costless program in the first `x_count` columns."""
    template = family.template
    is_first_stage = is_first_stage_row(family, x_count)
    return Program(
        cost=np.zeros(x_count),
        matrix=template.matrix[is_first_stage][:, :x_count],
        row_lower=template.row_lower[is_first_stage],
        row_upper=template.row_upper[is_first_stage],
        lower=template.lower[:x_count],
        upper=template.upper[:x_count],
        integer=template.integer[:x_count],
    )


def join_first_stage_rows(parts: list[Program], first_stage: FirstStage) -> Program:
    """Return one program over `first_stage` that has the distinct rows of all `parts`.

    Where a row's activity is always an integer, its bounds are rounded inward.
    """
    rows = stacked(parts)
    if len(parts) > 1:
        row_of_key = {key: row for row, key in enumerate(row_keys(rows))}
        rows = rows.with_rows(np.array(list(row_of_key.values()), dtype=int))
    is_integer = _has_integer_activity(rows.matrix, first_stage.integer)
    return replace(
        first_stage.impose(parts[0]),
        matrix=rows.matrix,
        row_lower=np.where(is_integer, np.ceil(rows.row_lower - INTEGRALITY), rows.row_lower),
        row_upper=np.where(is_integer, np.floor(rows.row_upper + INTEGRALITY), rows.row_upper),
    )


def stacked(parts: list[Program]) -> Program:
    """Return a program with the columns of the first of `parts`, and the rows of all."""
    return replace(
        parts[0],
        matrix=sparse.vstack([part.matrix for part in parts], format="csr"),
        row_lower=np.concatenate([part.row_lower for part in parts]),
        row_upper=np.concatenate([part.row_upper for part in parts]),
    )


def row_keys(rows: Program) -> list[Hashable]:
    """Return a key for each row. Rows with the same coefficients and bounds have the same key."""
    matrix = rows.matrix
    keys: list[Hashable] = []
    for row, (start, end) in enumerate(pairwise(matrix.indptr)):
        columns = matrix.indices[start:end].astype(int).tobytes()
        coefficients = matrix.data[start:end].tobytes()
        keys.append((columns, coefficients, rows.row_lower[row], rows.row_upper[row]))
    return keys


def _has_integer_activity(matrix: sparse.csr_array, integer: Flags) -> Flags:
    """Return which rows have only `integer` variables, and only integer coefficients."""
    is_fractional_term = ~integer[matrix.indices] | (matrix.data != np.round(matrix.data))
    is_integer_row = np.ones(matrix.shape[0], dtype=bool)
    is_integer_row[entry_rows(matrix)[is_fractional_term]] = False
    return is_integer_row
