"""Set to 0 what rounding has left of 0, such as sin(π) = 1e-16 in a solar profile.

Such noise would mislead the scaling, and could make two bounds cross. The functions here clean all
scenarios of a *family*, which are those that differ only in their numbers.
"""

import numpy as np

from pyomo_meanrisk._common import Flags, Floats, Integers
from pyomo_meanrisk.problem.matrix.family import Family, laid_out
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.problem.matrix.program import entry_rows

#: No larger number is taken for noise. HiGHS cannot hold a coefficient below it.
NOISE_LEVEL = 1e-12
#: A coefficient is noise only if its term is at most this share of each real term in its row.
_NEGLIGIBLE_SHARE = 1e-9
#: In that comparison a real term counts for no more than this, since a larger one may be a big M.
_LARGEST_TERM = 1e6


def without_noise_in_the_matrix(
    family: Family, sizes: Floats, has_a_part: Flags | None = None
) -> Family:
    """Return the family with 0 for the coefficients that are noise.

    A tiny coefficient may also come from a choice of units. It is noise if it is negligible in its
    row when every variable has its natural size, and its variable has a real part in the model.
    `sizes` are the base-2 logarithms of those natural sizes, from `scaling.column_sizes`.
    `has_a_part` says which variables have a real part, if the family is not the whole model.
    """
    if has_a_part is None:
        has_a_part = has_a_real_part(family)
    largest = family.largest_magnitudes()
    matrix = largest.matrix
    row = entry_rows(matrix)
    column = matrix.indices
    is_real = matrix.data > NOISE_LEVEL
    natural_size = 2.0 ** np.nan_to_num(sizes)

    terms = matrix.data * natural_size[column]
    least_real_term = np.full(matrix.shape[0], np.inf)
    np.minimum.at(least_real_term, row[is_real], terms[is_real])
    yardstick = np.where(np.isinf(least_real_term), 0, np.minimum(least_real_term, _LARGEST_TERM))

    negligible = _NEGLIGIBLE_SHARE * yardstick[row] / natural_size[column]
    levels = np.where(has_a_part[column], negligible, 0)
    return _zeroed(family, laid_out(largest, 0.0, entries=np.minimum(levels, NOISE_LEVEL)))


def without_noise_in_the_bounds(scaled: Family) -> Family:
    """Return a scaled family with 0 for the noise in the bounds of its variables and rows."""
    sides = dict.fromkeys(("lower", "upper", "row_lower", "row_upper"), NOISE_LEVEL)
    return _zeroed(scaled, laid_out(scaled.template, 0.0, **sides))


def box_without_noise(scaled: Box) -> Box:
    """Return a scaled box with 0 for the noise in its bounds."""
    lower = np.where(np.abs(scaled.lower) <= NOISE_LEVEL, 0.0, scaled.lower)
    upper = np.where(np.abs(scaled.upper) <= NOISE_LEVEL, 0.0, scaled.upper)
    return Box(lower, upper)


def has_a_real_part(family: Family) -> Flags:
    """Return which variables have a real cost, or a real coefficient beside another one.

    A number is real if it is above the noise level.
    """
    magnitudes = family.largest_magnitudes()
    matrix = magnitudes.matrix
    is_real = matrix.data > NOISE_LEVEL
    row = entry_rows(matrix)
    real_entries_in_row = np.bincount(row, is_real, matrix.shape[0])
    is_linking = is_real & (real_entries_in_row[row] > 1)
    has_a_part = magnitudes.cost > NOISE_LEVEL
    has_a_part[matrix.indices[is_linking]] = True
    return has_a_part


def _zeroed(family: Family, levels: Floats) -> Family:
    """Return the family with 0 for each number whose magnitude is at most its entry in `levels`."""

    def zero(numbers: Floats, places: Integers) -> Floats:
        is_noise = (numbers <= levels[places]) & (numbers >= -levels[places]) & (numbers != 0)
        return np.where(is_noise, 0.0, numbers) if is_noise.any() else numbers

    return family.rewritten(zero)
