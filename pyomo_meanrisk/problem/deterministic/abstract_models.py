"""Make the model of a scenario from an ``AbstractModel`` and that scenario's data."""

import ast
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pyomo.environ as pyo

from pyomo_meanrisk._common import InputError, nearest, some_of
from pyomo_meanrisk.measures import tables
from pyomo_meanrisk.problem.matrix.labels import repeated

from .scenario_data import ScenarioData

#: One part of an index, within whose quotes a comma separates nothing.
_INDEX_PART = re.compile(r"""(?:'[^']*'|"[^"]*"|[^,])+""")


@dataclass(frozen=True)
class Instantiate:
    """The function from what ``create_instance`` takes to the instance of an abstract model."""

    model: Any

    def __call__(self, data: Any) -> Any:
        if isinstance(data, os.PathLike):
            data = os.fspath(data)
        if isinstance(data, pyo.DataPortal):
            return _checked(self.model.create_instance(data), names=data.keys())
        if not isinstance(data, Mapping):
            return self.model.create_instance(data)

        # Pyomo wants the components under the key None, and would ignore any beside it.
        beside = {name: value for name, value in data.items() if name is not None}
        components = dict(data.get(None, {})) | self._in_pyomos_layout(beside)
        return _checked(self.model.create_instance({None: components}), names=components)

    def _in_pyomos_layout(self, data: Mapping[str, Any]) -> dict[str, Any]:
        """Return ``{"price": 2}`` as ``{"price": {None: 2}}``, and leave other entries alone."""
        components = {}
        for name, value in data.items():
            by_index = tables.by_label(name, value)
            components[name] = {None: value} if by_index is None else by_index
        return components


def _checked(instance: Any, names: Iterable[str]) -> Any:
    """Return an instance, unless its data has `names` that it lacks. Pyomo ignores those."""
    for name in names:
        if instance.component(name) is None:
            hint = nearest(name, instance.component_map())
            raise InputError(f"its data has {name!r}, which is not in the model.{hint}")
    return instance


def with_rows_as_data(scenarios: ScenarioData, model: Any) -> ScenarioData:
    """Return scenarios that came as a table, with each row as data for an abstract `model`."""
    columns = scenarios.columns
    if columns is None:
        return scenarios
    places = {title: _param_and_index(str(title), model) for title in columns}
    for place in repeated(places.values()):
        titles = [title for title in places if places[title] == place]
        raise InputError(f"The columns {some_of(titles)} set the same number.")

    def data_of(k: int) -> dict[str, Any]:
        data: dict[str, Any] = {}
        for title, (name, index) in places.items():
            data.setdefault(name, {})[index] = columns[title][k]
        return data

    return replace(scenarios, item=data_of)


def _param_and_index(title: str, model: Any) -> tuple[str, Any]:
    """Split a title such as ``demand[north,2]`` into the name of a Param and an index."""
    name, bracket, rest = title.partition("[")
    name = name.strip()
    params = model.component_map(pyo.Param)
    if name not in params:
        raise InputError(f"The column {title!r} is no Param of the model.{nearest(name, params)}")
    if not bracket:
        return name, None
    texts = _INDEX_PART.findall(rest.strip().removesuffix("]")) or [""]
    parts = tuple(_index_part(text.strip()) for text in texts)
    return name, parts if len(parts) > 1 else parts[0]


def _index_part(text: str) -> Any:
    """Read part of an index as Pyomo prints it: a number, or text with or without quotes."""
    try:
        return ast.literal_eval(text)
    except (SyntaxError, ValueError):
        return text
