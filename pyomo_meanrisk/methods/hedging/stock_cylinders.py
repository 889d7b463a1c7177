"""Refuse a wheel in which one of mpi-sppy's own cylinders would report a false bound.

mpi-sppy runs a *hub* and its *spokes* side by side. Each of them is a *cylinder*, with MPI ranks of
its own, and together they are a *wheel*. A user can put our hub and spokes into one wheel with
mpi-sppy's own, the *stock* cylinders. A stock cylinder works on the expected value of its
scenarios' objectives, and the hub takes the best of all values that it is sent. So, for a
minimization:

- A stock *outer bound*, which is a lower bound, holds only if the mean-risk objective is nowhere
  below that expectation.
- A stock *inner bound*, which is the objective of an incumbent, holds only if the two are equal.
"""

import functools
import inspect
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from mpisppy.cylinders.hub import CGHub
from mpisppy.cylinders.spwindow import Field
from mpisppy.extensions.xhatbase import XhatBase
from mpisppy.spin_the_wheel import WheelSpinner

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk.measures import ExpectedExcess, Formula, formula_of
from pyomo_meanrisk.problem.pyomo.creator import CreatorSource
from pyomo_meanrisk.problem.pyomo.excess import excess_in
from pyomo_meanrisk.problem.source import Source

from .hub import MeanRiskHub
from .lagrangian_spoke import MeanRiskLagrangian
from .setting import SETTING_KEY, WheelSetting
from .xhat_spoke import MeanRiskXhat

#: A hub's or a spoke's dictionary, as ``WheelSpinner`` takes it.
Cylinder = Mapping[str, Any]

_OUR_CLASSES = (MeanRiskHub, MeanRiskLagrangian, MeanRiskXhat)
#: Weights such as 0.7 and 0.3 may miss a sum of 1 by this much.
_ROUNDING_ERROR = 1e-15


@functools.cache
def check_wheels_before_they_spin() -> None:
    """Make ``WheelSpinner.run`` call `check_wheel` first. Further calls change nothing.

    mpi-sppy has no hook that runs on the ranks of a stock cylinder. If only our own ranks raised an
    error, the others would wait for them for ever.
    """
    unchecked_run = WheelSpinner.run

    @functools.wraps(unchecked_run)
    def checked_run(wheel: Any, *arguments: Any, **keywords: Any) -> Any:
        check_wheel([wheel.hub_dict, *wheel.list_of_spoke_dict])
        return unchecked_run(wheel, *arguments, **keywords)

    WheelSpinner.run = checked_run


def check_wheel(cylinders: Sequence[Cylinder]) -> None:
    """Raise an `InputError` that names every stock cylinder which would be wrong beside ours.

    `cylinders` are the hub and then the spokes. A wheel with none of ours always passes.
    """
    ours = [cylinder for cylinder in cylinders if issubclass(_class_of(cylinder), _OUR_CLASSES)]
    if not ours:
        return
    # The hub only steers, so a spoke's objective is the one that the bounds are about.
    setting: WheelSetting = ours[-1]["opt_kwargs"]["options"][SETTING_KEY]

    messages = []
    for cylinder in cylinders:
        cylinder_class = _class_of(cylinder)
        if _is_stock(cylinder_class):
            objection = _objection_to(cylinder, setting)
            if objection is not None:
                messages.append(
                    f"mpi-sppy's {cylinder_class.__name__} cannot run in this wheel: {objection}. "
                    f"Leave it out, or use Cylinders.{_replacement(cylinder_class)}() in its place."
                )
        elif issubclass(cylinder_class, MeanRiskHub) and not _hub_has_true_objective(setting):
            for extension in _xhat_extensions(cylinder):
                messages.append(
                    f"mpi-sppy's {extension.__name__} cannot extend this hub: it would report the "
                    "hub's surrogate objective as an incumbent. Use Cylinders.xhat_spoke()."
                )
    if messages:
        raise InputError(" ".join(messages))


# Why a stock cylinder would be wrong


def _objection_to(cylinder: Cylinder, setting: WheelSetting) -> str | None:
    """Return why a stock `cylinder` would be wrong in this wheel, or None if it would not."""
    cylinder_class = _class_of(cylinder)
    opt_kwargs = cylinder["opt_kwargs"]
    creator = opt_kwargs["scenario_creator"]

    # The cylinders exchange plain arrays, so they must agree on what each entry means.
    scenario_names = [str(name) for name in opt_kwargs["all_scenario_names"]]
    if scenario_names != list(setting.source.names):
        return "its scenario names, or their order, differ from the problem's"
    if setting.source.first_stage.supplementary and creator != setting.scenario_creator:
        return "it leaves nonant_ef_suppl_list out of the first stage that the cylinders exchange"

    sends_cuts = Field.CROSS_SCENARIO_CUT in cylinder_class.send_fields
    needs_true_objective = _reports_incumbents(cylinder) or sends_cuts
    if needs_true_objective or _reports_outer_bounds(cylinder_class):
        return _objection_to_values(creator, setting, needs_true_objective)
    return None


