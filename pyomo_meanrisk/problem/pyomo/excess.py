"""Put the expected excess of a target into each scenario's own objective.

The objective  E f + α · E max(f − η, 0)  is the expectation of  f + α · v,  where each scenario has
one more variable with  v ≥ f − η  and  v ≥ 0.  The problem thus stays an ordinary risk-neutral
two-stage program, whose scenarios are those of (24) in Märkert and Schultz (2004).
"""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name

from pyomo_meanrisk.measures import AboveTarget, ExpectedExcess, formula_of

from .compiler import active_objective, objective_sign


def expected_excess_creator(
    scenario_creator: Callable[..., Any], weight: float, target: float
) -> Callable[..., Any]:
    """Wrap a ``scenario_creator`` so that its expected objective is that of `ExpectedExcess`.

    The measure separates by scenario, so every mpi-sppy algorithm solves the wrapped models as they
    are. Each gains a block ``meanrisk`` that holds the original objective as ``outcome``.

    Parameters
    ----------
    scenario_creator : callable
        Returns one scenario's model, given its name and any further arguments.
    weight : float
        The weight of the expected excess beside the mean.
    target : float
        The cost above which, or the profit below which, the excess is counted.

    Returns
    -------
    callable
        A ``scenario_creator`` with the same arguments. It pickles if the given one does.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pyomo_meanrisk as mr
    >>> def scenario_creator(name):
    ...     m = pyo.ConcreteModel()
    ...     m.later = pyo.Var(bounds=(0, None))
    ...     m.cost = pyo.Objective(expr=4 * m.later)
    ...     return m
    >>> creator = mr.expected_excess_creator(scenario_creator, weight=0.5, target=100)
    >>> model = creator("high")
    >>> model.later.value = 30  # The cost is 120,
    >>> model.meanrisk.v[0].value = 20  # which is 20 above the target.
    >>> pyo.value(model.cost)
    130.0
    """
    return _ExcessCreator(scenario_creator, weight, target)


def excess_in(creator: Any) -> ExpectedExcess | None:
    """Return the measure that `expected_excess_creator` has put into a creator's objectives."""
    if isinstance(creator, functools.partial):
        return excess_in(creator.func)
    return creator.measure if isinstance(creator, _ExcessCreator) else None


class _ExcessCreator:
    """A ``scenario_creator`` that adds the expected excess to the models of another one.

    It is a class and not a closure, so that it pickles if the wrapped creator does.
    """

    def __init__(self, creator: Callable[..., Any], weight: float, target: float) -> None:
        functools.update_wrapper(self, creator)
        self._creator = creator
        self.measure = ExpectedExcess(weight, target)

    def __call__(self, name: str, *args: Any, **kwargs: Any) -> Any:
        # The creator may hand out a model that it keeps.
        model = self._creator(name, *args, **kwargs).clone()
        reweigh(model, formula_of(self.measure).targets)
        return model

    def __reduce__(self) -> str | tuple[Any, ...]:
        name = getattr(self, "__qualname__", "")
        module = sys.modules.get(self.__module__)
        if getattr(module, name, None) is self:
            # The wrapper has taken the creator's name in its module, so pickle cannot find the
            # creator there. The wrapper is pickled by that name instead.
            return name
        return _ExcessCreator, (self._creator, self.measure.weight, self.measure.target)


def reweigh(model: Any, targets: Sequence[AboveTarget]) -> Any:
    """Change a model's objective to  slope · outcome + the weighted excess over each target.

    Returns the block that is added to the model. Its ``outcome`` is the original objective, its
    ``slope`` is a mutable parameter that starts at 1, and ``v[k]`` is the excess over target k.
    """
    objective = active_objective(model)
    sign = objective_sign(objective)
    block = pyo.Block(concrete=True)
    model.add_component(unique_component_name(model, "meanrisk"), block)
    block.outcome = pyo.Expression(expr=objective.expr)
    block.slope = pyo.Param(initialize=1.0, mutable=True)
    block.v = pyo.Var(range(len(targets)), within=pyo.NonNegativeReals)
    block.excess = pyo.ConstraintList()
    for k, term in enumerate(targets):
        block.excess.add(block.v[k] >= sign * (block.outcome - term.target))
    weighted_excess = sum(term.scale * block.v[k] for k, term in enumerate(targets))
    objective.expr = block.slope * block.outcome + sign * weighted_excess
    return block
