"""What does a cap on risk cost? Draws the least expected cost against the cap on CVaR.

A smelter buys power forward for each quarter, at a premium, and the rest on the spot market. Its
load and the spot price tend to be high together.

    python examples/power_purchase.py cost_of_a_limit.png
"""

import sys

import numpy as np
import pyomo.environ as pyo
from matplotlib.figure import Figure

import pyomo_meanrisk as mr

QUARTERS, YEARS = range(4), range(200)
FORWARD = [66, 58, 60, 70]
#: What is not needed sells at this share of the spot price.
RESALE = 0.6
TAIL = mr.CVaR(weight=1, level=0.95)


def build() -> mr.Problem:
    """200 equally likely years."""
    rng = np.random.default_rng(0)
    cold = rng.normal(size=(len(YEARS), 1))
    spot = (50 * np.exp(0.3 * cold + rng.normal(0, 0.25, (len(YEARS), 4)))).tolist()
    load = (100 + 6 * cold + rng.normal(0, 8, (len(YEARS), 4))).tolist()

    m = pyo.ConcreteModel()
    m.forward = pyo.Var(QUARTERS, bounds=(0, 200))
    m.bought = pyo.Var(YEARS, QUARTERS, within=pyo.NonNegativeReals)
    m.sold = pyo.Var(YEARS, QUARTERS, within=pyo.NonNegativeReals)

    @m.Constraint(YEARS, QUARTERS)
    def balance(m: pyo.Model, y: int, q: int) -> object:
        return m.forward[q] + m.bought[y, q] - m.sold[y, q] == load[y][q]

    @m.Expression(YEARS)
    def cost(m: pyo.Model, y: int) -> object:
        trades = (spot[y][q] * (m.bought[y, q] - RESALE * m.sold[y, q]) for q in QUARTERS)
        return sum(FORWARD[q] * m.forward[q] for q in QUARTERS) + sum(trades)

    m.tail = mr.CVaRBlock(cost=m.cost, weight=1, level=0.95)
    m.objective = pyo.Objective(expr=m.tail.mean)
    return mr.Problem.from_model(m, first_stage=[m.forward])


def costs_of_limits(problem: mr.Problem, count: int = 15) -> list[tuple[float, float]]:
    """Limits from the least that can be met to where none is needed, and the mean under each."""
    tightest = mr.solve(problem, mr.CVaR(weight=1, level=0.95, mean_weight=0)).objective
    loosest = mr.evaluate(problem, TAIL, mr.solve(problem, mr.Expectation())).risk
    limits = tightest + (loosest - tightest) * np.linspace(0.05, 1.05, count) ** 2
    return [
        (limit, mr.solve(problem, mr.Expectation(), limits=[mr.Limit(TAIL, at_most=limit)]).mean)
        for limit in limits.tolist()
    ]


if __name__ == "__main__":
    points = costs_of_limits(build())
    for limit, mean in points:
        print(f"CVaR at most {limit:6,.0f}: expected cost {mean:6,.0f}")
    figure = Figure((6, 3.4), layout="constrained")
    ax = figure.add_subplot(xlabel="limit on the mean cost of the worst 5% of years")
    ax.plot(*zip(*points, strict=True), "o-", color="#1f6fb2", markersize=4)
    ax.set(ylabel="least expected cost", title="What a limit on CVaR costs")
    ax.grid(linewidth=0.4, alpha=0.6)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(sys.argv[1] if sys.argv[1:] else "cost_of_a_limit.png", dpi=110)
