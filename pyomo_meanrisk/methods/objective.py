"""What a search minimizes, and what it knows of one decision."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._common import Flags, Floats, Integers
from ..measures import Formula
from ..subproblems import Pool

#: Solvers cannot tell objectives apart that are closer than this, in the pool's units.
NOISE = 1e-6


@dataclass(frozen=True, eq=False)
class Objective:
    """A formula of the scenario costs, plus a first-stage cost outside it."""

    formula: Formula
    p: Floats
    outside: Floats

    @classmethod
    def of(cls, pool: Pool, formula: Formula, with_outside_cost: bool = True) -> "Objective":
        """The user's `formula` in the pool's sign and units."""
        units, outside, constant = pool.units, np.zeros(len(pool.outline.integer)), 0.0
        if with_outside_cost and pool.source.outside_cost is not None:
            outside, constant = pool.source.outside_cost
        formula = replace(formula, constant=formula.constant + constant)
        return cls(
            formula.in_units(units.sign, units.cost, units.shift),
            pool.p,
            outside * units.first_stage / units.cost,
        )

    def value(self, x: Floats, costs: Floats) -> float:
        """The objective. Being monotone, it turns bounds on the costs into bounds on itself."""
        return self.formula.value(costs, self.p) + float(self.outside @ x)

    def weights(self, costs: Floats) -> Floats:
        """How much each scenario matters at these costs. None is quite without weight."""
        floor = 0.1 * np.maximum(self.p, 1e-3 / len(self.p))
        if not np.isfinite(costs).all():
            return floor
        return floor + self.formula.support(costs, self.p)[0]


@dataclass(eq=False)
class Evaluation:
    """What is known of one decision's scenario costs. It holds for every measure."""

    x: Floats
    lower: Floats
    #: The costs of feasible recourse; +inf where none has been found.
    upper: Floats
    #: Second-stage values by distinct scenario, where they have been kept.
    recourse: dict[int, Floats | None] = field(default_factory=dict)
    #: Whether the scenario LPs have been solved at this decision.
    relaxed: bool = False
    #: The nodes that every open scenario's MILP has had.
    nodes: int = 0
    #: Whether its continuous variables have been optimized with the whole ones fixed.
    polished: bool = False

    @classmethod
    def blank(cls, x: Floats, count: int) -> "Evaluation":
        """Nothing known yet."""
        return cls(x, np.full(count, -np.inf), np.full(count, np.inf))

    def raise_lower(self, bounds: Floats, where: Integers | slice = slice(None)) -> None:
        """Note proven lower bounds. A feasible cost overrules one that noise has put above it."""
        self.lower[where] = np.minimum(np.maximum(self.lower[where], bounds), self.upper[where])

    @property
    def open(self) -> Flags:
        """The scenarios whose cost is not settled."""
        return (self.lower != self.upper) & (
            np.isinf(self.upper)
            | (self.lower < self.upper * (1 - 1e-9 * np.sign(self.upper)) - NOISE / 10)
        )
