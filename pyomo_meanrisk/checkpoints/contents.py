"""Take from a search what it has proven and found, and put that into another search.

Cuts and evaluated decisions hold for every measure. Bounds, trees and multipliers hold for one
objective, and are left out when a checkpoint warms a run with another.
"""

import numpy as np

from pyomo_meanrisk._common import run_to_end
from pyomo_meanrisk.search.evaluation import Evaluation
from pyomo_meanrisk.search.saved_state import Arrays, UserUnits
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.search.tolerances import NOISE

#: The most numbers of the saved decisions together, 16 MB. The incumbent is saved in any case.
_MOST_DECISION_FLOATS = 2_000_000

#: The parts that hold for every objective. All others hold for one.
_COMMON_PARTS = ("problem", "decisions", "cuts")


def capture(search: Search) -> dict[str, Arrays]:
    """Return the search's state by part, in arrays that the search will not change."""
    units = UserUnits(search)
    if search.progress.contradicted or search.is_restarting:
        # The answer is in doubt, so nothing counts as proven. The decision can be evaluated anew.
        best = search.progress.best
        blank = [] if best is None else [Evaluation.blank(best.x, len(search.pool.p))]
        return {"decisions": _decisions(blank, units)}

    bounds = dict(search.progress.bounds)
    return {
        "decisions": _decisions(_worth_saving(search), units),
        "cuts": _cuts(search, units),
        "bounds": {
            "methods": np.array(list(bounds), dtype=str),
            "values": units.objective_to_user(np.array(list(bounds.values()))),
        },
        **search.saved_state.capture(),
    }


def restore(search: Search, parts: dict[str, Arrays], has_same_objective: bool) -> None:
    """Put a checkpoint's parts into a search that has not begun. This does no solver work."""
    units = UserUnits(search)
    if "cuts" in parts:
        _restore_cuts(search, parts["cuts"], units)
    for evaluation in _evaluations(parts["decisions"], units):
        search.evaluator.remember(evaluation)
    if not has_same_objective or "bounds" not in parts:
        return

    own_parts = {name: part for name, part in parts.items() if name not in _COMMON_PARTS}
    bounds = own_parts.pop("bounds")
    search.saved_state.resume_with(own_parts)
    values = units.objective_from_user(bounds["values"])
    for method, value in zip(bounds["methods"].tolist(), values.tolist(), strict=True):
        search.progress.update_dual_bound(value, method)


def offer_best_decision(search: Search) -> None:
    """Make the best of the restored decisions the incumbent.

    A checkpoint has no second-stage values. With integer recourse, solvers need those to start from
    the incumbent, so its scenarios are solved again.
    """
    evaluator = search.evaluator
    known = evaluator.known()
    if not known:
        return
    best = min(known, key=lambda each: search.objective.value(each.x, each.upper))
    if not search.pool.integer_recourse and np.isfinite(best.upper).all():
        search.progress.offer(best)
        return

    evaluator.forget(best)
    try:
        run_to_end(search.try_decision(best.x))
    finally:
        saved_value = search.objective.value(best.x, best.upper)
        if saved_value < search.progress.incumbent - NOISE:
            evaluator.remember(best)
            search.progress.offer(best)


# Decisions


def _worth_saving(search: Search) -> list[Evaluation]:
    """Return the incumbent, and the latest decisions whose scenario MILPs have been solved.

    What LPs have shown of a decision is in the cuts.
    """
    best = search.progress.best
    chosen = [] if best is None else [best]
    if search.pool.integer_recourse:
        known = reversed(search.evaluator.known())
        chosen += [each for each in known if each.has_had_milps and each is not best]
    floats_each = 2 * len(search.pool.p) + len(search.pool.first_stage.names)
    return chosen[: max(_MOST_DECISION_FLOATS // floats_each, 1)]


def _decisions(evaluations: list[Evaluation], units: UserUnits) -> Arrays:
    count = len(evaluations)
    x = np.array([each.x for each in evaluations]).reshape(count, units.variable_count)
    lower = np.array([each.lower for each in evaluations]).reshape(count, units.distinct_count)
    upper = np.array([each.upper for each in evaluations]).reshape(count, units.distinct_count)
    return {
        "scenario_columns": units.distinct_of_scenario,
        "x": units.x_to_user(x),
        "lower": units.costs_to_user(lower),
        "upper": units.costs_to_user(upper),
        "magnitudes": np.array([each.magnitude for each in evaluations], dtype=float),
    }


def _evaluations(saved: Arrays, units: UserUnits) -> list[Evaluation]:
    columns = units.saved_of_distinct(saved["scenario_columns"])
    rows = zip(
        units.x_from_user(saved["x"]),
        units.costs_from_user(saved["lower"][:, columns]),
        units.costs_from_user(saved["upper"][:, columns]),
        saved["magnitudes"].tolist(),
        strict=True,
    )
    return [
        Evaluation(x.copy(), lower.copy(), upper.copy(), magnitude=magnitude)
        for x, lower, upper, magnitude in rows
    ]


# Cuts


def _cuts(search: Search, units: UserUnits) -> Arrays:
    cuts = search.evaluator.cuts
    constants, slope_rows, slopes = cuts.optimality_cuts()
    mir_ids = set(map(id, cuts.mir_cuts))
    feasibility = np.array(cuts.feasibility).reshape(-1, units.variable_count + 1)
    return {
        "scenario_rows": units.distinct_of_scenario,
        "constants": units.costs_to_user(constants),
        "slope_rows": slope_rows.copy(),
        "slopes": units.slopes_to_user(slopes, units.cost),
        "feasibility_slopes": units.slopes_to_user(feasibility[:, :-1]),
        "feasibility_constants": feasibility[:, -1],
        "needs_integrality": np.array([id(cut) in mir_ids for cut in cuts.feasibility], dtype=bool),
    }


def _restore_cuts(search: Search, saved: Arrays, units: UserUnits) -> None:
    cuts = search.evaluator.cuts
    rows = units.saved_of_distinct(saved["scenario_rows"])
    cuts.set_optimality_cuts(
        constants=units.costs_from_user(saved["constants"][rows]),
        slope_rows=saved["slope_rows"][rows],
        slopes=units.slopes_from_user(saved["slopes"], units.cost),
    )
    slopes = units.slopes_from_user(saved["feasibility_slopes"])
    feasibility = np.column_stack([slopes, saved["feasibility_constants"]])
    for cut, needs_integrality in zip(feasibility, saved["needs_integrality"], strict=True):
        if needs_integrality:
            cuts.add_mir_cut(cut)
        else:
            cuts.feasibility.append(cut)
