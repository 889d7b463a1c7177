"""Every scenario's Benders cuts, in one array. They hold for any measure."""

import numpy as np

from ..._common import Floats
from ...measures import Formula
from ...subproblems import Relaxed

#: Floats that the cuts may take up; beyond it, those unused for the longest go.
_MEMORY = 30_000_000


class Cuts:
    """Layers of  f_j(x) ≥ constant + slopes·x, one a pass; and the feasibility cuts."""

    def __init__(self, count: int, first: int) -> None:
        self._most = max(_MEMORY // (count * (first + 1)), 8)
        #: By layer and scenario: the slopes, then the constant.
        self._layers = np.zeros((8, count, first + 1))
        self._last_used: list[int] = []
        self._uses = 0
        #: Rows with  slopes·x + constant ≤ 0.
        self.feasibility: list[Floats] = []
        self._visited: set[bytes] = set()

    def __len__(self) -> int:
        return len(self._last_used)

    def visited(self, x: Floats) -> bool:
        """Whether the cuts at `x` have been added."""
        return x.tobytes() in self._visited

    def add(self, x: Floats, relaxed: Relaxed) -> None:
        """Add the cuts of one pass at `x`."""
        self._visited.add(x.tobytes())
        worst = np.argsort(-relaxed.violations, kind="stable")[:10]
        for j in worst[relaxed.violations[worst] > 0]:
            slopes, violation = relaxed.slopes[j], relaxed.violations[j]
            # Scaled up, so that the master's tolerance cannot let a small violation through.
            self.feasibility.append(
                np.append(slopes, violation - slopes @ x) / np.clip(violation, 1e-2, 1)
            )
        if np.isfinite(relaxed.values).all():
            layer = self._free_layer()
            self._layers[layer] = np.column_stack(
                [relaxed.slopes, relaxed.values - relaxed.slopes @ x]
            )

    def highest(self, x: Floats) -> tuple[Floats, Floats]:
        """Each scenario's highest cut at `x`: its value there, and its row."""
        layers = self._layers[: len(self)]
        # Not `@`: the BLAS would start threads of its own beside the workers.
        values = np.einsum("kjn,n->kj", layers, np.append(x, 1))
        best, scenarios = values.argmax(axis=0), np.arange(layers.shape[1])
        self._uses += 1
        for layer in np.flatnonzero(np.bincount(best)):
            self._last_used[layer] = self._uses
        return values[best, scenarios], layers[best, scenarios]

    def aggregate(self, x: Floats, formula: Formula, p: Floats) -> Floats:
        """One row that is nowhere above `formula`, and meets the cuts' model of it at `x`."""
        values, rows = self.highest(x)
        q, constant = formula.support(values, p)
        row = np.einsum("j,jn->n", q, rows)
        row[-1] += constant
        return row

    def _free_layer(self) -> int:
        if len(self) == self._most:
            layer = int(np.argmin(self._last_used))
            self._last_used[layer] = self._uses + 1
            return layer
        if len(self) == len(self._layers):
            self._layers = np.concatenate([self._layers, self._layers[: self._most - len(self)]])
        self._last_used.append(self._uses + 1)
        return len(self) - 1
