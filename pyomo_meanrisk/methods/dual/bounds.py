"""The three Lagrangian bounds, which differ in the objective whose dual is maximized.

``expectation``
    The expected cost, which is the trivial bound of Märkert and Schultz (2004).
``wait-and-see``
    Their Lemma 4.1. In a deviation from the mean, a lower bound η on the mean takes the place of
    the mean itself. That leaves an expected excess, which separates by scenario. For the
    semideviation with a weight 0 ≤ ρ ≤ 1::

        E f + ρ E max(f − E f, 0)  ≥  (1 − ρ) E f + ρ η + ρ E max(f − η, 0)

``risk-adjusted``
    The objective itself, with its risk weights as further dual variables. This goes beyond the
    paper, and is the strongest of the three.

The first two stay below the objective even over a box that holds a single decision.

A *pass* solves every scenario's subproblem once. A *cap* is a user's limit on risk.
"""

import math
from dataclasses import replace

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.measures import Formula
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.search.search import Search

from .dual_function import DualFunction
from .proximal_bundle import FIRST_PASS_GAP_FRACTION, ProximalBundle, WarmStart

RISK_ADJUSTED = "risk-adjusted"
WAIT_AND_SEE = "wait-and-see"
EXPECTATION = "expectation"


def start_bundle_method(
    search: Search,
    bound_kind: str,
    box: Box,
    warm_start: WarmStart | None = None,
    cost_lower_bounds: Floats | None = None,
) -> ProximalBundle:
    """Return a bundle method for one of the three bounds over `box`, after its first pass.

    A quantile does not separate by scenario. So in the objective and in the limits it is replaced
    by a constant: its value at `cost_lower_bounds`, which bound each scenario's cost over the box.
    """
    objective = search.objective
    if cost_lower_bounds is None:
        cost_lower_bounds = np.full(len(objective.p), -math.inf)
    formula = objective.formula.without_quantiles(cost_lower_bounds, objective.p)
    cap_formulas = [
        cap.formula.without_quantiles(cost_lower_bounds, objective.p) for cap in objective.caps
    ]

    # A limit counts as met within its tolerance. One whose quantile has no bound says nothing.
    caps = tuple(
        replace(cap_formula, constant=cap_formula.constant - cap.tolerance)
        for cap_formula, cap in zip(cap_formulas, objective.caps, strict=True)
        if math.isfinite(cap_formula.constant)
    )

    if bound_kind == EXPECTATION:
        formula = formula.expectation_bound()
    elif bound_kind == WAIT_AND_SEE and formula.coupled:
        formula = formula.wait_and_see_bound(_wait_and_see_value(search, box))
    return ProximalBundle(DualFunction(search, formula, box, caps=caps), warm_start)


def _wait_and_see_value(search: Search, box: Box) -> float:
    """Return the η of Lemma 4.1: a proven lower bound on the expected cost over `box`."""
    dual = DualFunction(search, Formula(1.0), box)
    origin = dual.origin()
    # The origin's multipliers carry the first-stage cost outside the measure, which η leaves out.
    point = origin._replace(multipliers=np.zeros_like(origin.multipliers))
    return dual.evaluate(point, gap=FIRST_PASS_GAP_FRACTION * search.progress.gap).bound
