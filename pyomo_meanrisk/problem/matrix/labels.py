"""The user's names for the columns and rows of a scenario's program.

Solvers see only numbers. Names are needed to report values and duals, and to match the rows and
columns of different scenarios. Spelling the name of a Pyomo component takes longer than reading the
component, so `Names` keeps the makings of each name and spells them only on request.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from pyomo.core.base.component_namer import index_repr, name_repr


class Labels(NamedTuple):
    """The names of one scenario, in the order of its program."""

    #: The names of the leading columns.
    first_stage: Sequence[str]
    #: The names of the second-stage columns, which follow.
    recourse: Sequence[str]
    #: The names of the rows.
    rows: Sequence[str]
    #: By name, the values of second-stage variables that the user has fixed. They have no column.
    fixed: Mapping[str, float]

    def column(self, k: int) -> str:
        """Return the name of the k-th column, which may be of either stage."""
        first = len(self.first_stage)
        return self.first_stage[k] if k < first else self.recourse[k - first]

    def kinds(self) -> tuple[tuple[str, ...], ...]:
        """Return the kind of each second-stage column and of each row.

        A kind is a name without the parts that may stand for the scenario.
        """
        return _kinds_of(self.recourse), _kinds_of(self.rows)


@dataclass(frozen=True)
class Names(Sequence[str]):
    """The names of some Pyomo components, which are spelled when the first one is asked for.

    Components whose indices print alike are told apart by a number: ``y[a]``, ``y[a] #2``.
    """

    #: Each name without its last index, such as ``plant[2].output``.
    stems: tuple[str, ...]
    #: The last index of each name, or ``...`` for a component that is not indexed.
    indices: tuple[Any, ...]
    #: Whether the `indices` are text already, as they stand in the names.
    is_spelled: bool = False

    @classmethod
    def of(cls, components: Iterable[Any], known: dict[int, str]) -> "Names":
        """Collect the names of variables or constraints.

        `known` is a cache for the calls on one model: the names of indexed components, by their id.
        """
        stems = []
        indices = []
        for data in components:
            parent = data.parent_component()
            if parent is None or parent is data:
                stems.append(data.name)
                indices.append(...)
            else:
                stem = known.get(id(parent))
                if stem is None:
                    stem = known[id(parent)] = parent.name
                stems.append(stem)
                indices.append(data._index)
        return cls(tuple(stems), tuple(indices))

    def __len__(self) -> int:
        return len(self.stems)

    def __getitem__(self, k: Any) -> Any:
        return self._distinct[k]

    def __iter__(self) -> Iterator[str]:
        return iter(self._distinct)

    def __reduce__(self) -> tuple[Any, ...]:
        # An index may be any object, which need not pickle, nor print the same once copied.
        return Names, (self.stems, self.spelled().indices, True)

    def spelled(self) -> "Names":
        """Return the same names with their indices as text, so that they hold no user's object."""
        if self.is_spelled:
            return self
        return Names(self.stems, tuple(_spell_indices(self.indices)), is_spelled=True)

    def printed(self) -> list[str]:
        """Return the names as Pyomo prints them. Some of those may be alike."""
        pairs = zip(self.stems, self.spelled().indices, strict=True)
        return [stem + index for stem, index in pairs]

    def select(self, positions: Sequence[int]) -> "Names":
        """Return the names at these positions."""
        stems = tuple(self.stems[k] for k in positions)
        indices = tuple(self.indices[k] for k in positions)
        return Names(stems, indices, self.is_spelled)

    def followed_by(self, others: "Names") -> "Names":
        """Return these names, and then the `others`."""
        indices = self.spelled().indices + others.spelled().indices
        return Names(self.stems + others.stems, indices, is_spelled=True)

    @cached_property
    def _distinct(self) -> list[str]:
        return told_apart(self.printed())

    def kinds(self) -> tuple[str, ...]:
        """Return each name without its index and its blocks: ``y`` for ``s[low].y[3]``."""
        local_names = {stem: stem.rpartition(".")[2] for stem in set(self.stems)}
        return tuple(map(local_names.__getitem__, self.stems))


def _kinds_of(names: Sequence[str]) -> tuple[str, ...]:
    """Return the kinds of Pyomo components. Plain names, as in SMPS files, are their own kinds."""
    return names.kinds() if isinstance(names, Names) else tuple(names)


def _spell_indices(indices: Iterable[Any]) -> Iterator[str]:
    """Yield each index as it stands in a name, with its brackets."""
    # The indices of a model are made of few objects, so each one's text is kept under its id.
    text_of: dict[int, str] = {}
    for index in indices:
        if index is ...:
            yield ""
        elif type(index) is tuple and len(index) > 1:
            for part in index:
                if id(part) not in text_of:
                    text_of[id(part)] = name_repr(part)
            yield "[" + ",".join([text_of[id(part)] for part in index]) + "]"
        else:
            yield index_repr(index)


def repeated(names: Iterable[Any]) -> list[Any]:
    """Return the names that occur more than once."""
    return [name for name, count in Counter(names).items() if count > 1]


def told_apart(names: Iterable[str]) -> list[str]:
    """Return the names, with a number after each that has occurred before.

    >>> told_apart(["y", "z", "y"])
    ['y', 'z', 'y #2']
    """
    counts: dict[str, int] = {}
    distinct = []
    for name in names:
        count = counts.get(name, 0) + 1
        counts[name] = count
        distinct.append(name if count == 1 else f"{name} #{count}")
    return distinct
