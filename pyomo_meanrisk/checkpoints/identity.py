"""Tell whether a checkpoint belongs to a problem, and whether it belongs to an objective too."""

import hashlib

import numpy as np

from pyomo_meanrisk.measures import Cap
from pyomo_meanrisk.search.saved_state import Arrays, columns_by_name
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.subproblems.pool import Pool
from pyomo_meanrisk.subproblems.tasks.checksums import SumUpScenarios

#: Checksums this close are the same: far above rounding errors, and below any change of data.
_ABSOLUTE_TOLERANCE = 1e-7
#: A checksum is a long sum, whose rounding error is up to this share of its terms' magnitudes.
_RELATIVE_TOLERANCE = 1e-12


def describe_problem(pool: Pool) -> Arrays:
    """Return what identifies a problem's scenarios, however many ranks hold them."""
    names = pool.first_stage.names
    order = columns_by_name(names)
    checksums, magnitudes = pool.run(SumUpScenarios())
    return {
        "first_stage": np.array([names[column] for column in order], dtype=str),
        "scenario_count": np.array(len(pool.probabilities)),
        "sign": np.array(pool.units.sign),
        "checksums": checksums,
        "magnitudes": magnitudes,
    }


def difference(saved: Arrays, present: Arrays) -> str | None:
    """Return how the problem of a checkpoint differs from the present one, if it does."""
    if saved["scenario_count"] != present["scenario_count"]:
        counts = int(saved["scenario_count"]), int(present["scenario_count"])
        return "it has {:,} scenarios, and this one has {:,}".format(*counts)
    if not np.array_equal(saved["first_stage"], present["first_stage"]):
        return "it has other first-stage variables"
    if saved["sign"] != present["sign"]:
        return "one minimizes and one maximizes"
    tolerances = _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * present["magnitudes"]
    if not (np.abs(saved["checksums"] - present["checksums"]) <= tolerances).all():
        return "its scenarios have other numbers or probabilities, or come in another order"
    return None


def describe_objective(search: Search) -> str:
    """Return a digest that two searches share only if the bounds of one hold for the other."""
    stated = search.objective.stated
    source = search.pool.source
    sign = search.pool.units.sign
    caps = [Cap.of(limit, sign, unit=1.0, shift=0.0, slack=0.0) for limit in stated.limits]
    outside_cost = None
    if stated.with_outside_cost and source.outside_cost is not None:
        coefficients, constant = source.outside_cost
        order = columns_by_name(search.pool.first_stage.names)
        outside_cost = (coefficients[order].tolist(), float(constant))
    # A user who asks for a weaker Lagrangian bound wants to see that one alone.
    return digest((stated.formula, [cap.formula for cap in caps], outside_cost, search.bound))


def digest(terms: object) -> str:
    """Return a short text that is the same only for `terms` that print the same."""
    return hashlib.sha256(repr(terms).encode()).hexdigest()
