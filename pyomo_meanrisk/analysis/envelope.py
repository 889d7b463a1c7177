"""The lower envelope of the decisions' objectives, as functions of the weight on the risk.

A decision's objective  mean + weight · risk  is a line in the weight. The optimal value is the
lower envelope of the lines of all decisions, and so is concave. This module is the geometry that
the search needs: where two lines cross, which lines are on the envelope, and how much an unknown
line could still gain between two known ones.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from pyomo_meanrisk.results.result import Result


class Line(NamedTuple):
    """A decision's objective  base + weight · slope, as a cost in the user's units."""

    #: The objective at weight 0.
    base: float
    #: The risk.
    slope: float
    #: The weight at which the decision was found, and so is known to be optimal.
    found_at: float
    #: The result of that solve.
    result: Result

    def at(self, weight: float) -> float:
        """Return the decision's objective at `weight`."""
        return self.base + weight * self.slope


class Noise(NamedTuple):
    """The differences in a line's base and in its slope that solvers cannot tell from 0."""

    base: float = 0.0
    slope: float = 0.0

    def at(self, weight: float) -> float:
        """Return the difference between two objectives at `weight` that counts as none."""
        return max(self.base, weight * self.slope)


def crossing(left: Line, right: Line) -> float:
    """Return the weight at which the flatter line `right` takes over from `left`."""
    return (right.base - left.base) / (left.slope - right.slope)


def lower_envelope(lines: Iterable[Line], max_weight: float, noise: Noise) -> list[Line]:
    """Return the lines that are lowest over some interval of the weights from 0 to `max_weight`.

    They come in the order of those intervals, which is that of falling slope. A line that is lower
    than the others only by `noise` is left out.
    """
    envelope: list[Line] = []
    steepest_first = sorted(lines, key=lambda line: (-line.slope, line.base))
    for line in steepest_first:
        while envelope and _hides_last(line, envelope, noise):
            envelope.pop()
        if not envelope or _ends_below(line, envelope[-1], max_weight, noise):
            envelope.append(line)
    return envelope


def _hides_last(line: Line, envelope: list[Line], noise: Noise) -> bool:
    """Return whether the flatter `line` is as low as the envelope's last where that one begins."""
    last = envelope[-1]
    start = crossing(envelope[-2], last) if len(envelope) > 1 else 0.0
    return line.at(start) <= last.at(start) + noise.at(start)


def _ends_below(line: Line, other: Line, max_weight: float, noise: Noise) -> bool:
    """Return whether `line` is clearly below `other` at `max_weight`, which may be infinite."""
    if math.isfinite(max_weight):
        return line.at(max_weight) < other.at(max_weight) - noise.at(max_weight)
    return line.slope < other.slope - noise.slope


def possible_gain(left: Line, right: Line) -> float:
    """Return the most that the optimal value can lie below the crossing of two adjacent lines.

    The optimal value is concave, so it is not below the chord between the two points at which the
    lines were found. If `right` was found at an infinite weight, the chord has that line's slope.
    """
    weight = crossing(left, right)
    start = left.found_at
    end = right.found_at
    if math.isinf(end) or start >= end:
        return (weight - start) * (left.slope - right.slope)
    rise_of_left = left.at(weight) - left.at(start)
    rise_of_chord = (right.at(end) - left.at(start)) * (weight - start) / (end - start)
    return rise_of_left - rise_of_chord
