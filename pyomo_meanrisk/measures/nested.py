"""A measure that is applied at every node of a scenario tree (Ruszczyński and Shapiro 2006).

The value of a node is its own cost, plus the measure of its children's values::

    V(node) = cost(node) + ρ(V(child) for each child),   under the conditional probabilities.

The measure ρ must be translation equivariant: ρ(f + c) = ρ(f) + c. It then makes no difference at
which node a known cost is booked, and V(root) depends only on the scenarios' whole costs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_meanrisk._common import InputError

from .measure import Measure, formula_of, mean_weight_of
from .terms import Term

#: Weights such as 0.7 and 0.3 sum to 1 only up to rounding.
_SUM_ROUNDING = 1e-9
_WHAT_CAN_BE_NESTED = (
    "Nest Expectation, Semideviation, CentralDeviation, CVaR or WorstCase, or leave Nested out to "
    "apply the measure to each scenario's whole cost."
)


@dataclass(frozen=True)
class Nested(Measure):
    """A measure that is applied at every node of a scenario tree, to the values of its children.

    The best plan is then time consistent: no node would rather depart from it. With two stages,
    ``Nested(measure)`` equals the measure.

    Parameters
    ----------
    measure : Measure
        `Expectation`, `Semideviation` or `CentralDeviation`; or `CVaR` or `WorstCase` with
        ``mean_weight + weight = 1``.

    Examples
    --------
    >>> from pyomo_meanrisk import CVaR, Nested
    >>> Nested(CVaR(weight=0.25, level=0.5, mean_weight=0.75)).objective([0, 8])
    5.0
    """

    measure: Measure

    def __post_init__(self) -> None:
        _check_can_be_nested(self.measure)

    @property
    def weight(self) -> float:
        """The weight of the risk at each node."""
        return self.measure.weight

    @property
    def mean_weight(self) -> float:
        """The weight of the mean at each node."""
        return mean_weight_of(self.measure)

    def terms(self) -> Sequence[Term]:
        return self.measure.terms()


@dataclass(frozen=True)
class NestedByStage(Nested):
    """The measure of a model whose nested risk blocks differ from stage to stage."""

    #: The measures of the second stage's nodes, of the third's, and so on. The root has `measure`.
    later: tuple[Measure, ...]

    def __post_init__(self) -> None:
        for measure in (self.measure, *self.later):
            _check_can_be_nested(measure)


def measures_by_stage(nested: Nested, stages: int) -> list[Measure]:
    """Return the measure of each stage's nodes. Those of the last stage have no children."""
    if isinstance(nested, NestedByStage):
        return [nested.measure, *nested.later]
    return [nested.measure] * (stages - 1)


def _check_can_be_nested(measure: Measure) -> None:
    """Refuse all but a convex and translation equivariant measure."""
    if not isinstance(measure, Measure):
        raise InputError(f"Nested needs a measure such as Semideviation(0.5), got {measure!r}.")
    if isinstance(measure, Nested):
        raise InputError(f"{measure} is nested already.")
    name = type(measure).__name__
    formula = formula_of(measure)
    if formula.jumps:
        raise InputError(f"{name} cannot be nested, since it is not convex. {_WHAT_CAN_BE_NESTED}")
    if formula.targets:
        raise InputError(
            f"{name} cannot be nested, since its target is one for the whole cost. "
            f"{_WHAT_CAN_BE_NESTED}"
        )
    if not math.isclose(formula.slope, 1, rel_tol=_SUM_ROUNDING):
        weight = measure.weight / formula.slope
        mean_weight = mean_weight_of(measure) / formula.slope
        raise InputError(
            f"{name} can be nested only if its weights sum to 1, or each stage would count the "
            f"later costs {formula.slope:g} times. For the same balance, give it "
            f"weight={weight:.10g} and mean_weight={mean_weight:.10g}."
        )
