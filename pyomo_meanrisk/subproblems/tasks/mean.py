"""The mean of all scenarios, as the user has stated them."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...problem import Program
from ..share import Share
from ..task import Task


class _Part(NamedTuple):
    program: Program
    probability: float
    #: Equal for scenarios that have the same things in the same places.
    layout: Hashable


class MeanScenario(Task[list[_Part], Program | None]):
    """None if the scenarios differ in their variables or their rows."""

    def run(self, share: Share) -> list[_Part]:
        source, first, parts = share.source, share.holding.first, []
        for family in source.families(share.indices, share.clock.check) if share.indices else ():
            if (p := source.probabilities[family.members]).any():
                kinds = source.labels(int(family.members[0])).kinds()
                layout = kinds, family.template.integer[first:].tobytes()
                parts.append(_Part(family.mean(p), float(p.sum()), layout))
        return parts

    def join(self, parts: list[list[_Part]]) -> Program | None:
        programs, p, layouts = zip(*(each for part in parts for each in part), strict=True)
        if len(set(layouts)) > 1:
            return None
        weights = np.array(p) / sum(p)
        means = {}
        for name in ("cost", "lower", "upper", "row_lower", "row_upper", "offset"):
            numbers = np.array([getattr(program, name) for program in programs])
            means[name] = np.where(
                (numbers == numbers[0]).all(axis=0), numbers[0], weights @ numbers
            )
        matrix = programs[0].matrix
        changes = (w * (each.matrix - matrix) for w, each in zip(weights, programs, strict=True))
        return replace(
            programs[0], **means | {"offset": float(means["offset"])}, matrix=sum(changes, matrix)
        )
