"""The rows that restrict the first stage directly, and need no scenario LP."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from ...problem import INTEGRALITY, Family, Outline, Program, entry_rows, is_first_stage_row


def first_stage_rows(family: Family, first: int) -> Program:
    """Those rows, as a program over the first stage."""
    whole, own = family.template, is_first_stage_row(family, first)
    return Program(
        np.zeros(first),
        whole.matrix[own][:, :first],
        whole.row_lower[own],
        whole.row_upper[own],
        whole.lower[:first],
        whole.upper[:first],
        whole.integer[:first],
    )


def join_first_stage_rows(parts: list[Program], outline: Outline) -> Program:
    """The distinct rows of all `parts`. A sum of whole numbers is held to whole limits."""
    matrix = sparse.vstack([part.matrix for part in parts], format="csr")
    lower = np.concatenate([part.row_lower for part in parts])
    upper = np.concatenate([part.row_upper for part in parts])
    if parts[1:]:
        distinct = {
            (matrix.indices[a:b].tobytes(), matrix.data[a:b].tobytes(), lower[i], upper[i]): i
            for i, (a, b) in enumerate(pairwise(matrix.indptr))
        }
        kept = np.array(list(distinct.values()), dtype=int)
        matrix, lower, upper = matrix[kept], lower[kept], upper[kept]
    whole = np.ones(len(lower), dtype=bool)
    broken = ~outline.integer[matrix.indices] | (matrix.data != np.round(matrix.data))
    whole[entry_rows(matrix)[broken]] = False
    return replace(
        outline.impose(parts[0]),
        matrix=matrix,
        row_lower=np.where(whole, np.ceil(lower - INTEGRALITY), lower),
        row_upper=np.where(whole, np.floor(upper + INTEGRALITY), upper),
    )
