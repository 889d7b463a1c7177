"""The bundle: a cutting-plane model of the Lagrangian dual function.

The dual function is a sum with one subproblem per *group*, which is one scenario or a few tiny
ones. A subproblem's value is a minimum over its feasible points, so the objective of any one
feasible point (x, f) is an upper bound on that value. This objective is linear in the dual
variables, and so it is a cut. In the notation of `dual_function`, the model is::

    D(λ, h, μ)  ≤  constant + Σ_g min { Σ_{j in g} [p_j s(f_j) + a_j(h) f_j] + λ_g·x },

where each minimum is over the stored points (x, f) of group g.

An unbounded subproblem gives a ray in place of a point. The ray's cut says that the objective must
not fall along it, which restricts the dual variables.

A cut is stored as its point or ray, and not as a subgradient. That form depends neither on the dual
point at which it was found nor on the objective, so a child node keeps all cuts inside its box.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_meanrisk._common import Flags, Floats, Integers
from pyomo_meanrisk.measures import Formula
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.subproblems.tasks.lagrangian import SubproblemSolutions

from .dual_function import DualFunction, DualPoint

#: A cut is dropped once it has been inactive in more master problems in a row than this, which
#: keeps the master problem small.
_MAX_AGE = 12
#: A cut is active if it carries more than this fraction of its group's weight. An interior-point
#: method leaves no weight at exactly zero.
_ACTIVE_FRACTION = 1e-4
#: Cuts that agree to this many decimals are duplicates.
_DECIMALS = 9


@dataclass(frozen=True, eq=False)
class Bundle:
    """Feasible points and rays of the subproblems. Each array has one row per cut."""

    #: The group whose subproblem the cut belongs to.
    group: Integers
    #: The first stage of the point or ray.
    x: Floats
    #: The costs of the group's scenarios, padded with zeros to the size of the largest group.
    costs: Floats
    #: Whether the cut is a ray, and not a point.
    is_ray: Flags
    #: The number of master problems in a row in which the cut has been inactive.
    age: Integers

    @classmethod
    def of(cls, solutions: SubproblemSolutions, scenario_group: Integers) -> "Bundle":
        """Return one cut for each group whose subproblem has found a point or a ray.

        `scenario_group` gives the group of each scenario.
        """
        costs = by_group(solutions.costs, scenario_group)
        groups = np.arange(len(costs))
        cuts = cls(
            group=groups,
            x=solutions.x,
            costs=costs,
            is_ray=solutions.is_ray,
            age=np.zeros_like(groups),
        )
        has_solution = np.isfinite(np.hstack([solutions.x, costs])).all(axis=1)
        return cuts._select(has_solution)

    def __len__(self) -> int:
        return len(self.group)

    def __add__(self, newer: "Bundle") -> "Bundle":
        """Return the cuts of both bundles. Of two duplicates, the one from `newer` stays."""
        both = Bundle(
            group=np.concatenate([newer.group, self.group]),
            x=np.concatenate([newer.x, self.x]),
            costs=np.concatenate([newer.costs, self.costs]),
            is_ray=np.concatenate([newer.is_ray, self.is_ray]),
            age=np.concatenate([newer.age, self.age]),
        )
        # np.unique also sorts the cuts by group, which makes the master's matrix block-diagonal.
        keys = np.column_stack(
            [both.group, both.is_ray, both.x.round(_DECIMALS), both.costs.round(_DECIMALS)]
        )
        _, first_occurrences = np.unique(keys, axis=0, return_index=True)
        return both._select(first_occurrences)

    def within(self, box: Box) -> "Bundle":
        """Return the cuts that hold in `box`: the points inside, and the rays that never leave."""
        meets_upper_bound = (self.x > 0) & np.isfinite(box.upper)
        meets_lower_bound = (self.x < 0) & np.isfinite(box.lower)
        stays_inside = ~(meets_upper_bound | meets_lower_bound).any(axis=1)
        return self._select(np.where(self.is_ray, stays_inside, box.holds(self.x)))

    def aged(self, cut_weights: Floats, group_probabilities: Floats) -> "Bundle":
        """Return the bundle after one more master problem, without the cuts that are too old.

        `cut_weights` are that problem's duals on the cuts. Rays never age.
        """
        is_active = cut_weights > _ACTIVE_FRACTION * group_probabilities[self.group]
        age = np.where(self.is_ray | is_active, 0, self.age + 1)
        return replace(self, age=age)._select(age <= _MAX_AGE)

    def model_values(self, dual: DualFunction, point: DualPoint) -> Floats:
        """Return each group's least cut at `point`, which is +inf if the group has no point yet."""
        is_point = ~self.is_ray
        least = np.full(len(dual.group_probabilities), np.inf)
        np.minimum.at(least, self.group[is_point], self.cut_values(dual, point)[is_point])
        return least

    def cut_values(self, dual: DualFunction, point: DualPoint) -> Floats:
        """Return each cut's subproblem objective at `point`; for a ray, its rate of change."""
        slopes = by_group(dual.cost_slopes(point), dual.search.pool.group)[self.group]
        cost_terms = (slopes * self.costs).sum(axis=1)
        multiplier_terms = (point.multipliers[self.group] * self.x).sum(axis=1)
        separable_terms = self.separable_values(dual, dual.lagrangian(point.limit_multipliers))
        return cost_terms + multiplier_terms + separable_terms

    def separable_values(self, dual: DualFunction, formula: Formula) -> Floats:
        """Return what each cut contributes to the terms of `formula` that are sums over scenarios.

        Those are the mean, the expected excesses over fixed `targets`, and the `chances`, which are
        probabilities of exceeding such targets. Far along a ray a target no longer matters and a
        probability no longer changes, so for rays both count as zero.
        """
        pool = dual.search.pool
        is_point = ~self.is_ray[:, None]
        terms = formula.mean * self.costs
        for hinge in formula.targets:
            target = np.where(is_point, hinge.target, 0.0)
            terms += hinge.scale * np.maximum(self.costs - target, 0)
        for chance in formula.chances:
            terms += np.where(is_point, chance.scale * chance.exceeded_by(self.costs), 0.0)
        probabilities = by_group(pool.p, pool.group)[self.group]
        return (probabilities * terms).sum(axis=1)

    def _select(self, cuts: Flags | Integers) -> "Bundle":
        return Bundle(
            group=self.group[cuts],
            x=self.x[cuts],
            costs=self.costs[cuts],
            is_ray=self.is_ray[cuts],
            age=self.age[cuts],
        )


def by_group(values: Floats | Integers, scenario_group: Integers) -> Floats:
    """Arrange one value per scenario as one row per group, padded with zeros.

    `scenario_group` gives the group of each scenario, and must be sorted.
    """
    first_of_group = np.searchsorted(scenario_group, scenario_group)
    position = np.arange(len(scenario_group)) - first_of_group
    rows = np.zeros((scenario_group[-1] + 1, position.max() + 1))
    rows[scenario_group, position] = values
    return rows
