"""The random problems with limits and the two quantile measures, and their optima by enumeration.

Along x[0] every cost is linear between whole values. So every risk is linear between the points
where two costs cross, or a cost crosses the mean or a target, and those points are all tried.
"""

import itertools
import math
import re

import numpy as np
from random_problems import FAR, SETTLED, RandomProblem, check, true_objective, true_risk

import pyomo_meanrisk as mr

GOALS = ("chance", "var", "convex")
LIMITS = ("mean", "excess", "chance", "var", "cvar", "worst")


class LimitedProblem(RandomProblem):
    """Targets and limits are mostly figures of real decisions, so that there are exact ties."""

    def __init__(self, seed, goal=None, limits=None, **given):
        self.goal, self.limits = "convex", []
        super().__init__(seed, **given)
        rng = np.random.default_rng([seed, 3])
        self.room = self.scale * (1e-8 + 1e-15 * abs(self.shift))
        points = [
            f for x in self.whole_decisions() if x[0] < 6 and (f := self.outcomes(x)) is not None
        ]
        points = points or [self.sign * self.scale * (self.constant + self.shift)]
        points.sort(key=lambda f: self.sign * self.p @ f)

        def some_costs():
            return points[min(int(rng.exponential(4)), len(points) - 1)]

        def measure(name, weight):
            target = float(rng.choice(some_costs())) + self.scale * rng.choice([0, 0, 0.5, -1.5])
            level = float(rng.choice([0.5, 0.75, 0.9, 1 - self.p[0] * (self.p[0] < 1)]))
            return {
                "mean": lambda: mr.Expectation(),
                "excess": lambda: mr.ExpectedExcess(weight, target),
                "chance": lambda: mr.ExcessProbability(20 * weight * self.scale, target),
                "var": lambda: mr.ValueAtRisk(weight, level, rng.choice([1, 1, 0])),
                "cvar": lambda: mr.CVaR(weight, min(level, 0.99)),
                "worst": lambda: mr.WorstCase(weight),
            }[name]()

        self.goal = goal or GOALS[rng.integers(3)]
        if self.goal != "convex":
            self._jumping = measure(self.goal, rng.choice([0.5, 2]))
        if limits is None:
            count = rng.choice([1, 1, 2] if self.goal == "convex" else [0, 0, 1])
            limits = rng.choice(LIMITS, count)
        for name in limits:
            held = measure(name, 1)
            most = min(self.held(held, some_costs()) for _ in range(2))
            unit = 0.1 if name == "chance" else self.scale
            most += unit * rng.choice([0, 0, 0.3, -0.3])
            if name == "mean" and self.sign < 0:
                self.limits.append(mr.Limit(held, at_least=-most))
            else:
                self.limits.append(
                    mr.Limit(held, np.clip(most, 0, 1) if name == "chance" else most)
                )

    @property
    def measure(self):
        return super().measure if self.goal == "convex" else self._jumping

    def held(self, measure, outcomes, room=None):
        """What a limit on `measure` holds, as a cost."""
        if isinstance(measure, mr.Expectation):
            return self.sign * self.p @ outcomes
        return true_risk(measure, outcomes, self.p, self.sign, self.room if room is None else room)

    def excess(self, limit, outcomes, room=None):
        most = -limit.at_least if limit.at_most is None else limit.at_most
        return self.held(limit.measure, outcomes, room) - most

    def optimum(self, measure=None):
        if not hasattr(self, "room"):
            return super().optimum(measure)
        measure = measure or self.measure
        return self.sign * self.least(
            lambda f: self.sign * true_objective(measure, f, self.p, self.sign, self.room),
            self.limits,
        )

    def least(self, function, limits):
        """The least of a `function` of the outcomes, among the decisions that meet the `limits`."""

        def value(f):
            rooms = (
                1e-12 if isinstance(c.measure, mr.ExcessProbability) else self.room for c in limits
            )
            if f is None or any(
                self.excess(c, f) > room for c, room in zip(limits, rooms, strict=True)
            ):
                return math.inf
            return function(f)

        best, continuous = math.inf, self.kind.endswith("continuous")
        for first, *rest in self.whole_decisions():
            best = min(best, value(self.outcomes([first, *rest])))
            if first < SETTLED and not continuous:
                continue
            step, end = (1, FAR) if first == SETTLED else (0.25, 1)
            one, two = (self.outcomes([first + k * step, *rest]) for k in (1, 2))
            if one is None or two is None:
                continue
            slope = self.scale * np.round((two - one) / step / self.scale)
            start = one - step * slope
            if (
                end == FAR
                and value(start + FAR * slope) < value(start + FAR / 2 * slope) - self.scale
            ):
                return -math.inf
            ts = self._corners(start, slope, end, limits)
            ts = ts if continuous else {*np.floor(ts), *np.ceil(ts)}
            best = min(best, *(value(start + t * slope) for t in ts))
        return best

    def _corners(self, start, slope, end, limits):
        measures = [self.measure, *(limit.measure for limit in self.limits)]
        levels = [
            getattr(m, name) for m in measures for name in ("target", "goal") if hasattr(m, name)
        ]
        heights = np.array([*start, self.p @ start, *levels])
        slopes = np.array([*slope, self.p @ slope, *[0] * len(levels)])
        with np.errstate(divide="ignore", invalid="ignore"):
            crossings = (heights[:, None] - heights) / (slopes - slopes[:, None])
        ts = sorted({0, end, *crossings[(crossings > 0) & (crossings < end)]})
        for limit, (a, b) in itertools.product(limits, list(itertools.pairwise(ts))):
            before, after = (self.excess(limit, start + t * slope) for t in (a, b))
            if before * after < 0:
                ts.append(a + (b - a) * before / (before - after))
        return ts


def check_limited(case, result, optimum, gap=None):
    """`check`, and all that a result says of the limits."""
    check(case, result, optimum, gap=gap)
    room = 2e-4 * case.scale
    assert [each[:3] for each in result.limits] == [
        (c.measure, c.at_most, c.at_least) for c in case.limits
    ]
    if result.objective is not None:
        costs = np.array(list(result.scenario_costs.values()))
        for limit, attained in zip(case.limits, result.limits, strict=True):
            is_chance = isinstance(limit.measure, mr.ExcessProbability)
            assert case.excess(limit, costs) <= (1e-9 if is_chance else room), "a limit is broken"
            side = -1 if limit.at_most is None else 1
            assert abs(side * attained.value - case.held(limit.measure, costs)) <= room
    elif gap and result.status == "infeasible" and case.least(lambda f: 0, []) == 0:
        [(named, others, value)] = re.findall(
            r"the limit '(.*?)'(.*): .* can be is (.*)\.$", result.message
        )
        limit = next(limit for limit in case.limits if str(limit) == named)
        company = [limit for limit in case.limits if f"'{limit}'" in others]
        least = case.least(lambda f: case.held(limit.measure, f), company)
        side = -1 if limit.at_most is None else 1
        assert abs(side * float(value) - least) <= room + 2e-6 * abs(least), least
