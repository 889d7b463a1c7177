"""A limit on a risk or on the mean, as users state it.

Only a risk that is monotone by itself can be limited. The recourse can then still be optimized
scenario by scenario, since a lower cost never breaks the limit. The methods get a limit in the form
of a `Cap`, from `caps`.

Where a function takes a `sign`, that is 1 for a problem of costs and −1 for one of profits.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

from pyomo_meanrisk._common import Floats, InputError, finite_number

from .catalog import ExcessProbability, Expectation, Sum
from .formula import Formula
from .measure import Measure, formula_of
from .nested import Nested

#: The end of every message that refuses a limit on a deviation.
NOT_MONOTONE = (
    "a deviation can fall when a cost rises, so a model could meet a limit on it by wasting "
    "money in good scenarios. Limit ExpectedExcess, CVaR or ValueAtRisk instead."
)


@dataclass(frozen=True)
class Limit:
    """The constraint risk(f) ≤ ``at_most``, or a bound on the mean, for ``limits=`` of a solve.

    Parameters
    ----------
    measure : Measure
        The measure whose risk is limited. Its weights play no part. `Expectation` limits the mean.
        `Semideviation` and `CentralDeviation` are refused: a deviation can fall when a cost rises,
        so a model could meet the limit by wasting money.
    at_most : float, optional
        The largest risk, or the largest mean cost. For profits a risk is that of the loss, so its
        limit is ``at_most`` there too.
    at_least : float, optional
        The least mean profit, for `Expectation` only. Give either this or ``at_most``.

    Examples
    --------
    >>> from pyomo_meanrisk import CVaR, Expectation
    >>> print(Limit(CVaR(weight=1, level=0.9), at_most=120))
    CVaR(level=0.9) at most 120
    >>> print(Limit(Expectation(), at_least=100))
    the mean at least 100
    """

    measure: Measure
    at_most: float | None = None
    at_least: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.measure, Measure):
            raise InputError(
                f"Limit needs a measure such as CVaR(weight=1, level=0.9), got {self.measure!r}."
            )
        if isinstance(self.measure, Nested):
            raise InputError(
                "A nested measure cannot be limited. Leave Nested out, to limit the risk of each "
                "scenario's whole cost."
            )
        name = type(self.measure).__name__
        if not limited(self).is_monotone:
            raise InputError(f"{name} cannot be limited: {NOT_MONOTONE}")
        if (self.at_most is None) == (self.at_least is None):
            raise InputError("Limit takes exactly one of at_most= and at_least=.")
        if self.at_least is not None and not isinstance(self.measure, Expectation):
            raise InputError(
                f"A limit on {name} takes at_most=, also for profits, where the risk is that of "
                "the loss. Only the mean of profits takes at_least=."
            )
        side = "at_least" if self.at_most is None else "at_most"
        number = finite_number(side, getattr(self, side))
        object.__setattr__(self, side, number)
        if isinstance(self.measure, ExcessProbability) and not 0 <= number <= 1:
            raise InputError(
                f"A chance is a fraction, such as 0.05 for 5%; got at_most={number:g}."
            )

    def __str__(self) -> str:
        return describe(self.measure, self.at_most, self.at_least)


def describe(measure: Any, at_most: float | None, at_least: float | None) -> str:
    """Return a limit in words, such as "CVaR(level=0.9) at most 120"."""
    if at_least is None:
        return f"{_risk_name(measure)} at most {at_most:.10g}"
    return f"{_risk_name(measure)} at least {at_least:.10g}"


def _risk_name(measure: Any) -> str:
    """Return the name of what a limit on `measure` bounds, with the parameters that matter."""
    if not isinstance(measure, Measure):  # From a result file, which knows it by name only.
        return str(measure["name"])
    if isinstance(measure, Expectation):
        return "the mean"
    if isinstance(measure, Sum):
        summands = [f"{weight:g} {_risk_name(part)}" for weight, part in measure.parts]
        if measure.mean_weight:
            summands.insert(0, f"{measure.mean_weight:g} mean")
        return " + ".join(summands)
    settings = [
        f"{field.name}={getattr(measure, field.name)!r}"
        for field in fields(measure)
        if field.name not in ("weight", "mean_weight")
    ]
    name = type(measure).__name__
    return f"{name}({', '.join(settings)})" if settings else name


def checked_limits(given: Any) -> tuple[Limit, ...]:
    """Return the argument ``limits=`` as a tuple. It may be None, one limit, or several."""
    if given is None:
        return ()
    limits = tuple(given) if isinstance(given, Iterable) else (given,)
    for limit in limits:
        if not isinstance(limit, Limit):
            raise InputError(f"limits must list Limit(measure, at_most=...), got {limit!r}.")
    return limits


def limited(limit: Limit) -> Formula:
    """Return the quantity that a limit bounds, as a formula of the costs.

    That is the unweighted risk, except for `Expectation` and `Sum`, where it is the objective.
    """
    measure = limit.measure
    if isinstance(measure, Expectation | Sum):
        return formula_of(measure)
    return Formula.of(measure.terms())


def limit_of(limit: Limit) -> float:
    """Return a limit's number, whether that is its ``at_most`` or its ``at_least``."""
    return limit.at_most or limit.at_least or 0.0


def side_of(limit: Limit, sign: int) -> int:
    """Return −1 for a lower bound on the mean profit, and 1 for any other limit.

    A lower bound on the mean cost, and an upper bound on the mean profit, are refused.
    """
    side = sign if isinstance(limit.measure, Expectation) else 1
    is_upper_bound = limit.at_least is None
    if is_upper_bound != (side > 0):
        outcome = "cost" if sign > 0 else "profit"
        wanted = "at_most" if sign > 0 else "at_least"
        raise InputError(
            f"The limit '{limit}' could be met by wasting money: the problem has a {outcome}, so a "
            f"limit on its mean takes {wanted}=."
        )
    return side


def attained(limit: Limit, outcomes: Floats, p: Floats, sign: int) -> float:
    """Return the value, for these costs or profits, of the quantity that a limit bounds."""
    side = side_of(limit, sign)
    as_cost = limited(limit).in_units(sign).value(sign * outcomes, p)
    return side * as_cost + 0.0  # Adding 0.0 turns −0.0 into 0.0.
