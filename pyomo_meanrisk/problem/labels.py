"""What the user calls a scenario's columns and rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo.core.base.component_namer import index_repr


class Labels(NamedTuple):
    """The names of one scenario, in the order of its program."""

    first_stage: Sequence[str]
    recourse: Sequence[str]
    rows: Sequence[str]
    #: The values of its other variables, which the user has fixed.
    fixed: Mapping[str, float]

    def column(self, k: int) -> str:
        """The name of a column of either stage."""
        first = len(self.first_stage)
        return self.first_stage[k] if k < first else self.recourse[k - first]

    def kinds(self) -> tuple[tuple[str, ...], ...]:
        """What its second-stage columns and its rows are, whichever scenario they are in."""
        parts = self.recourse, self.rows
        return tuple(names.kinds() if isinstance(names, Names) else tuple(names) for names in parts)


@dataclass(frozen=True)
class Names(Sequence[str]):
    """Names of Pyomo components. Spelling one takes longer than reading it, so that waits."""

    stems: tuple[str, ...]
    #: `...` for a component that is not indexed.
    indices: tuple[Any, ...]

    @classmethod
    def of(cls, components: Iterable[Any], known: dict[int, str]) -> "Names":
        """`known` keeps the names of the indexed components, by id, between calls on one model."""
        stems, indices = [], []
        for data in components:
            parent = data.parent_component()
            if parent is None or parent is data:
                stems.append(data.name)
                indices.append(...)
            else:
                stems.append(known.get(id(parent)) or known.setdefault(id(parent), parent.name))
                indices.append(data._index)
        return cls(tuple(stems), tuple(indices))

    def __len__(self) -> int:
        return len(self.stems)

    def __getitem__(self, k: Any) -> Any:
        index = self.indices[k]
        return self.stems[k] if index is ... else self.stems[k] + index_repr(index)

    def kinds(self) -> tuple[str, ...]:
        """Each one's component, without the blocks that it is on."""
        local = {stem: stem.rpartition(".")[2] for stem in set(self.stems)}
        return tuple(map(local.__getitem__, self.stems))
