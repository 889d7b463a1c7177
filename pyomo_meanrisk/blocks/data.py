"""What every risk block holds: the linearization of a measure, and its true figures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numvalue import is_constant, is_numeric_data

from .._common import Floats, InputError, finite_number
from ..measures import AboveMean, AboveTarget, Hinge, Mean, Measure, normalize
from . import arguments


@dataclass(frozen=True)
class BlockSummary:
    """A risk block's figures, computed from its costs or profits and in their sign."""

    objective: float
    mean: float
    risk: float
    scenario_costs: dict[Any, float]
    probabilities: dict[Any, float]


class RiskBlockBase(BlockData):
    """A measure's linearization over given scenario costs.

    Attributes
    ----------
    objective : Expression
        The mean-risk objective: minimize it for costs, maximize it for profits.
    weight : Param
        Mutable, and checked whenever it is set. So is ``target``, where there is one.
    mean : Var
        E f, defined once.
    v : Var
        The paper's v_j, in (17), (19) and (21). It may be slack: read results from `summary`.
    """

    _mutable: ClassVar[tuple[str, ...]] = ("weight",)

    @property
    def measure(self) -> Measure:
        """The measure at the block's current parameters."""
        current = {name: self.component(name).value for name in self._parameters()}
        return replace(self._measure, **current)

    @property
    def sense(self) -> Any:
        """The sense that `objective` must be optimized in."""
        return pyo.minimize if self._sign > 0 else pyo.maximize

    def summary(self) -> BlockSummary:
        """The true objective, mean, risk and cost distribution at the variables' values."""
        outcomes, p = self._outcomes(), self._probabilities()
        mean, risk, objective = self.measure._figures(outcomes, p, self._sign)
        by_key = [dict(zip(self.scenarios, a.tolist(), strict=True)) for a in (outcomes, p)]
        return BlockSummary(objective, mean, risk, *by_key)

    def _assemble(
        self, measure: Measure, cost: Any, profit: Any, probability: Any, scenarios: Any
    ) -> None:
        if (cost is None) == (profit is None):
            raise InputError("A risk block takes exactly one of cost= and profit=.")
        self._measure = measure
        self._sign = 1 if profit is None else -1
        self._add_distribution(cost if profit is None else profit, probability, scenarios)
        for name in self._parameters():
            initial = getattr(measure, name)
            param = pyo.Param(
                mutable=True, within=pyo.Any, initialize=initial, validate=_Check(name)
            )
            self.add_component(name, param)

        self.mean = pyo.Var()
        self.mean_definition = pyo.Constraint(expr=self.mean == self._expectation(self._f))
        terms = measure.terms()
        risk = sum(self._sign * term.scale * self.mean for term in terms if isinstance(term, Mean))
        for suffix, hinge in self._hinges():
            risk += self._add_hinge(suffix, hinge)
        weight = self.weight if "weight" in self._parameters() else 0
        self.objective = pyo.Expression(
            expr=measure._mean_weight * self.mean + self._sign * weight * risk
        )

    def _add_distribution(self, outcome: Any, probability: Any, scenarios: Any) -> None:
        what = "cost" if self._sign > 0 else "profit"
        outcomes = arguments.by_scenario(
            self, what, outcome, arguments.scenario_keys(self, scenarios)
        )
        keys = list(outcomes)
        if not keys:
            raise InputError(f"{what}= is empty: a risk block needs at least one scenario.")
        for key, expression in outcomes.items():
            _check_outcome(f"The {what} of scenario {key!r}", expression)
        if probability is None:
            p = np.full(len(keys), 1 / len(keys))
        else:
            given = arguments.by_scenario(self, "probability", probability, keys)
            p = normalize([arguments.probability_of(*item) for item in given.items()], keys)
        self.scenarios = pyo.Set(initialize=keys, dimen=None)
        self.probability = pyo.Param(
            self.scenarios, initialize=dict(zip(keys, p.tolist(), strict=True))
        )
        self.add_component(what, pyo.Expression(self.scenarios, initialize=outcomes))

    def _add_hinge(self, suffix: str, hinge: Hinge) -> Any:
        """Add one hinge's variables and rows, and return its share of the risk."""
        sign, f, keys = self._sign, self._f, self.scenarios

        def add_rows(name: str, rule: Any) -> None:
            rows = {key: rule(key) >= 0 for key in keys}
            self.add_component(name + suffix, pyo.Constraint(keys, rule=rows))

        about_mean = isinstance(hinge, AboveMean)
        v = pyo.Var(keys, within=pyo.Reals if about_mean else pyo.NonNegativeReals)
        self.add_component("v" + suffix, v)
        if about_mean:  # (17) and (19): v_j = max(f_j, E f), and for profits the minimum.
            add_rows("v_covers_outcome", lambda key: sign * (v[key] - f[key]))
            add_rows("v_covers_mean", lambda key: sign * (v[key] - self.mean))
            return sign * hinge.scale * (self._expectation(v) - self.mean)
        if isinstance(hinge, AboveTarget):  # (21): v_j is the excess.
            threshold = self.target if "target" in self._parameters() else hinge.target
        else:
            threshold = pyo.Var()
            self.add_component("threshold" + suffix, threshold)
        add_rows("v_covers_excess", lambda key: v[key] - sign * (f[key] - threshold))
        caps = hinge.caps(self._probabilities()).tolist()
        excess = pyo.quicksum(cap * v[key] for cap, key in zip(caps, keys, strict=True))
        return excess + sign * hinge.price * threshold

    def _implied_values(self, outcomes: Sequence[float]) -> Iterator[tuple[Any, float]]:
        """The block's own variables, with the tightest values that these costs or profits allow."""
        sign, p = self._sign, self._probabilities()
        costs = sign * np.array(outcomes)
        yield self.mean, sign * float(p @ costs)
        for suffix, hinge in self._hinges():
            t = sign * hinge.target if isinstance(hinge, AboveTarget) else hinge.threshold(costs, p)
            if (threshold := self.component("threshold" + suffix)) is not None:
                yield threshold, sign * t
            top = np.maximum(costs, t)
            v = sign * top if isinstance(hinge, AboveMean) else top - t
            yield from zip(self.component("v" + suffix).values(), v.tolist(), strict=True)

    def _hinges(self) -> list[tuple[str, Hinge]]:
        """Each hinge, with the suffix of its components: none for the first, then 2, 3, ..."""
        hinges = [term for term in self.measure.terms() if isinstance(term, Hinge)]
        return [(str(k) if k > 1 else "", hinge) for k, hinge in enumerate(hinges, 1)]

    def _parameters(self) -> list[str]:
        return [name for name in self._mutable if name in vars(self._measure)]

    @property
    def _f(self) -> Any:
        return self.cost if self._sign > 0 else self.profit

    def _expectation(self, values: Any) -> Any:
        return pyo.quicksum(p * values[key] for key, p in self.probability.items())

    def _probabilities(self) -> Floats:
        return np.array(list(self.probability.values()))

    def _outcomes(self) -> Floats:
        values = {key: pyo.value(f, exception=False) for key, f in self._f.items()}
        for key, value in values.items():
            if value is None:
                raise InputError(f"{self._f[key].name} has no value yet. Solve the model first.")
        return np.array(list(values.values()), dtype=float)


@dataclass
class _Check:
    """Validates a mutable parameter by the measure's own rules. A class, so that it pickles."""

    name: str

    def __call__(self, block: RiskBlockBase, value: Any) -> bool:
        replace(block._measure, **{self.name: value})
        return True


def _check_outcome(what: str, expression: Any) -> None:
    if expression is None or isinstance(expression, str):
        raise InputError(f"{what} must be a number or an expression, got {expression!r}.")
    if hasattr(expression, "is_named_expression_type") and expression.is_named_expression_type():
        _check_outcome(what, expression.expr)
    elif is_numeric_data(expression) and is_constant(expression):
        finite_number(what, pyo.value(expression))
