"""Find the Params of a model by the names that a user writes, such as ``demand[north]``."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.component_namer import index_repr

from pyomo_meanrisk._common import InputError, nearest
from pyomo_meanrisk.measures import tables

#: What people write or leave out in an index: quotes, and spaces around its commas and brackets.
_OPTIONAL_IN_INDEX = re.compile(r"""["']|\s+(?=[,\]])|(?<=[,\[])\s+""")


class Entry(NamedTuple):
    """One number of a mutable Param."""

    param: Any
    #: None for a Param without an index.
    key: Any

    @property
    def name(self) -> str:
        """The name as Pyomo prints it."""
        if not self.param.is_indexed():
            return self.param.name
        return self.param.name + index_repr(self.key)


class ParamFinder:
    """Looks up the mutable Params of one model, and leaves it as it is."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._params = {param.name: param for param in model.component_objects(pyo.Param)}
        #: By the id of a Param: its indices, by each text that stands for just one of them.
        self._indices: dict[int, dict[str, Any]] = {}

    def param(self, name: str) -> Any:
        """Return the whole Param with this name, or None. Refuse one that is not mutable."""
        param = self._params.get(name)
        if param is not None and not param.mutable:
            raise InputError(
                f"The Param {name} is not mutable, so its values are built into the model. "
                "Declare it with mutable=True, or give a function that builds the model."
            )
        return param

    def entry(self, name: str) -> Entry:
        """Return the one number that a name such as ``price`` or ``demand[north]`` stands for."""
        name = name.strip()
        param = self.param(name)
        if param is not None:
            if not param.is_indexed():
                return Entry(param, None)
            raise InputError(f"The Param {name} needs an index.{self._nearest_entry(name, param)}")
        # The Param may be on an indexed block, so that any bracket may be the one of its own index.
        for bracket in re.finditer(r"\[", name):
            param = self.param(name[: bracket.start()].strip())
            if param is not None and param.is_indexed():
                return self._entry_printed(param, name[bracket.start() :])
        raise self._no_param(name)

    def entry_at(self, param: Any, index: Any) -> Entry:
        """Return the number of an indexed Param at an index, or at one that prints like it."""
        if index in param.index_set() and not param.index_set().isfinite():
            return Entry(param, index)
        return self._entry_printed(param, _printed(index))

    def _entry_printed(self, param: Any, index_text: str) -> Entry:
        """Return the number of a Param whose index prints as `index_text`, in brackets."""
        indices = self._indices_by_text(param)
        for text in (index_text, _loosely(index_text)):
            if text in indices:
                return Entry(param, indices[text])
        name = param.name + index_text
        raise InputError(f"The model has no Param {name}.{self._nearest_entry(name, param)}")

    def _indices_by_text(self, param: Any) -> dict[str, Any]:
        if id(param) not in self._indices:
            indices = list(_indices_of(param))
            exact = _unambiguous((_printed(index), index) for index in indices)
            loose = _unambiguous((_loosely(text), index) for text, index in exact.items())
            self._indices[id(param)] = loose | exact
        return self._indices[id(param)]

    def _nearest_entry(self, name: str, param: Any) -> str:
        return nearest(name, [Entry(param, index).name for index in _indices_of(param)])

    def _no_param(self, name: str) -> InputError:
        """Return the error for a name that begins with that of no Param."""
        stem = name.partition("[")[0].strip()
        other = self._model.component(stem)
        if other is not None and other.ctype not in (pyo.Block, pyo.Param):
            return InputError(
                f"{stem} is a {other.ctype.__name__}, and only mutable Params can be set. To vary "
                "anything else, give a function that builds the model."
            )
        mutable = [param for param in self._params.values() if param.mutable]
        if not mutable:
            return InputError(
                f"{name!r} is no Param of the model, which has no mutable one. Declare the "
                "uncertain data with mutable=True, or give a function that builds the model."
            )
        valid = [param.name for param in mutable]
        if "[" in name:
            valid = [Entry(param, k).name for param in mutable for k in _indices_of(param)]
        return InputError(f"{name!r} is no Param of the model.{nearest(name, valid)}")


def _indices_of(param: Any) -> Iterable[Any]:
    """Return the indices that a Param may have, or those that it has if any would do."""
    return param.index_set() if param.index_set().isfinite() else param.sparse_keys()


def _printed(index: Any) -> str:
    """Return an index in brackets. NumPy's numbers and strings print as Python's do."""
    parts = index if isinstance(index, tuple) else (index,)
    plain = tuple(part.item() if hasattr(part, "dtype") else part for part in parts)
    return index_repr(plain if len(plain) > 1 else plain[0])


def _loosely(index_text: str) -> str:
    """Return the text of an index without what people may write or leave out."""
    return _OPTIONAL_IN_INDEX.sub("", tables.label_text(index_text))


def _unambiguous(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Return the indices by their text, without those whose text another one has too."""
    by_text: dict[str, list[Any]] = {}
    for text, index in pairs:
        by_text.setdefault(text, []).append(index)
    return {text: indices[0] for text, indices in by_text.items() if len(indices) == 1}
