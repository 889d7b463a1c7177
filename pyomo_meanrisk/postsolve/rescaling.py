"""Judge the units of cost and of the objective by the answer that a search has found.

Solvers' tolerances are absolute, and the unit of cost is first guessed from the cost coefficients.
One large penalty can make that guess far too large. If the objective or the scenario costs turn out
to be far below their unit, the tolerances are too wide for them, and the gap proves nothing. This
module tells when that is so, and which smaller unit to load the scenarios in.

All sizes here are in the present scaled units.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.search.tolerances import NOISE
from pyomo_meanrisk.subproblems.cost_unit import GREATEST_COST, CostCoefficients, power_of_two
from pyomo_meanrisk.subproblems.precautions import Precautions

#: An answer below this size is always too small for its unit. A tight gap asks for more.
_SMALL_SIZE = 1 / 32
#: The absolute tolerance is to be this many times smaller than the gap that is asked for.
_TOLERANCE_MARGIN = 4
#: The size that the answer is to have in a new unit. It leaves room for better decisions.
_WANTED_SIZE = 16
#: A new unit must be below this share of the present one, to be worth a restart.
_WORTHWHILE_SHRINKAGE = 1 / 2
#: An objective that is the difference of larger costs is resolved only to this share of those.
CANCELLATION_SHARE = 0.01
#: A scenario cost below this share of the least coefficient is what rounding has left of 0.
ROUNDING_SHARE = 1e-9
#: Below this factor on the objective's unit, its larger weights would be too much for a solver.
_LEAST_OBJECTIVE_FACTOR = 2.0**-30


class _Sizes(NamedTuple):
    """How large an incumbent is. A size that says nothing about the unit is infinite."""

    #: The typical magnitude of the scenario costs.
    costs: float
    #: The magnitude of the objective.
    objective: float
    #: What a unit more of cost in every scenario adds to the objective.
    slope: float


def is_tiny(search: Search) -> bool:
    """Return whether the bound and the incumbent show the optimum to be too small for its unit."""
    progress = search.progress
    return max(abs(progress.incumbent), abs(progress.bound)) < least_sound_size(search.progress.gap)


def smaller_units(search: Search) -> Precautions | None:
    """Return precautions with a unit that suits the incumbent, or None if none is to shrink."""
    precautions = search.pool.precautions
    objective_factor = _smaller_objective_factor(search)
    if objective_factor is not None:
        return replace(precautions, objective_factor=objective_factor)
    cost_unit = _smaller_cost_unit(search)
    if cost_unit is not None:
        return replace(precautions, cost_unit=cost_unit)
    return None


def is_lost_in_the_tolerance(search: Search) -> bool:
    """Return whether the answer is so small in its unit that the gap says nothing."""
    return 0 < _TOLERANCE_MARGIN * _size_of_answer(search) < least_sound_size(search.progress.gap)


def _smaller_objective_factor(search: Search) -> float | None:
    """Return a new factor on the objective's unit, if only the objective's small weights count.

    An example is a probability of 0 plus 1e-6 times the mean. The costs are not small there, and a
    smaller unit of cost would make them too large for a solver.
    """
    sizes = _sizes_of_incumbent(search)
    if sizes.objective >= least_sound_size(search.progress.gap) or sizes.slope >= _SMALL_SIZE:
        return None
    present = search.pool.precautions.objective_factor
    wanted = present * max(sizes.objective / _WANTED_SIZE, sizes.slope)
    factor = power_of_two(max(wanted, _LEAST_OBJECTIVE_FACTOR))
    if factor < _WORTHWHILE_SHRINKAGE * present:
        return factor
    return None


def _smaller_cost_unit(search: Search) -> float | None:
    """Return a new unit of cost, if the present one is too large and can shrink."""
    pool = search.pool
    factor = factor_on_cost_unit(
        _size_of_answer(search), pool.cost_coefficients, search.progress.gap
    )
    return None if factor is None else factor * pool.units.cost


def factor_on_cost_unit(size: float, coefficients: CostCoefficients, gap: float) -> float | None:
    """Return by what to shrink the unit of cost for an answer of this `size`, if by anything."""
    if size == 0:
        # Where the incumbent costs nothing, go by the cheapest thing that could cost something.
        size = coefficients.least
    if size >= least_sound_size(gap):
        return None
    # The greatest coefficient grows as the unit shrinks, and a solver must still cope with it.
    least_factor = coefficients.greatest / GREATEST_COST
    factor = power_of_two(max(size / _WANTED_SIZE, least_factor))
    return factor if factor < _WORTHWHILE_SHRINKAGE else None


def least_sound_size(gap: float) -> float:
    """Return the size that an answer needs for a relative `gap` to be well above the tolerance.

    An answer as large as its unit is never too small.
    """
    size_for_gap = _TOLERANCE_MARGIN * NOISE / max(gap, NOISE)
    return min(max(size_for_gap, _SMALL_SIZE), 1)


def _size_of_answer(search: Search) -> float:
    """Return the lesser of the sizes of the incumbent's objective and of its scenario costs."""
    sizes = _sizes_of_incumbent(search)
    return min(sizes.costs, sizes.objective)


def _sizes_of_incumbent(search: Search) -> _Sizes:
    """Measure the incumbent's scenario costs and its objective.

    Costs and revenues may cancel, which no unit can help. So the sizes rest on *gross* costs, to
    which the first stage adds its magnitude.
    """
    objective = search.objective
    best = search.progress.best
    incumbent = search.progress.incumbent
    coefficients = search.pool.cost_coefficients
    if best is None or not math.isfinite(incumbent) or coefficients.least == 0:
        return _Sizes(costs=math.inf, objective=math.inf, slope=0.0)

    costs = np.nan_to_num(best.upper, posinf=0, neginf=0)
    gross_costs = np.abs(costs) + coefficients.first_stage @ np.abs(best.x)
    gross_costs[gross_costs < ROUNDING_SHARE * coefficients.least] = 0
    # A scenario counts by its probability, and also by its share of the objective.
    slopes = _objective_slopes(search, costs)
    weights = objective.p + slopes / (slopes.sum() or 1)
    size_of_costs = float(weights @ gross_costs)

    gross_objective = float(slopes @ gross_costs + np.abs(objective.outside) @ np.abs(best.x))
    if size_of_costs == 0 or gross_objective == 0:
        size_of_objective = math.inf
    else:
        size_of_objective = max(abs(incumbent), CANCELLATION_SHARE * gross_objective)
    return _Sizes(costs=size_of_costs, objective=size_of_objective, slope=float(slopes.sum()))


def _objective_slopes(search: Search, costs: Floats) -> Floats:
    """Return what a unit of cost in each scenario adds to the objective, at the given `costs`.

    The weight of a quantile is spread over all scenarios, by their probabilities.
    """
    formula = search.objective.formula
    p = search.objective.p
    convex_slopes = formula.support(costs, p)[0]
    quantile_weight = sum(term.scale for term in formula.quantiles)
    return convex_slopes + quantile_weight * p
