"""The scenarios' proposals: their spread, and two ways to make one decision of them.

A *proposal* is the first stage that a scenario chooses when it is solved with a copy of its own, as
in dual decomposition. Proposals seldom agree. Märkert and Schultz (2004) get decisions from them by
taking the most frequent one, and by averaging and rounding. `propose` does both.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.first_stage import Box, FirstStage

#: Proposals that agree to this many decimals count as one. They differ only by a solver's noise.
_DECIMALS = 9
#: A mean that is within this share of the proposals' range from one of them takes its value.
#: Proposals sit on the discontinuities of the recourse cost, and a mean that only just misses one
#: would leave it to the solver's tolerance which side counts.
_SNAP_SHARE = 1e-4

#: A variable's scale is at least this share of its size, since first proposals may agree by chance.
_LEAST_SHARE_OF_SIZE = 0.25
#: It is positive even for a fixed variable, so that one can divide by it.
_LEAST_SCALE = 1e-6
#: The scale of the costs is at least this share of their magnitude, since they too may agree.
_LEAST_SHARE_OF_COST = 1e-3
#: A normal distribution's standard deviation is about this many times its mean absolute deviation.
_STANDARD_PER_ABSOLUTE_DEVIATION = 1.25


class Proposals(NamedTuple):
    """First stages that single scenarios would choose, or other candidates, with weights."""

    #: One first stage in each row.
    x: Floats
    #: One weight for each row. They sum to 1.
    weights: Floats

    @classmethod
    def equally_weighted(cls, x: Floats) -> "Proposals":
        """Return the rows of `x` as proposals that all have the same weight."""
        return cls(x, np.ones(len(x)) / len(x))


class Scales(NamedTuple):
    """How far proposals and costs spread, which makes steps comparable across coordinates."""

    #: The spread of each first-stage variable.
    x: Floats
    #: The spread of the scenario costs.
    cost: float


def propose(first_stage: FirstStage, x: Floats, weights: Floats) -> Iterator[Floats]:
    """Yield two decisions: the most frequent of the proposals `x`, and their rounded average."""
    if len(x) == 0:
        return
    distinct, first_rows, groups = np.unique(
        x.round(_DECIMALS), axis=0, return_index=True, return_inverse=True
    )
    frequencies = np.bincount(groups.ravel(), weights, minlength=len(distinct))
    most_frequent = x[first_rows[np.argmax(frequencies)]]
    yield first_stage.snap(most_frequent)

    mean, _deviation = spread(x, weights)
    yield first_stage.snap(mean)


def spread(x: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return each variable's weighted mean and standard deviation over the proposals `x`.

    A mean that all but equals a proposed value is replaced by that value.
    """
    mean = weights @ x
    if len(x) > 0:
        nearest_rows = np.abs(x - mean).argmin(axis=0)
        nearest = x[nearest_rows, np.arange(len(mean))]
        is_close = np.abs(nearest - mean) <= _SNAP_SHARE * np.ptp(x, axis=0)
        mean = np.where(is_close, nearest, mean)
    deviation = np.sqrt(weights @ (x - mean) ** 2)
    return mean, deviation


def scales_of(box: Box, x: Floats, weights: Floats, costs: Floats, p: Floats) -> Scales:
    """Return positive scales for the first-stage variables and for the costs.

    They come from the spread of a method's first proposals `x`, which lie in `box` and have these
    `weights`, and from that of the scenario `costs`, which have the probabilities `p`.
    """
    return Scales(x=_variable_scales(box, x, weights), cost=_cost_scale(costs, p))


def _variable_scales(box: Box, x: Floats, weights: Floats) -> Floats:
    """Return each variable's standard deviation over the proposals, raised where that is small."""
    largest_proposed = np.abs(x).max(axis=0, initial=1)
    size = np.minimum(box.upper - box.lower, largest_proposed)
    least_scale = np.maximum(_LEAST_SHARE_OF_SIZE * size, _LEAST_SCALE)
    _mean, deviation = spread(x, weights)
    return np.maximum(deviation, least_scale)


def _cost_scale(costs: Floats, p: Floats) -> float:
    """Return the spread of the finite scenario costs, or 1 if they are all zero.

    It rests on the absolute deviation, since one rare disaster would set the standard deviation::

        max(_STANDARD_PER_ABSOLUTE_DEVIATION · E |f − E f|,  _LEAST_SHARE_OF_COST · E |f|)
    """
    is_counted = np.isfinite(costs) & (p > 0)
    costs = costs[is_counted]
    p = p[is_counted] / p[is_counted].sum()
    deviation = _STANDARD_PER_ABSOLUTE_DEVIATION * p @ np.abs(costs - p @ costs)
    least_scale = _LEAST_SHARE_OF_COST * p @ np.abs(costs)
    scale = float(max(deviation, least_scale))
    return scale if scale != 0 else 1.0
