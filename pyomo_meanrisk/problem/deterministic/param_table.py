"""Turn scenario data into a table of Param values: a row per scenario, a column per Param entry."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase

from pyomo_meanrisk._common import Floats, InputError
from pyomo_meanrisk.measures import tables

from .param_names import Entry, ParamFinder
from .scenario_data import ScenarioData


class ParamTable(NamedTuple):
    """The values of a model's Params in each scenario."""

    #: What each column sets.
    entries: list[Entry]
    #: One row per scenario. No value is NaN.
    values: Floats


def read_param_table(model: Any, scenarios: ScenarioData) -> ParamTable:
    """Return the table for `model`, and refuse names and values that do not suit its Params."""
    finder = ParamFinder(model)
    if scenarios.columns is None:
        table = _MappingReader(finder, scenarios.names).read(scenarios)
    else:
        table = _from_columns(finder, scenarios.columns, scenarios.names)
    for entry, column in zip(table.entries, table.values.T, strict=True):
        _check_domain(entry, column, scenarios.names)
    return table


def _from_columns(
    finder: ParamFinder, columns: Mapping[Any, Sequence[Any]], names: list[str]
) -> ParamTable:
    """Return the table whose `columns` have the names of Params as their titles."""
    by_name: dict[str, Entry] = {}
    values = np.empty((len(names), len(columns)))
    for k, (title, cells) in enumerate(columns.items()):
        try:
            entry = finder.entry(str(title))
        except InputError as error:
            raise InputError(f"The column {title!r} cannot be used. {error}") from None
        if entry.name in by_name:
            raise InputError(f"The table has two columns for {entry.name}.")
        by_name[entry.name] = entry
        values[:, k] = _numbers(entry, cells, names)
    return ParamTable(list(by_name.values()), values)


class _MappingReader:
    """Reads scenarios such as ``{"demand": {"north": 3}, "price": 2}``.

    What one scenario sets and another leaves out has the model's own value in that other one.
    """

    def __init__(self, finder: ParamFinder, names: list[str]) -> None:
        self._finder = finder
        self._names = names
        #: By the name of an entry: the entry, and its values by scenario index.
        self._columns: dict[str, tuple[Entry, dict[int, Any]]] = {}
        #: The name of the entry for each name and index as the user has written them.
        self._known: dict[tuple[str, Any], str] = {}

    def read(self, scenarios: ScenarioData) -> ParamTable:
        """Return the table of all scenarios."""
        count = len(self._names)
        for scenario in range(count):
            try:
                self._read_scenario(scenario, scenarios.item(scenario))
            except InputError as error:
                raise InputError(f"Scenario {self._names[scenario]!r}: {error}") from None

        values = np.empty((count, len(self._columns)))
        for k, (entry, given) in enumerate(self._columns.values()):
            own_value = _own_value(entry) if len(given) < count else None
            cells = [given.get(scenario, own_value) for scenario in range(count)]
            values[:, k] = _numbers(entry, cells, self._names)
        return ParamTable([entry for entry, _ in self._columns.values()], values)

    def _read_scenario(self, scenario: int, data: Any) -> None:
        by_name = data if isinstance(data, dict) else tables.by_label("Its data", data)
        if by_name is None:
            raise InputError(
                "For a ConcreteModel, a scenario maps the names of Params to values, such as "
                f"{{'price': 2}}. Got {type(data).__name__}."
            )
        for key, given in by_name.items():
            name = key.name if isinstance(key, ComponentBase) else str(key)
            for index, value in self._values_by_index(name, given):
                entry, values = self._column(name, index)
                if scenario in values:
                    raise InputError(f"{entry.name} is given twice.")
                values[scenario] = value

    def _values_by_index(self, name: str, given: Any) -> Iterator[tuple[Any, Any]]:
        """Yield what is `given` for a name, by index. A single number has the index None."""
        by_index = None if isinstance(given, float | int) else tables.by_label(name, given)
        if by_index is not None:
            yield from by_index.items()
            return
        param = self._finder.param(name)
        is_sequence = isinstance(given, list | tuple | np.ndarray) and np.ndim(given) == 1
        if param is None or not param.is_indexed() or not is_sequence:
            yield None, given
            return
        indices = param.index_set()
        if not indices.isordered() or len(indices) != len(given):
            raise InputError(
                f"{name} has a list of {len(given)} values, which needs an ordered index set of "
                "that length. Give its values by index."
            )
        yield from zip(indices, given, strict=True)

    def _column(self, name: str, index: Any) -> tuple[Entry, dict[int, Any]]:
        """Return the column for a name and an index, and add it if it is new."""
        if (name, index) not in self._known:
            entry = self._find(name, index)
            self._known[name, index] = entry.name
            self._columns.setdefault(entry.name, (entry, {}))
        return self._columns[self._known[name, index]]

    def _find(self, name: str, index: Any) -> Entry:
        param = self._finder.param(name)
        if param is not None and param.is_indexed() and index is not None:
            return self._finder.entry_at(param, index)
        entry = self._finder.entry(name)
        if index is not None:
            raise InputError(f"{entry.name} is one number, and has no index {index!r}.")
        return entry


def component_of(entry: Entry, components: dict[int, dict[Any, Any]]) -> Any:
    """Return the object that stands for an entry in expressions, or None if none has asked for it.

    Indexing the Param would add that object to the model. `components` is a cache.
    """
    if not entry.param.is_indexed():
        return entry.param
    if id(entry.param) not in components:
        components[id(entry.param)] = dict(entry.param.sparse_items())
    return components[id(entry.param)].get(entry.key)


def _own_value(entry: Entry) -> Any:
    """Return the value that an entry has in the model, or None if it has none."""
    try:
        return pyo.value(entry.param[entry.key], exception=False)
    except ValueError:
        return None


def _numbers(entry: Entry, cells: Sequence[Any], names: list[str]) -> Floats:
    """Return the values of one entry as an array, and name the first that is no number."""
    try:
        numbers = np.array(cells, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array([_number_or_nan(cell) for cell in cells])
    if numbers.ndim != 1:
        numbers = np.full(len(cells), np.nan)
    faulty = np.flatnonzero(np.isnan(numbers))
    if len(faulty):
        k = faulty[0]
        is_missing = cells[k] is None or (isinstance(cells[k], float) and np.isnan(cells[k]))
        fault = "has no value" if is_missing else f"must be a number, got {cells[k]!r}"
        raise InputError(f"Scenario {names[k]!r}: {entry.name} {fault}.")
    return numbers


def _number_or_nan(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def _check_domain(entry: Entry, values: Floats, names: list[str]) -> None:
    """Refuse a value outside the Param's ``within``, as Pyomo does when the Param is set."""
    domain = entry.param.domain
    interval = domain.get_interval()
    is_continuous = interval is not None and interval[2] == 0
    candidates = [values.min(), values.max()] if is_continuous else np.unique(values)
    for value in map(float, candidates):
        if (int(value) if value.is_integer() else value) not in domain:
            scenario = names[int(np.argmax(values == value))]
            raise InputError(
                f"Scenario {scenario!r}: {entry.name} = {value:g} is outside the Param's domain, "
                f"{domain}."
            )
