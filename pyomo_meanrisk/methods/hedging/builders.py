"""Describe the hub and the two spokes to mpi-sppy.

The hub and each spoke is a *cylinder*, with MPI ranks of its own, and together they are a *wheel*.
mpi-sppy's ``WheelSpinner`` takes one dictionary for each cylinder. It names the class that
communicates with the other cylinders, the class that holds the scenario models (``opt_class``), and
the arguments of both. Our own `WheelSetting` travels among the options of the latter.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from mpisppy.extensions.extension import MultiExtension
from mpisppy.phbase import PHBase
from mpisppy.utils.xhat_eval import Xhat_Eval

from pyomo_meanrisk.subproblems.solvers.interfaces import interface_for

from .hub import MeanRiskHub, MeanRiskPH, RiskAdjustment
from .lagrangian_spoke import MeanRiskLagrangian
from .matrix_ph import MatrixPH
from .setting import SETTING_KEY, WheelSetting
from .xhat_spoke import AverageXhat, MeanRiskXhat

#: Stands for no limit on the iterations, since mpi-sppy wants a number.
_UNLIMITED_ITERATIONS = 10**9
#: mpi-sppy wants a penalty parameter rho from the start, even where ours is chosen later.
_PLACEHOLDER_RHO = 1.0
#: The linearized proximal term resolves the narrowest first-stage range into this many parts, so
#: that its error is small for every variable.
_LINEARIZATION_PARTS = 1000
#: No range counts as wider than this, so that unbounded variables also get a fine linearization.
_MAX_RANGE = 100


def hub_dict(
    setting: WheelSetting,
    *,
    max_iterations: int | None,
    default_rho: float | None,
    rho_setter: Callable[..., Any] | None,
    extensions: Sequence[type] = (),
    scenario_denouement: Callable[..., Any] | None = None,
) -> dict[str, Any]:
    """Return the dictionary of the progressive hedging hub.

    Without a `default_rho`, the hub chooses rho after its first iteration. The last three arguments
    are mpi-sppy's own.
    """
    lower, upper = setting.source.first_stage.box
    narrowest_range = float(np.min(upper - lower, where=upper > lower, initial=_MAX_RANGE))

    opt_kwargs = _common_opt_kwargs(setting)
    opt_kwargs["options"] |= {
        "PHIterLimit": max_iterations or _UNLIMITED_ITERATIONS,
        "defaultPHrho": default_rho or _PLACEHOLDER_RHO,
        "choose_rho": default_rho is None,
        # HiGHS solves no MIQP. The subproblems of `MatrixPH` have a linearization of their own.
        "linearize_proximal_terms": not setting.managed,
        "proximal_linearization_tolerance": (narrowest_range / _LINEARIZATION_PARTS) ** 2,
    }
    opt_kwargs |= {
        "rho_setter": rho_setter,
        "scenario_denouement": scenario_denouement,
        "extensions": MultiExtension,
        "extension_kwargs": {"ext_classes": [RiskAdjustment, *extensions]},
    }
    if rho_setter is not None:  # It looks for the variables of the user's own models.
        opt_kwargs["scenario_creator"] = setting.scenario_creator

    # mpi-sppy's gap has another denominator than ours, so it ends only a user's own wheel.
    hub_options = {} if setting.managed else {"rel_gap": setting.gap}
    return {
        "hub_class": MeanRiskHub,
        "hub_kwargs": {"options": hub_options},
        "opt_class": MatrixPH if setting.managed else MeanRiskPH,
        "opt_kwargs": opt_kwargs,
    }


def lagrangian_dict(setting: WheelSetting) -> dict[str, Any]:
    """Return the dictionary of the spoke that proves bounds."""
    return {
        "spoke_class": MeanRiskLagrangian,
        "opt_class": PHBase,
        "opt_kwargs": _common_opt_kwargs(setting),
    }


def xhat_dict(setting: WheelSetting) -> dict[str, Any]:
    """Return the dictionary of the spoke that finds incumbents."""
    return {
        "spoke_class": MeanRiskXhat,
        "opt_class": Xhat_Eval,
        "opt_kwargs": _common_opt_kwargs(setting),
    }


def average_xhat_dict(setting: WheelSetting) -> dict[str, Any]:
    """Return the dictionary of a second spoke for incumbents, which tries the hub's average."""
    return xhat_dict(setting) | {"spoke_class": AverageXhat}


def _common_opt_kwargs(setting: WheelSetting) -> dict[str, Any]:
    """Return the arguments that the ``opt_class`` of every cylinder takes."""
    # Pyomo's `highs` interface prints a line on every solve with linearized terms.
    solver_name = "appsi_highs" if setting.solver == "highs" else interface_for(setting.solver)
    options = {
        SETTING_KEY: setting,
        "solver_name": solver_name,
        "PHIterLimit": 1,
        "defaultPHrho": _PLACEHOLDER_RHO,
        # First stages that agree prove nothing, so only the spokes' bounds decide when to stop.
        "convthresh": -1.0,
        "verbose": False,
        "display_progress": False,
    }
    creator = setting.first_stage_creator if setting.managed else setting.scenario_creator
    return {
        "options": options,
        "all_scenario_names": list(setting.source.names),
        "scenario_creator": creator,
    }
