"""What every risk block holds: the linearization of a measure, and its true figures."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.numvalue import is_constant, is_numeric_data, polynomial_degree

from .._common import Floats, InputError, finite_number, np
from ..measures import MEASURES, AboveMean, AboveTarget, Hinge, Mean, Measure, figures_of, normalize
from . import arguments, parameters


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
    weight, target, level, mean_weight, probability
        Those that the measure has. Each can be set, and is checked then.
    mean : Var
        E f, defined once.
    v : Var
        The paper's v_j, in (17), (19) and (21). It may be slack: read results from `summary`.
    """

    @property
    def measure(self) -> Measure:
        """The measure at the block's current parameters, which are checked."""
        try:
            return replace(self._measure, **self._values())
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None

    @property
    def sense(self) -> Any:
        """The sense that `objective` must be optimized in."""
        return pyo.minimize if self._sign > 0 else pyo.maximize

    def summary(self) -> BlockSummary:
        """The true objective, mean, risk and cost distribution at the variables' values."""
        measure, p, outcomes = self.measure, self._probabilities(), self._outcomes()
        mean, risk, objective = figures_of(measure, outcomes, p, self._sign)
        by_key = [dict(zip(self.scenarios, a.tolist(), strict=True)) for a in (outcomes, p)]
        return BlockSummary(objective, mean, risk, *by_key)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_built_in", ()) and not isinstance(value, ComponentBase):
            raise InputError(
                f"{self.name}.{name} cannot be set: it is built into the block's rows. "
                "Make a new block."
            )
        super().__setattr__(name, value)

    def _assemble(
        self,
        measure: Measure,
        stated: Mapping[str, Any],
        cost: Any,
        profit: Any,
        probability: Any,
        scenarios: Any,
    ) -> None:
        """Build the block. `stated` has the measure's parameters as they were given."""
        if (cost is None) == (profit is None):
            raise InputError("A risk block takes exactly one of cost= and profit=.")
        self._measure = measure
        self._sign = 1 if profit is None else -1
        #: The block's own variables, and its rows with their expressions as they were built.
        self._variables: list[Any] = []
        self._rows: list[tuple[Any, Any]] = []
        self._add_distribution(cost if profit is None else profit, probability, scenarios)
        self._add_parameters(stated)

        mean, total = self._add_variable("mean"), self._weighted_sum(self._f)
        if all(polynomial_degree(f.expr) in (0, 1) for f in self._f.values()):
            self._add_rows("mean_definition", self._total * mean == total)
        else:
            # An equation would not be convex, and no objective gains from a worse mean.
            self._add_rows("mean_definition", self._sign * (self._total * mean - total) >= 0)
        risk = sum(self._sign * t.scale * mean for t in measure.terms() if isinstance(t, Mean))
        for suffix, hinge in self._hinges():
            risk += self._add_hinge(suffix, hinge)
        mean_weight, weight = self._setting("mean_weight", 1), self._setting("weight", 0)
        self.objective = pyo.Expression(expr=mean_weight * mean + self._sign * weight * risk)
        self._rows.append((self.objective, self.objective.expr))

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
        self.scenarios = pyo.Set(initialize=keys, dimen=None)
        #: The Sets that are known to stand for the scenarios.
        self._sets = arguments.scenario_sets(
            keys, [self.scenarios, scenarios, outcome, probability]
        )
        parameters.add_probabilities(
            self,
            dict.fromkeys(keys, 1 / len(keys))
            if probability is None
            else arguments.by_scenario(self, "probability", probability, keys),
        )
        self.add_component(what, pyo.Expression(self.scenarios, initialize=outcomes))
        # A cost that is a plain number has no units, and any other speaks for them all.
        telling = next((f for f in outcomes.values() if not isinstance(f, int | float)), None)
        self._units = parameters.units_of(telling)

    def _add_parameters(self, stated: Mapping[str, Any]) -> None:
        names = [field.name for field in fields(self._measure)]
        # How the terms of a user's measure depend on its other fields is not known.
        shipped = type(self._measure) in MEASURES.values()
        self._settable = [name for name in names if shipped or name in ("weight", "mean_weight")]
        self._built_in = ["measure", *(name for name in names if name not in self._settable)]
        for name in self._settable:
            given = stated.get(name, getattr(self._measure, name))
            units = self._units if name == "target" else None
            parameters.add_parameter(self, name, given, units)

    def _add_hinge(self, suffix: str, hinge: Any) -> Any:
        """Add one hinge's variables and rows, and return its share of the risk."""
        sign, f, keys = self._sign, self._f, self.scenarios

        def add_rows(name: str, rule: Any) -> None:
            self._add_rows(name + suffix, {key: rule(key) >= 0 for key in keys})

        if isinstance(hinge, AboveMean):  # (17), (19): v_j = max(f_j, E f); for profits, the min.
            v = self._add_variable("v" + suffix, keys)
            add_rows("v_covers_outcome", lambda key: sign * (v[key] - f[key]))
            add_rows("v_covers_mean", lambda key: sign * (v[key] - self.mean))
            return sign * hinge.scale * (self._expectation(v) - self.mean)
        v = self._add_variable("v" + suffix, keys, within=pyo.NonNegativeReals)
        if isinstance(hinge, AboveTarget):  # (21): v_j is the excess.
            target = self._setting("target", parameters.in_units("", hinge.target, self._units))
            add_rows("v_covers_excess", lambda key: v[key] - sign * (f[key] - target))
            return hinge.scale * self._expectation(v)
        threshold = self._add_variable("threshold" + suffix)
        add_rows("v_covers_excess", lambda key: v[key] - sign * (f[key] - threshold))
        if hinge.level < 1:
            excess = self._expectation(v) / (1 - self._setting("level", hinge.level))
        else:  # The worst case charges in full for every scenario that can happen.
            excess = pyo.quicksum(p / (p + 1e-300) * v[key] for key, p in self._p.items())
        return hinge.scale * (excess + sign * threshold)

    def _expectation(self, v: Any) -> Any:
        """E v, with the probabilities rescaled to sum to 1."""
        if self._total.ctype is pyo.Param:
            return self._weighted_sum(v) / self._total
        # Solvers would evaluate the sum of all probabilities again for each coefficient.
        mean = self._add_variable(f"{v.local_name}_mean")
        self._add_rows(f"{mean.local_name}_definition", self._total * mean == self._weighted_sum(v))
        return mean

    def _weighted_sum(self, values: Any) -> Any:
        return pyo.quicksum(p * values[key] for key, p in self._p.items())

    def _add_variable(self, name: str, *index: Any, within: Any = pyo.Reals) -> Any:
        self.add_component(name, variable := pyo.Var(*index, within=within, units=self._units))
        self._variables += [(data, data.bounds) for data in variable.values()]
        return variable

    def _add_rows(self, name: str, rows: Any) -> None:
        index = [self.scenarios] if isinstance(rows, dict) else []
        self.add_component(name, constraint := pyo.Constraint(*index, rule=rows))
        self._rows += [(data, data.expr) for data in constraint.values()]

    def _edits(self) -> Iterator[str]:
        """How the block's own components differ from the measure's linearization."""
        for variable, bounds in self._variables:
            if variable.fixed:
                yield f"{variable.name} is fixed"
            elif variable.bounds != bounds or not variable.is_continuous():
                yield f"{variable.name} has a bound or a domain of its own"
        for row, expression in self._rows:
            if row.parent_component() is None or row.parent_block() is not self:
                yield f"one of the rows of {self.name}.objective is deleted"
            elif not getattr(row, "active", True):
                yield f"{row.name} is deactivated"
            elif row.expr is not expression:
                yield f"{row.name} is changed"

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
            if (mean := self.component(f"v{suffix}_mean")) is not None:
                yield mean, float(p @ v)

    def _hinges(self) -> list[tuple[str, Hinge]]:
        """Each hinge, with the suffix of its components: none for the first, then 2, 3, ..."""
        hinges = [term for term in self.measure.terms() if isinstance(term, Hinge)]
        return [(str(k) if k > 1 else "", hinge) for k, hinge in enumerate(hinges, 1)]

    def _setting(self, name: str, otherwise: Any) -> Any:
        return parameters.stock_component(self, name) if name in self._settable else otherwise

    def _values(self) -> dict[str, Any]:
        """The present values of the parameters that have been added."""
        components = {name: self.component(name) for name in self._settable}
        return {
            name: parameters.number_of(name, component)
            for name, component in components.items()
            if component is not None and component.is_constructed() and len(component)
        }

    @property
    def _f(self) -> Any:
        return self.cost if self._sign > 0 else self.profit

    def _probabilities(self) -> Floats:
        try:
            return normalize(list(self.probability.values()), list(self.scenarios))
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None

    def _outcomes(self) -> Floats:
        values = {key: pyo.value(f, exception=False) for key, f in self._f.items()}
        for key, value in values.items():
            if value is None:
                raise InputError(f"{self._f[key].name} has no value yet. Solve the model first.")
        return np.array(list(values.values()), dtype=float)


def _check_outcome(what: str, expression: Any) -> None:
    if expression is None or isinstance(expression, str):
        raise InputError(f"{what} must be a number or an expression, got {expression!r}.")
    if hasattr(expression, "is_named_expression_type") and expression.is_named_expression_type():
        _check_outcome(what, expression.expr)
    elif is_numeric_data(expression) and is_constant(expression):
        finite_number(what, pyo.value(expression))
