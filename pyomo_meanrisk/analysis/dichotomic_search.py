"""The dichotomic search of Aneja and Nair (1979) for the decisions that some weight makes optimal.

Each decision's objective is a line in the weight, and the optimal value is the lower envelope of
those lines. We solve at both ends of the range of weights, and then at a weight where two adjacent
known lines cross. That either confirms a breakpoint of the envelope or finds a new line below it.

We take first the crossing where most can be gained, so that a search that is cut short has the
points that matter most. Like any weighted-sum method, this finds only *supported* efficient points:
with integer variables, an efficient decision may be optimal for no weight.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

from pyomo_meanrisk.results.result import Result
from pyomo_meanrisk.results.table import number
from pyomo_meanrisk.solving.run import Run
from pyomo_meanrisk.subproblems.parallel.clock import Stopped

from .envelope import Line, Noise, crossing, lower_envelope, possible_gain
from .weighted_solves import WeightedSolve


@dataclass
class Traced:
    """What a search over the weights has found, and the fields of a `Frontier` that judge it."""

    #: For each decision its result, and the weights between which it is optimal.
    pieces: list[tuple[Result, float, float]] = field(default_factory=list)
    status: str = "optimal"
    message: str = ""
    solves: int = 0

    def record_solve(self, weight: float, result: Result) -> None:
        """Count a solve, and make its status the frontier's unless it is optimal."""
        self.solves += 1
        if result.status == "optimal":
            return
        self.status = result.status
        self.message = f"At weight {number(weight)}: {result.status}."
        if result.objective is None:
            self.message += f" {result.message}"

    def note_too_many_points(self, max_points: int) -> None:
        """Note that the search ends because it has found too many points."""
        self.status = "iteration_limit"
        self.message = f"There are more than {max_points} points."


class DichotomicSearch:
    """The search for one frontier, over the weights from 0 to `max_weight`."""

    def __init__(self, solve: Callable[[float], WeightedSolve], max_weight: float) -> None:
        self._solve = solve
        self._max_weight = max_weight
        #: The lines of the decisions found. Some may no longer be on the envelope.
        self._lines: list[Line] = []
        self._noise = Noise()
        self._traced = Traced()

    def trace(self, max_points: int, run: Run) -> Traced:
        """Run the search, and return the frontier as far as it is known when the search ends."""
        with suppress(Stopped):
            self._lines.append(self._solve_at(0.0))
            if self._max_weight != 0:
                self._lines.append(self._solve_at(self._max_weight))
            self._solve_at_crossings(max_points, run.options.gap)
        if self._traced.solves == 0:
            self._traced.status = run.clock.reason or "interrupted"

        lines = self._envelope()
        breakpoints = [crossing(left, right) for left, right in pairwise(lines)]
        weights = [0.0, *breakpoints, self._max_weight]
        self._traced.pieces = [
            (line.result, weights[k], weights[k + 1]) for k, line in enumerate(lines)
        ]
        return self._traced

    def _solve_at_crossings(self, max_points: int, gap: float) -> None:
        """Solve where adjacent lines cross, until all crossings are confirmed as breakpoints."""
        solved_weights: set[float] = set()
        while True:
            open_pairs = [
                pair for pair in pairwise(self._envelope()) if crossing(*pair) not in solved_weights
            ]
            if not open_pairs:
                return
            left, right = max(open_pairs, key=lambda pair: possible_gain(*pair))
            weight = crossing(left, right)
            solved_weights.add(weight)
            line = self._solve_at(weight)
            if not self._improves(line, left, weight, gap):
                continue
            self._lines.append(line)
            if len(self._envelope()) > max_points:
                self._lines.pop()
                self._traced.note_too_many_points(max_points)
                return

    def _improves(self, line: Line, known: Line, weight: float, gap: float) -> bool:
        """Return whether `line` is below `known` at `weight`, by more than the gap and noise."""
        known_value = known.at(weight)
        tolerance = max(gap * abs(known_value), self._noise.at(weight))
        return line.at(weight) < known_value - tolerance

    def _solve_at(self, weight: float) -> Line:
        """Return the line of the best decision at `weight`.

        Raises `Stopped` if the solve finds no decision, or if the run has to end.
        """
        solve = self._solve(weight)
        self._traced.record_solve(weight, solve.result)
        if solve.line is None:
            raise Stopped
        self._noise = solve.noise
        if solve.stop_reason is not None:
            self._lines.append(solve.line)
            self._traced.status = solve.stop_reason
            raise Stopped
        return solve.line

    def _envelope(self) -> list[Line]:
        return lower_envelope(self._lines, self._max_weight, self._noise)
