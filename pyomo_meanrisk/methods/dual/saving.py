"""Turn the state of a bundle method into arrays for a checkpoint, and back.

Multipliers belong to *groups* of scenarios, which depend on the number of ranks. So each scenario
is saved with its group and its share of that group's probability, and a resumed run adds the shares
up for its own groups. None of this has to be exact: bounds come only from evaluating the dual
function, at a point that has been projected.
"""

import numpy as np

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.search.proposals import Scales
from pyomo_meanrisk.search.saved_state import Arrays, UserUnits
from pyomo_meanrisk.search.search import Search

from .bundle import Bundle
from .dual_function import DualPoint
from .proximal_bundle import WarmStart


def saved_form(search: Search, warm_start: WarmStart) -> Arrays:
    """Return the center, the bundle and the step length of a bundle method."""
    pool = search.pool
    units = UserUnits(search)
    point = warm_start.point
    bundle = warm_start.bundle
    risk_weights = np.array(point.risk_weights).reshape(-1, len(pool.p))
    per_cost = units.objective / units.cost
    # A ray is a direction, so the shift of the costs does not apply to it.
    ray_costs = units.cost * bundle.costs
    return {
        "scenario_columns": units.distinct_of_scenario,
        "groups": pool.group,
        "multipliers": units.slopes_to_user(point.multipliers, units.objective),
        "risk_weights": per_cost * risk_weights,
        "limit_multipliers": units.objective_to_user(point.limit_multipliers),
        "step_length": np.array(units.objective_to_user(warm_start.step_length)),
        "x_scales": units.x_to_user(warm_start.scales.x),
        "cost_scale": np.array(units.cost * warm_start.scales.cost),
        "bundle_groups": bundle.group,
        "bundle_x": units.x_to_user(bundle.x),
        "bundle_costs": np.where(
            bundle.is_ray[:, None], ray_costs, units.costs_to_user(bundle.costs)
        ),
        "bundle_is_ray": bundle.is_ray,
    }


def warm_start_from(search: Search, saved: Arrays) -> WarmStart:
    """Return the state that `saved_form` has given, for the scenarios as this run holds them."""
    pool = search.pool
    units = UserUnits(search)
    saved_distinct = saved["scenario_columns"]
    saved_groups = saved["groups"][saved_distinct]

    multipliers = units.slopes_from_user(saved["multipliers"], units.objective)
    risk_weights = saved["risk_weights"].T * (units.cost / units.objective)
    point = DualPoint(
        multipliers=_regrouped(search, multipliers, saved_groups, pool.group[pool.merged]),
        risk_weights=tuple(_regrouped(search, risk_weights, saved_distinct, pool.merged).T),
        limit_multipliers=units.objective_from_user(saved["limit_multipliers"]),
    )
    scales = Scales(units.x_from_user(saved["x_scales"]), float(saved["cost_scale"]) / units.cost)
    step_length = float(units.objective_from_user(saved["step_length"]))
    return WarmStart(point, _bundle(search, saved, units), scales, step_length)


def _regrouped(search: Search, rows: Floats, old: Integers, new: Integers) -> Floats:
    """Divide each of the `rows` among its scenarios by probability, and add them up anew.

    `old` and `new` give each of the user's scenarios its row in the argument and in the result.
    """
    p = search.pool.probabilities + np.finfo(float).tiny  # So that no row's sum is 0.
    shares = p / np.bincount(old, p)[old]
    regrouped = np.zeros((new.max() + 1, rows.shape[1]))
    np.add.at(regrouped, new, shares[:, None] * rows[old])
    return regrouped


def _bundle(search: Search, saved: Arrays, units: UserUnits) -> Bundle:
    """Return the saved cuts of each group whose scenarios were all in one group before."""
    group = search.pool.group
    columns = units.saved_of_distinct(saved["scenario_columns"])
    old_group = saved["groups"][columns]
    place_in_old_group = columns - np.searchsorted(saved["groups"], old_group)
    width = int(np.bincount(group).max())

    # The saved cuts of old group k are  order[edges[k] : edges[k + 1]].
    order = np.argsort(saved["bundle_groups"], kind="stable")
    edges = np.searchsorted(saved["bundle_groups"][order], np.arange(saved["groups"][-1] + 2))
    is_ray = saved["bundle_is_ray"]
    ray_costs = saved["bundle_costs"] / units.cost
    costs = np.where(is_ray[:, None], ray_costs, units.costs_from_user(saved["bundle_costs"]))

    groups = [np.zeros(0, dtype=int)]
    cuts = [np.zeros(0, dtype=int)]
    cost_rows = [np.zeros((0, width))]
    members_by_group = np.split(np.arange(len(group)), np.flatnonzero(np.diff(group)) + 1)
    for g, members in enumerate(members_by_group):
        k = old_group[members[0]]
        if (old_group[members] == k).all():
            own = order[edges[k] : edges[k + 1]]
            groups.append(np.full(len(own), g))
            cuts.append(own)
            own_costs = costs[own][:, place_in_old_group[members]]
            cost_rows.append(np.pad(own_costs, ((0, 0), (0, width - len(members)))))

    kept = np.concatenate(cuts)
    return Bundle(
        group=np.concatenate(groups),
        x=units.x_from_user(saved["bundle_x"][kept]),
        costs=np.vstack(cost_rows),
        is_ray=is_ray[kept],
        age=np.zeros(len(kept), dtype=int),
    )
