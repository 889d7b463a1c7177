"""What a mean-risk objective is."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, ClassVar

from .._common import Floats, InputError, finite_number, np
from .formula import Formula
from .probabilities import normalize
from .terms import Mean, Term

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Measure(ABC):
    """The objective ``mean_weight`` · E f + ``weight`` · risk(f), as an immutable value.

    A new measure is a frozen dataclass with a ``weight`` field whose `terms` add up to its risk.
    """

    #: The largest weight at which no rise in a scenario's cost lowers the objective.
    max_weight: ClassVar[float] = math.inf

    if TYPE_CHECKING:  # Fields of the subclasses, which choose their order and defaults.

        @property
        def weight(self) -> float: ...

    @abstractmethod
    def terms(self) -> Sequence[Term]:
        """The risk, as a sum of `Mean`, `AboveMean`, `AboveTarget` and `Tail` terms."""

    def __post_init__(self) -> None:
        name = type(self).__name__
        for field in fields(self):
            if field.type in (float, "float"):
                number = finite_number(f"{name} {field.name}", getattr(self, field.name))
                object.__setattr__(self, field.name, number)
        if self.weight > self.max_weight:
            raise InputError(
                f"{name} weight must be between 0 and {self.max_weight:g}, got {self.weight:g}. "
                f"Above {self.max_weight:g} the model can lower its objective by raising costs in "
                "good scenarios. For stronger risk aversion use ExpectedExcess or CVaR."
            )
        if self.weight < 0:
            limits = (
                "0 or more" if math.isinf(self.max_weight) else f"between 0 and {self.max_weight:g}"
            )
            raise InputError(
                f"{name} weight must be {limits}, got {self.weight:g}. "
                "A negative weight would reward risk."
            )
        if mean_weight_of(self) < 0:
            raise InputError(f"{name} mean_weight must be 0 or more, got {mean_weight_of(self):g}.")
        if mean_weight_of(self) == 0 and self.weight == 0:
            raise InputError(f"{name} needs a weight or a mean_weight above 0.")
        if formula_of(self).least_slope < -1e-12:
            raise InputError(
                f"{name} at weight {self.weight:g} can fall when a scenario's cost rises, so no "
                "bound on it would hold. Use a smaller weight, and state the limit as max_weight."
            )

    def risk(self, costs: ArrayLike, probabilities: ArrayLike | None = None) -> float:
        """The risk of `costs`, before it is weighted. Probabilities are uniform by default."""
        return Formula.of(self.terms()).value(*_distribution(costs, probabilities))

    def objective(self, costs: ArrayLike, probabilities: ArrayLike | None = None) -> float:
        """The mean-risk objective of `costs`. Probabilities are uniform by default."""
        return formula_of(self).value(*_distribution(costs, probabilities))


def mean_weight_of(measure: Measure) -> float:
    """The weight of E f, which is 1 unless the measure has a field for it."""
    return getattr(measure, "mean_weight", 1.0)


def formula_of(measure: Measure) -> Formula:
    """A measure's objective."""
    weighted = [replace(term, scale=measure.weight * term.scale) for term in measure.terms()]
    return Formula.of([Mean(mean_weight_of(measure)), *weighted])


def figures_of(
    measure: Measure, outcomes: Floats, p: Floats, sign: float
) -> tuple[float, float, float]:
    """Mean, risk and objective of costs (`sign` 1) or of profits (−1), in their own sign."""
    costs = sign * outcomes
    mean = Formula(1.0).value(costs, p)
    risk = Formula.of(measure.terms()).in_units(sign).value(costs, p)
    return sign * mean, risk, sign * formula_of(measure).in_units(sign).value(costs, p)


def _distribution(costs: ArrayLike, probabilities: ArrayLike | None) -> tuple[Floats, Floats]:
    values = np.asarray(costs, dtype=float)
    if values.ndim != 1 or not values.size:
        raise InputError("Costs must be a flat sequence with one number a scenario.")
    if np.isnan(values).any():
        raise InputError(f"The cost of scenario {np.isnan(values).argmax()} is NaN.")
    p = np.full(len(values), 1 / len(values)) if probabilities is None else normalize(probabilities)
    if len(p) != len(values):
        raise InputError(f"There are {len(values)} costs but {len(p)} probabilities.")
    return values, p
