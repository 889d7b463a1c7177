"""A level method on a few scenarios, which finds a starting point where the scenarios are large.

The L-shaped method usually starts from the expected-value problem. But a few dense first-stage
columns can make that one LP far dearer than a pass over all scenarios with x fixed. So a small
sample, one scenario per worker, is itself solved by cuts, and only roughly.

This is the level method of Lemaréchal, Nemirovskii and Nesterov (1995). With the least value L of
the cutting-plane model and the best value U so far, the next point is taken from the level set::

    { x : model(x) ≤ L + _LEVEL_SHARE · (U − L) }

They project the last point onto that set. Like Pecci and Jenkins (2025), we take an interior point
of it, which needs no units for x and keeps away from the extremes at which cuts say least. The
method proves nothing, but the sample's cuts stay in the store.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.subproblems.solvers.request import Solution

from .trust_region import LARGEST_RADIUS

#: The level lies halfway between the model's least value and the best value, as is usual.
_LEVEL_SHARE = 0.5
#: The method ends after this many steps per first-stage variable, and `_LEAST_STEPS` more. It
#: mostly takes about one per variable, but a relative gap may never be reached near a value of 0.
_MOST_STEPS_PER_VARIABLE = 3
_LEAST_STEPS = 20
#: While the model is unbounded, points are sought in a box that grows by this factor at each step.
_BOX_GROWTH = 4
#: The spread of this many last points says how far each variable still has to move.
_LAST_POINTS = 6
#: With these options, HiGHS returns a point well inside the feasible set of an LP without costs.
_INTERIOR_POINT = {"solver": "ipm", "run_crossover": "off", "presolve": "off"}


class LevelMethod:
    """Minimizes the mean cost of a sample, from an `x` at which all LPs have an optimum."""

    def __init__(self, search: Search, x: Floats) -> None:
        self._search = search
        self._pool = search.pool
        self._cuts = search.evaluator.cuts
        self._weights = _sample_weights(search.pool.p, search.pool.capacity)
        #: The first-stage cost outside the measure, as slopes and a constant of 0.
        self._outside = np.append(search.objective.outside_per_expected_cost(), 0.0)
        #: The cutting planes of the sample's cost. Each has its slopes, and then its constant.
        self._planes: list[Floats] = []
        #: Half the width of the box in which points are sought while the model is unbounded.
        self._radius = 1.0

        floors = search.cache.cost_floors
        is_sampled = self._weights > 0
        if floors is not None and np.isfinite(floors[is_sampled]).all():
            self._planes.append(self._weights[is_sampled] @ floors[is_sampled] + self._outside)

        self._points = [x]
        #: The point with the least mean cost so far.
        self.best = x
        self._best_value = self._evaluate(x)

    @property
    def spread(self) -> Floats:
        """By variable, how uncertain its value in `best` is."""
        return np.std(self._points[-_LAST_POINTS:], axis=0)

    def minimize(self, gap: float) -> Iterator[None]:
        """Go on until the sample is solved to the relative `gap`, and yield after each step."""
        most_steps = _LEAST_STEPS + _MOST_STEPS_PER_VARIABLE * len(self.best)
        while len(self._points) <= most_steps:
            trial = self._next_point(gap)
            if trial is None:
                return
            self._points.append(trial)
            value = self._evaluate(trial)
            if value < self._best_value:
                self.best = trial
                self._best_value = value
            yield None

    def _evaluate(self, x: Floats) -> float:
        """Solve the sample's LPs at `x`, add their plane, and return their mean cost or +inf."""
        passes = self._search.evaluator.passes
        if not passes.solve_some(x, self._search.objective, self._weights > 0):
            return math.inf
        one_group = np.array([0, len(self._weights)])
        plane = self._cuts.at(x).weighted_sums(self._weights, one_group)[0] + self._outside
        self._planes.append(plane)
        return float(plane[:-1] @ x + plane[-1])

    def _next_point(self, gap: float) -> Floats | None:
        """Return the next point to evaluate, or None if the `gap` is reached or out of reach."""
        best_value = self._best_value
        if not math.isfinite(best_value):
            return None
        box = self._pool.first_stage.box
        least = self._minimize_model(box)
        if least.unbounded:
            return self._point_further_out()
        if least.values is None or best_value - least.bound <= gap * abs(best_value):
            return None

        level = least.bound + _LEVEL_SHARE * (best_value - least.bound)
        planes = np.array(self._planes)
        planes[:, -1] -= level
        level_set = self._feasible_set(box).with_cuts(list(planes))
        inside = self._pool.call(self._pool.lp(level_set, **_INTERIOR_POINT).solve).values
        point = least.values[:-1] if inside is None else inside
        return np.clip(point, *box)

    def _point_further_out(self) -> Floats | None:
        """Return the model's minimum in a growing box around `best`, until that box is huge."""
        best = self.best
        self._radius = _BOX_GROWTH * max(self._radius, float(np.abs(best).max()))
        if self._radius > LARGEST_RADIUS:
            return None
        box = self._pool.first_stage.box
        region = Box(np.clip(best - self._radius, *box), np.clip(best + self._radius, *box))
        values = self._minimize_model(region).values
        return None if values is None else np.clip(values[:-1], *box)

    def _feasible_set(self, box: Box) -> Program:
        """Return the first-stage rows and the feasibility cuts over a box, without costs."""
        rows = self._pool.first_stage_rows.without_objective().within(*box)
        return rows.with_cuts(self._cuts.feasibility)

    def _minimize_model(self, box: Box) -> Solution:
        """Minimize θ over x in the feasible set, with θ above all planes. θ is the last column."""
        feasible = self._feasible_set(box)
        planes = np.array(self._planes)
        on_theta = sparse.csr_array(-np.ones((len(planes), 1)))
        blocks = [[feasible.matrix, None], [sparse.csr_array(planes[:, :-1]), on_theta]]
        program = replace(
            feasible,
            cost=np.append(feasible.cost, 1.0),
            matrix=sparse.block_array(blocks, format="csr"),
            row_lower=np.append(feasible.row_lower, np.full(len(planes), -np.inf)),
            row_upper=np.append(feasible.row_upper, -planes[:, -1]),
            lower=np.append(feasible.lower, -np.inf),
            upper=np.append(feasible.upper, np.inf),
            integer=np.append(feasible.integer, False),
        )
        return self._pool.call(self._pool.lp(program).solve)


def _sample_weights(p: Floats, size: int) -> Floats:
    """Return the weights of a systematic sample: scenarios at even steps of the total probability.

    Ranks hold consecutive scenarios, so that also spreads the sample over the ranks.
    """
    steps = (np.arange(size) + 0.5) / size
    draws = np.searchsorted(np.cumsum(p), steps)
    return np.bincount(draws, minlength=len(p)) / size
