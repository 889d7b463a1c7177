"""Scenarios from SMPS files: the core, with one outcome of every factor applied."""

import math
from collections import defaultdict
from dataclasses import replace
from numbers import Integral
from os import PathLike

import numpy as np
from scipy import sparse

from ..._common import Floats, InputError, Integers
from ..program import Program, Scenario
from ..source import Source
from .core import OBJECTIVE, Core, read_core
from .files import locate
from .periods import read_periods
from .stoch import Factor, Place, read_stoch

MAX_SCENARIOS = 100_000


class SmpsSource(Source):
    """Keeps the core once, and of each scenario only which outcomes it takes."""

    def __init__(self, path: str | PathLike[str], sample: int | None, seed: int) -> None:
        core_path, time_path, stoch_path = locate(path)
        core = read_core(core_path)
        periods = read_periods(time_path, core)
        self._factors = read_stoch(stoch_path, core, periods)
        self._template = _Template(core, periods.first_stage)
        if sample is None:
            self._choices, self._probabilities = _combinations(self._factors)
        else:
            self._choices, self._probabilities = _sample(self._factors, sample, seed)
        named = [outcome.name for outcome in self._factors[0].outcomes]
        if sample is None and len(self._factors) == 1 and all(named):
            self.names = named
        else:
            self.names = [f"scenario{j + 1}" for j in range(len(self._probabilities))]

    def scenario(self, index: int) -> Scenario:
        changes: dict[Place, float] = {}
        for factor, choices in zip(self._factors, self._choices, strict=True):
            changes.update(factor.outcomes[choices[index % len(choices)]].all_changes())
        template = self._template
        probability = float(self._probabilities[index])
        return Scenario(
            template.apply(changes),
            template.first_stage,
            template.recourse,
            probability,
            template.sign,
        )


def _combinations(factors: list[Factor]) -> tuple[list[Integers], Floats]:
    """Each factor's outcome in each scenario, as a pattern that repeats; and the probabilities."""
    sizes = [len(factor.outcomes) for factor in factors]
    digits = sum(map(math.log10, sizes))
    if len(sizes) > 1 and (digits > 15 or math.prod(sizes) > MAX_SCENARIOS):
        count = f"about 1e{digits:.0f}" if digits > 15 else f"{math.prod(sizes):,}"
        raise factors[0].line.error(
            f"the independent distributions combine to {count} scenarios, and the limit is "
            f"{MAX_SCENARIOS:,}. Draw a sample with --sample N --seed S (or sample=, seed=)."
        )
    choices, probabilities = [], np.ones(1)
    for factor, size in zip(reversed(factors), reversed(sizes), strict=True):
        choices.append(np.repeat(np.arange(size), len(probabilities) if size > 1 else 1))
        probabilities = np.outer(factor.probabilities(), probabilities).ravel()
    return choices[::-1], probabilities


