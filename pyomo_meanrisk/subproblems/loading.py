"""From a crew to a pool: every rank builds its scenarios, and all agree on units."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._common import Floats, Integers
from ..problem import Box, Family, Heading, Outline, Program, as_array, probabilities_of
from ..problem.numerics import (
    Scaled,
    column_sizes,
    scale_of,
    scaled,
    split_off_giants,
    tightened,
    trouble_in,
)
from .crew import Crew
from .holding import Holding, Units
from .pool import Pool
from .recourse import first_stage_rows, join_first_stage_rows
from .share import Share
from .task import Span, Task

#: Rows whose scaled entries span less than this are not blamed for a solver's failure.
_SUSPECT = 1e6


def load(crew: Crew) -> Pool:
    """Load the scenarios. Call it on the leading rank."""
    source = crew.source
    crew.clock.check()
    found = crew.run(_Read(source.heading()))
    crew.clock.restart()
    known = source.survey
    outline = found.outline
    probabilities = probabilities_of(found.stated, source.names) if known is None else known[1]

    parts = crew.run(_Scale(outline, probabilities, found.sizes))
    starts = np.cumsum([0, *(len(part.p) for part in parts)]).tolist()
    p = np.concatenate([part.p for part in parts])
    unit = _unit(np.concatenate([part.magnitudes for part in parts]))
    shift = float(
        np.quantile(np.concatenate([a.offsets for a in parts])[p > 0], 0.5, method="lower")
    )
    units = Units(outline.sign, unit, shift / unit, scale_of(found.sizes))
    outline = replace(outline, box=Box(*(side / units.first_stage for side in outline.box)))

    tasks = [_Settle(outline, units, start) for start in starts[:-1]]
    layouts = crew.run(tasks[0], tasks)
    groups = np.cumsum([0, *(len(layout.group_sizes) for layout in layouts)]).tolist()
    sizes = np.concatenate([layout.group_sizes for layout in layouts])
    defeated, ratio, trouble = max(layout.trouble for layout in layouts)
    return Pool(
        crew,
        [
            Span(slice(*a), slice(*b))
            for a, b in zip(pairwise(starts), pairwise(groups), strict=True)
        ],
        units,
        outline,
        join_first_stage_rows([rows for layout in layouts for rows in layout.rows], outline),
        probabilities,
        p,
        np.concatenate([part.merged + start for part, start in zip(parts, starts, strict=False)]),
        np.repeat(np.arange(len(sizes)), sizes),
        any(layout.integer_recourse for layout in layouts),
        sum(layout.nonzeros for layout in layouts),
        sum(layout.columns for layout in layouts),
        trouble if defeated or ratio > _SUSPECT else "",
        defeated,
    )


@dataclass
class _Desk:
    """What one task of the three leaves for the next."""

    fitted: list[tuple[Family, Floats]] = field(default_factory=list)
    families: list[Scaled] = field(default_factory=list)
    p: Floats = field(default_factory=lambda: np.zeros(0))
    merged: Integers = field(default_factory=lambda: np.zeros(0, dtype=int))


def _desk(_share: Share) -> _Desk:
    return _Desk()


class _Found(NamedTuple):
    outline: Outline
    stated: Floats
    #: Of the first-stage variables. A rank has a row for each of some of its scenarios.
    sizes: Floats


@dataclass(frozen=True)
class _Read(Task[_Found | None, _Found]):
    """Build the scenarios, and find the sizes of their columns."""

    heading: Heading

    def run(self, share: Share) -> _Found | None:
        source, first = share.source, len(self.heading.first_stage)
        source.adopt(self.heading)
        if not share.indices:
            return None
        reading, fitted = source.read(share.indices, share.clock.check), share.kept(_desk).fitted
        for family in reading.families:
            share.clock.check()
            family = family.with_whole_bounds()
            sizes = column_sizes(tight := tightened(family, first))
            for part in (parts := split_off_giants(family, sizes)):
                part = tight if part is family else tightened(part, first)
                fitted.append((part, column_sizes(part) if parts[1:] else sizes))
        votes = _in_proportion([len(family) for family, _ in fitted])
        return _Found(
            reading.outline, reading.stated, np.array([fitted[f][1][:first] for f in votes])
        )

    def join(self, parts: list[_Found | None]) -> _Found:
        outlines, stated, sizes = zip(*filter(None, parts), strict=True)
        outline, votes = Outline.join(outlines), np.sort(np.vstack(sizes), axis=0)
        middle = np.maximum((~np.isnan(votes)).sum(axis=0) - 1, 0) // 2
        median = votes[middle, np.arange(len(middle))]
        return _Found(outline, np.concatenate(stated), np.where(outline.integer, 0, median))


class _Distinct(NamedTuple):
    #: For each of a rank's scenarios, the number of the distinct one that stands for it.
    merged: Integers
    p: Floats
    offsets: Floats
    #: The distinct sizes of its cost coefficients, thinned out.
    magnitudes: Floats


@dataclass(frozen=True)
class _Scale(Task[_Distinct, list[_Distinct]]):
    """Merge identical scenarios, and scale the rows and columns."""

    outline: Outline
    probabilities: Floats
    sizes: Floats

    def run(self, share: Share) -> _Distinct:
        share.source.survey = self.outline, self.probabilities
        desk, first, indices = share.kept(_desk), len(self.sizes), as_array(share.indices)
        merged, count = np.full(len(self.probabilities), -1), 0
        while desk.fitted:
            share.clock.check()
            family, sizes = desk.fitted.pop(0)
            distinct, twins = family.distinct()
            merged[family.members], count = count + twins, count + len(distinct)
            integer = np.concatenate([self.outline.integer, distinct.template.integer[first:]])
            distinct = replace(distinct, template=replace(distinct.template, integer=integer))
            desk.families.append(scaled(distinct, np.concatenate([self.sizes, sizes[first:]])))
        desk.merged = merged
        desk.p = np.bincount(merged[indices], self.probabilities[indices]).astype(float)
        families = [each.family for each in desk.families]
        offsets = [family.table("offset", np.arange(len(family)))[:, 0] for family in families]
        some = [
            families[f].extreme(np.maximum).cost
            for f in set(_in_proportion(list(map(len, families))))
        ]
        sizes = np.unique(np.abs(np.concatenate([[0.0], *some])))[1:]
        return _Distinct(
            merged[indices], desk.p, np.concatenate([[], *offsets]), sizes[:: 1 + len(sizes) // 100]
        )

    def join(self, parts: list[_Distinct]) -> list[_Distinct]:
        return parts


class _Layout(NamedTuple):
    group_sizes: Integers
    integer_recourse: bool
    nonzeros: int
    columns: int
    rows: list[Program]
    trouble: tuple[bool, float, str]


@dataclass(frozen=True)
class _Settle(Task[_Layout, list[_Layout]]):
    """Put the costs in the common units, and hand the scenarios to the share."""

    outline: Outline
    units: Units
    start: int

    def run(self, share: Share) -> _Layout:
        desk, units, first = share.kept(_desk), self.units, len(self.outline.integer)
        families = [
            s._replace(family=s.family.repriced(units.cost, units.shift)) for s in desk.families
        ]
        desk.families = []
        share.holding = holding = Holding(
            share.source, self.outline, families, desk.p, self.start, units, desk.merged
        )
        return _Layout(
            np.diff(holding.group_starts),
            any(s.family.template.integer[first:].any() for s in families),
            holding.nonzeros,
            sum(len(s.family) * len(s.columns) for s in families),
            [first_stage_rows(s.family, first) for s in families],
            _worst_row(holding),
        )

    def join(self, parts: list[_Layout]) -> list[_Layout]:
        return parts


def _worst_row(holding: Holding) -> tuple[bool, float, str]:
    found = [(t, s.family) for s in holding.families if (t := trouble_in(s.family)) is not None]
    if not found:
        return False, 0.0, ""
    trouble, family = max(found, key=lambda pair: (pair[0].voids_proof, pair[0].ratio))
    index = int(family.members[0])
    labels = holding.source.labels(index)
    small, large = map(labels.column, (trouble.small_column, trouble.large_column))
    words = (
        f"In row {labels.rows[trouble.row]} of scenario {holding.source.names[index]!r}, the "
        f"coefficient of {large} is {trouble.ratio:.0e} times that of {small}, even after scaling. "
        "Give those variables tight bounds, or restate the row."
    )
    return trouble.voids_proof, trouble.ratio, words


def _in_proportion(counts: list[int]) -> list[int]:
    """The families of some evenly spaced scenarios."""
    total = sum(counts)
    spaced = np.arange(0, total, 1 + total // 50)
    return np.searchsorted(np.cumsum(counts), spaced, side="right").tolist()


def _unit(magnitudes: Floats) -> float:
    """A power of two that brings unusual costs to where solvers' absolute tolerances fit them."""
    typical = float(np.quantile(magnitudes, 0.25, method="lower")) if magnitudes.size else 1.0
    return 1.0 if 0.1 <= typical <= 1000 else 2.0 ** round(np.log2(typical) - 2)
