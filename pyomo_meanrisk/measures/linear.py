"""A formula as a linear program. Apart from the rest, because it loads SciPy."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._common import Floats
from .formula import Formula
from .terms import AboveMean, AboveTarget


class Linearization(NamedTuple):
    """The LP  min cost · z  with 0 ≤ matrix z ≤ row_upper, whose first columns are the costs f."""

    cost: Floats
    matrix: sparse.csr_array
    row_upper: Floats
    lower: Floats
    upper: Floats
    #: The column of each hinge's threshold. Its excesses follow, one a scenario.
    thresholds: list[int]


def stretches(weights: Floats) -> Floats:
    """Units for variables that cost these `weights`, in which no cost is lost in a tolerance.

    They are 1 but for a scenario that is far rarer than the others.
    """
    usual = np.quantile(weights, 0.75, method="higher")
    ratios = np.divide(usual, weights, out=np.ones(len(weights)), where=weights > 0)
    return 2.0 ** np.clip(np.floor(np.log2(np.maximum(ratios, 1))) - 6, 0, 26)


def linearize(formula: Formula, p: Floats) -> Linearization:
    """The objective less its constant, as an LP over [f, then t and v for each hinge]."""
    count = len(p)
    cost, lower, upper = [formula.mean * p], [np.full(count, -np.inf)], [np.full(count, np.inf)]
    on_costs, on_own, row_upper = [], [], []
    for hinge in formula.hinges:
        fixed, t = isinstance(hinge, AboveTarget), hinge.threshold(p, p)
        stretch = stretches(hinge.caps(p))
        cost += [np.array([hinge.price]), hinge.caps(p) * stretch]
        lower += [np.array([t if fixed else -np.inf]), np.zeros(count)]
        upper += [np.array([t if fixed else np.inf]), np.full(count, np.inf)]
        on_costs.append(sparse.diags_array(-1 / stretch))
        own = sparse.hstack([sparse.csr_array(1 / stretch[:, None]), sparse.eye_array(count)])
        row_upper.append(np.full(count, np.inf))
        if isinstance(hinge, AboveMean):
            # The mean is defined once; as printed, (22) has J² blocks of nonzeros.
            on_costs.append(sparse.csr_array(-p[None, :]))
            own = sparse.vstack([own, sparse.eye_array(1, count + 1)])
            row_upper.append(np.zeros(1))
        on_own.append(own)
    matrix = (
        sparse.hstack([sparse.vstack(on_costs), sparse.block_diag(on_own)], format="csr")
        if formula.hinges
        else sparse.csr_array((0, count))
    )
    return Linearization(
        np.concatenate(cost),
        sparse.csr_array(matrix),
        np.concatenate([np.zeros(0), *row_upper]),
        np.concatenate(lower),
        np.concatenate(upper),
        [count + k * (count + 1) for k in range(len(formula.hinges))],
    )


def lift(formula: Formula, costs: Floats, p: Floats) -> Floats:
    """The best point of `linearize` that has these costs."""
    parts = [costs]
    for hinge in formula.hinges:
        t = hinge.threshold(costs, p)
        parts += [np.array([t]), np.maximum(costs - t, 0) / stretches(hinge.caps(p))]
    return np.concatenate(parts)