def _sample(factors: list[Factor], size: int, seed: int) -> tuple[list[Integers], Floats]:
    if not isinstance(size, Integral) or size < 1:
        raise InputError(f"The sample size must be a whole number of 1 or more, got {size!r}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"The seed must be a whole number of 0 or more, got {seed!r}.")
    rng = np.random.default_rng(seed)
    choices = [rng.choice(len(f.outcomes), size, p=f.probabilities()) for f in factors]
    return choices, np.full(size, 1 / size)


class _Template:
    """The core as a program with the first stage in front. Scenarios copy only what they change."""

    def __init__(self, core: Core, first_stage: list[int]) -> None:
        names, first = list(core.columns), set(first_stage)
        order = first_stage + [k for k in range(len(names)) if k not in first]
        self.first_stage = tuple(names[k] for k in first_stage)
        self.recourse = tuple(names[k] for k in order[len(first) :])
        self.sign = core.sign
        self._position = np.argsort(order).tolist()
        self._types = np.array(core.row_types, dtype=str)
        shape = len(core.row_types), len(names)
        self._rhs, self._ranges = np.zeros(shape[0]), np.full(shape[0], np.nan)
        self._slot: dict[tuple[int, int], int] = {}
        self._program = Program(
            np.zeros(shape[1]),
            sparse.csr_array(shape),
            *self._row_limits(self._rhs, self._ranges),
            np.zeros(shape[1]),
            np.full(shape[1], np.inf),
            np.array([k in core.integer for k in order]),
        )
        # The core is the first set of changes, to an empty program.
        changes: dict[Place, float] = {("entries", *at): a for at, a in core.entries.items()}
        changes |= {("rhs", row, 0): value for row, value in core.rhs.items()}
        changes |= {("ranges", row, 0): value for row, value in core.ranges.items()}
        changes |= {("lower", 0, column): value for column, value in core.lower.items()}
        changes |= {("upper", 0, column): value for column, value in core.upper.items()}
        self._program = self.apply(changes)
        self._rhs = _changed(self._rhs, {r: v for r, v in core.rhs.items() if r != OBJECTIVE})
        self._ranges = _changed(self._ranges, core.ranges)
        entries = self._program.matrix.tocoo()
        places = zip(entries.row.tolist(), entries.col.tolist(), strict=True)
        self._slot = {place: slot for slot, place in enumerate(places)}

    def apply(self, changes: dict[Place, float]) -> Program:
        """The core's program with `changes` made."""
        base, entries = self._program, {}
        by_kind: dict[str, dict[int, float]] = defaultdict(dict)
        for (kind, row, column), value in changes.items():
            if kind in ("rhs", "ranges"):
                by_kind[kind][row] = value
            elif kind != "entries":
                by_kind[kind][self._position[column]] = value
            elif row == OBJECTIVE:
                by_kind["cost"][self._position[column]] = self.sign * value
            else:
                entries[row, self._position[column]] = value
        if OBJECTIVE in by_kind["rhs"]:
            # By MPS convention, the objective's right-hand side is minus its constant.
            base = replace(base, offset=-self.sign * by_kind["rhs"].pop(OBJECTIVE))
        if by_kind["rhs"] or by_kind["ranges"]:
            rhs, ranges = (
                _changed(self._rhs, by_kind["rhs"]),
                _changed(self._ranges, by_kind["ranges"]),
            )
            row_lower, row_upper = self._row_limits(rhs, ranges)
            base = replace(base, row_lower=row_lower, row_upper=row_upper)
        return replace(
            base,
            cost=_changed(base.cost, by_kind["cost"]),
            lower=_changed(base.lower, by_kind["lower"]),
            upper=_changed(base.upper, by_kind["upper"]),
            matrix=self._matrix(entries) if entries else base.matrix,
        )

    def _matrix(self, entries: dict[tuple[int, int], float]) -> sparse.csr_array:
        base = self._program.matrix
        known = {self._slot[at]: value for at, value in entries.items() if at in self._slot}
        matrix = sparse.csr_array(
            (_changed(base.data, known), base.indices, base.indptr), base.shape
        )
        if new := {at: value for at, value in entries.items() if at not in self._slot}:
            rows, columns = np.array(list(new), dtype=np.int32).T
            matrix = matrix + sparse.csr_array((list(new.values()), (rows, columns)), base.shape)
        return matrix

    def _row_limits(self, rhs: Floats, ranges: Floats) -> tuple[Floats, Floats]:
        """A range reaches down from an L row, up from a G row, and by its sign from an E row."""
        types = self._types
        width = np.where(np.isnan(ranges), np.where(types == "E", 0, np.inf), np.abs(ranges))
        down = (types == "L") | ((types == "E") & (ranges < 0))
        finite = np.where(np.isinf(rhs), 0, rhs)
        return np.where(down, finite - width, rhs), np.where(down, rhs, finite + width)


def _changed(array: Floats, changes: dict[int, float]) -> Floats:
    if not changes:
        return array
    array = array.copy()
    array[list(changes)] = list(changes.values())
    return array