def _objection_to_values(
    creator: Any, setting: WheelSetting, needs_true_objective: bool
) -> str | None:
    """Return why the expected objective of the scenarios from `creator` would mislead the hub.

    With `needs_true_objective`, that expectation must equal the wheel's objective. Otherwise it
    need only bound it. Returns None if it does.
    """
    if _has_outside_cost(setting):
        return "its values lack the first-stage cost that is outside the measure"
    if needs_true_objective and setting.limits:
        return "it would report decisions that break the limits"

    formula = setting.formula
    excess = _added_excess(creator, setting.source)
    if excess is not None:
        if formula == formula_of(excess):
            return None
        return f"it would report the values of {excess}, which is not this wheel's measure"

    expectation = Formula(1.0)
    if formula == expectation:
        return None
    if needs_true_objective:
        return "it would report a risk-neutral value as the mean-risk objective of a decision"

    # The measure is at least some multiple of the expectation. Since costs can have either sign,
    # only a multiple of 1 makes the expectation itself a bound.
    minorant = formula.expectation_bound()
    if math.isclose(minorant.mean, 1, rel_tol=_ROUNDING_ERROR) and minorant.constant == 0:
        return None
    return (
        "it would report a risk-neutral bound, which does not hold for a measure that counts "
        f"a sure cost {minorant.mean:g} times"
    )


def _hub_has_true_objective(setting: WheelSetting) -> bool:
    """Return whether our hub's objective is the true one, which needs a sum over the scenarios."""
    return not (setting.formula.coupled or setting.limits or _has_outside_cost(setting))


def _has_outside_cost(setting: WheelSetting) -> bool:
    """Return whether the objective has a first-stage cost outside the measure."""
    if setting.source.outside_cost is None:
        return False
    coefficients, constant = setting.source.outside_cost
    return bool(np.any(coefficients) or constant)


def _added_excess(creator: Any, source: Source) -> ExpectedExcess | None:
    """Return the expected excess that `creator` adds to its objectives and `source` does not."""
    excess = excess_in(creator)
    if isinstance(source, CreatorSource) and excess_in(source.creator) == excess:
        return None
    return excess


# What kind of cylinder a dictionary describes


def _class_of(cylinder: Cylinder) -> Any:
    """Return the hub's or spoke's class, or ``object`` if the dictionary names none."""
    # A wheel that has spun leaves the class under the last of these keys.
    for key in ("hub_class", "spoke_class", "spcomm_class"):
        if key in cylinder:
            return cylinder[key]
    return object


def _is_stock(cylinder_class: type) -> bool:
    """Return whether a class is or extends one of mpi-sppy's algorithms.

    A user's class that builds only on mpi-sppy's abstract base classes is not, and nor are ours.
    """
    if issubclass(cylinder_class, _OUR_CLASSES):
        return False
    for base in cylinder_class.__mro__:
        main = vars(base).get("main")
        is_abstract = getattr(main, "__isabstractmethod__", False)
        if base.__module__.startswith("mpisppy.") and main is not None and not is_abstract:
            return True
    return False


def _is_hub(cylinder_class: Any) -> bool:
    """Return whether a class can end the wheel, which spokes that derive from a hub cannot."""
    return Field.SHUTDOWN in cylinder_class.send_fields


def _reports_outer_bounds(cylinder_class: Any) -> bool:
    """Return whether a stock class reports outer bounds. A hub's first iteration gives one."""
    return _is_hub(cylinder_class) or Field.OBJECTIVE_OUTER_BOUND in cylinder_class.send_fields


def _reports_incumbents(cylinder: Cylinder) -> bool:
    """Return whether a stock `cylinder` reports incumbents.

    Xhat spokes do, and so do column generation and a hub with an xhat extension.
    """
    cylinder_class = _class_of(cylinder)
    if Field.OBJECTIVE_INNER_BOUND in cylinder_class.send_fields:
        return True
    if issubclass(cylinder_class, CGHub):
        return True
    return _is_hub(cylinder_class) and bool(_xhat_extensions(cylinder))


def _xhat_extensions(cylinder: Cylinder) -> list[type]:
    """Return the extensions of `cylinder` that look for incumbents."""
    opt_kwargs = cylinder["opt_kwargs"]
    # mpi-sppy takes one extension, which may be a MultiExtension that lists several more.
    extension_kwargs = opt_kwargs.get("extension_kwargs") or {}
    extensions = [opt_kwargs.get("extensions"), *extension_kwargs.get("ext_classes", ())]
    return [
        extension
        for extension in extensions
        if inspect.isclass(extension) and issubclass(extension, XhatBase)
    ]


def _replacement(cylinder_class: Any) -> str:
    """Return the name of the method of `Cylinders` that can take a stock class's place."""
    if _is_hub(cylinder_class):
        return "ph_hub"
    if Field.OBJECTIVE_INNER_BOUND in cylinder_class.send_fields:
        return "xhat_spoke"
    return "lagrangian_spoke"
