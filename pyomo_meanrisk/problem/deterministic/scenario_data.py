"""Read the argument ``scenarios``: the scenarios' names, their probabilities and their data.

It is a mapping, a list or a table. In a table, the columns ``scenario`` and ``probability`` have
those meanings in any letter case, and no cell may be empty.
"""

import copy
import difflib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_meanrisk._common import Flags, Floats, InputError, finite_number, logger, some_of
from pyomo_meanrisk._launch import leads, under_mpi
from pyomo_meanrisk.measures import normalize, tables
from pyomo_meanrisk.problem.matrix.labels import repeated
from pyomo_meanrisk.problem.scenario_names import listed_scenarios, scenario_names

#: The titles of the two columns of a table that hold no data of the model.
SCENARIO = "scenario"
PROBABILITY = "probability"

#: What else people title a column of probabilities. A model's data may have such a name too, so
#: the column is suspect only if its values sum to 1.
_OTHER_WORDS_FOR_PROBABILITY = ("p", "prob", "probs", "proba", "weight", "weights", "likelihood")
#: A title with this similarity to "probability" is a misspelling, with up to two wrong letters.
_MISSPELLING_SIMILARITY = 0.8
#: How far rounded probabilities may sum from 1, as in `normalize`.
_ROUNDED_SUM_TOLERANCE = 0.02


@dataclass(frozen=True)
class ScenarioData:
    """The user's scenarios. A scenario is known by its index in `names`."""

    names: list[str]
    #: The keys as the user has given them.
    keys: Sequence[Any]
    #: They have been checked, and sum to 1.
    probabilities: Floats
    #: Returns the data of the scenario with an index. The caller must not change it.
    item: Callable[[int], Any]
    #: If the scenarios came as a table, its columns by title, without `SCENARIO` and `PROBABILITY`.
    columns: Mapping[Any, Sequence[Any]] | None = None


def read_scenarios(scenarios: Any, probabilities: Any) -> ScenarioData:
    """Check the arguments ``scenarios`` and ``probabilities`` of `Problem.from_deterministic`."""
    if under_mpi():
        # The scenarios are built only in the first solve, and by then the data may have changed.
        scenarios = copied(scenarios)
    if _is_data_frame(scenarios):
        return _read_data_frame(scenarios, probabilities)

    by_key = tables.by_label("scenarios", scenarios)
    if by_key is None:
        by_key = dict(enumerate(_listed(scenarios)))
    keys = listed_scenarios(by_key)
    names = scenario_names(keys)
    items = list(by_key.values())
    if probabilities is None:
        _refuse_probabilities_in_data(items)
    checked = _probabilities(probabilities, keys, names)
    return ScenarioData(names, keys, checked, items.__getitem__)


def read_table(
    columns: Mapping[Any, Sequence[Any]],
    row_labels: Sequence[Any],
    row: Callable[[int], Any],
    probabilities: Any = None,
) -> ScenarioData:
    """Return the scenarios of a table that is given by its `columns`.

    `row_labels` name the scenarios unless a column does. ``row(k)`` returns the data of the k-th.
    """
    scenario_title = _title_meaning(SCENARIO, columns)
    probability_title = _title_meaning(PROBABILITY, columns)
    data_columns = {
        title: column
        for title, column in columns.items()
        if title not in (scenario_title, probability_title)
    }
    keys = listed_scenarios(row_labels if scenario_title is None else columns[scenario_title])
    names = scenario_names(keys)
    if probability_title is not None:
        if probabilities is not None and not _is_same_column(probabilities, columns, keys, names):
            raise InputError(
                f"The table has the column {probability_title!r}, and probabilities= gives other "
                "values. Keep one of the two."
            )
        probabilities = columns[probability_title]
    elif probabilities is None:
        _refuse_misspelt_probability(data_columns)
    return ScenarioData(names, keys, _probabilities(probabilities, keys, names), row, data_columns)


def copied(data: Any, copies: dict[int, Any] | None = None) -> Any:
    """Return `data` with new dicts, lists, arrays and pandas objects, at any depth.

    Other objects are not copied, since a model may tell them apart by their identity. `copies` has
    the copies that were made so far, by the id of their original.
    """
    if copies is None:
        copies = {}
    if id(data) in copies:
        return copies[id(data)]
    if type(data) is tuple:
        return tuple(copied(entry, copies) for entry in data)
    if isinstance(data, dict | list):
        copies[id(data)] = duplicate = copy.copy(data)
        entries = data.items() if isinstance(data, dict) else enumerate(data)
        for key, entry in entries:
            if not isinstance(entry, float | int | str):
                duplicate[key] = copied(entry, copies)
        return duplicate
    if isinstance(data, np.ndarray) or _is_data_frame(data) or tables.is_series(data):
        copies[id(data)] = duplicate = data.copy()
        return duplicate
    return data


def warn_of_identical_scenarios(count: int, likely_cause: str) -> None:
    """Say that a problem has no uncertainty, which is rarely what the user wants."""
    if count > 1 and leads():
        logger.warning(
            "All %s scenarios are identical, so there is no risk to weigh. %s",
            f"{count:,}",
            likely_cause,
        )


def _listed(scenarios: Any) -> list[Any]:
    """Return the data of scenarios that have no names, in their order."""
    if isinstance(scenarios, str | os.PathLike):
        raise InputError(
            f"scenarios must hold the data, and not name a file: {os.fspath(scenarios)!r}. Read a "
            "table with pandas.read_csv, or give it to the command as --scenarios."
        )
    if isinstance(scenarios, Set) or not isinstance(scenarios, Iterable):
        raise InputError(
            f"scenarios must be a mapping, a list or a DataFrame, got {type(scenarios).__name__}."
        )
    return listed_scenarios(scenarios)


def _is_data_frame(given: Any) -> bool:
    """Return whether `given` is a pandas DataFrame, without importing pandas."""
    return hasattr(type(given), "iloc") and given.ndim == 2


def _read_data_frame(frame: Any, probabilities: Any) -> ScenarioData:
    """Return the scenarios of a DataFrame. Each one's data is its row, as a Series.

    What pandas makes of the empty rows and columns of a spreadsheet is dropped.
    """
    twice = repeated(frame.columns)
    if twice:
        raise InputError(f"The table has the column {some_of(twice)} more than once.")
    if tables.is_series(probabilities) and probabilities.index.equals(frame.index):
        probabilities = probabilities.loc[_has_content(frame)].tolist()  # It is by row.
    is_untitled = np.array([str(title).startswith("Unnamed: ") for title in frame.columns], bool)
    is_empty = frame.isna().to_numpy(dtype=bool).all(axis=0)
    frame = frame.loc[_has_content(frame), ~(is_untitled & is_empty)]
    _refuse_empty_cells(frame)

    columns = {title: tables.array_as_list(frame[title]) for title in frame.columns}
    labels = tables.array_as_list(frame.index)
    has_one_type = len(set(frame.dtypes)) == 1

    def row(k: int) -> Any:
        # A plain row of mixed columns would have its integers turned into floats.
        return frame.iloc[k] if has_one_type else frame.iloc[k : k + 1].astype(object).iloc[0]

    return read_table(columns, labels, row, probabilities)


def _has_content(frame: Any) -> Flags:
    """Return for each row whether it has a name or a value. In one column, all rows count."""
    has_value = frame.notna().to_numpy(dtype=bool).any(axis=1)
    is_numbered = type(frame.index).__name__ == "RangeIndex" and frame.index.name is None
    if is_numbered:
        return has_value | (len(frame.columns) < 2)
    return has_value | frame.index.to_flat_index().notna()


def _refuse_empty_cells(frame: Any) -> None:
    """Refuse a DataFrame with a missing value, and name the first one."""
    empty_cells = np.argwhere(frame.isna().to_numpy(dtype=bool))
    if not len(empty_cells):
        return
    row, column = empty_cells[0]
    title = frame.columns[column]
    scenario_title = _title_meaning(SCENARIO, frame.columns)
    if title == scenario_title:
        raise InputError(f"Row {str(frame.index[row])!r} has no name in the column {title!r}.")
    key = frame.index[row] if scenario_title is None else frame[scenario_title].iloc[row]
    raise InputError(f"Scenario {str(key)!r} has an empty cell in the column {title!r}.")


def _title_meaning(meaning: str, titles: Iterable[Any]) -> Any:
    """Return the title that is `meaning` in some letter case, or None if there is none."""
    matches = [title for title in titles if str(title).strip().casefold() == meaning]
    if len(matches) > 1:
        raise InputError(f"The table has several columns for the {meaning}: {some_of(matches)}.")
    return matches[0] if matches else None


def _is_same_column(
    probabilities: Any, columns: Mapping[Any, Sequence[Any]], keys: list[Any], names: list[str]
) -> bool:
    """Return whether the argument `probabilities` only repeats the table's column of them."""
    column = columns[_title_meaning(PROBABILITY, columns)]
    given = _probabilities(probabilities, keys, names)
    return bool(np.allclose(given, _probabilities(column, keys, names)))


def _refuse_misspelt_probability(columns: Mapping[Any, Sequence[Any]]) -> None:
    """Refuse a column that is meant as the probabilities, where all would be taken as equal."""
    for title, column in columns.items():
        word = str(title).strip().casefold()
        similarity = difflib.SequenceMatcher(None, word, PROBABILITY).ratio()
        may_be_meant = word in _OTHER_WORDS_FOR_PROBABILITY or word.startswith(PROBABILITY)
        if similarity >= _MISSPELLING_SIMILARITY or (may_be_meant and _sums_to_one(column)):
            raise InputError(
                f"The column {title!r} looks like the scenarios' probabilities. If so, title it "
                f"{PROBABILITY!r}. If it is data of the model, give the probabilities as well."
            )


def _refuse_probabilities_in_data(items: list[Any]) -> None:
    """Refuse probabilities among the scenarios' own data, where all would be taken as equal."""
    if not isinstance(items[0], Mapping):
        return
    key = _title_meaning(PROBABILITY, items[0])
    if key is None or not all(isinstance(item, Mapping) for item in items):
        return
    if _sums_to_one([item.get(key) for item in items]):
        raise InputError(
            f"Each scenario's data has a {key!r}, and those sum to 1. Only a table's column of "
            "that name is taken for the probabilities. Give them as probabilities=."
        )


def _sums_to_one(column: Sequence[Any]) -> bool:
    """Return whether a column holds numbers that sum to 1, or to 100 as percentages do."""
    try:
        total = float(np.sum(np.array(column, dtype=float)))
    except (TypeError, ValueError):
        return False
    return min(abs(total - 1), abs(total / 100 - 1)) <= _ROUNDED_SUM_TOLERANCE


def _probabilities(given: Any, keys: list[Any], names: list[str]) -> Floats:
    """Return the checked probabilities, which are `given` by label, in order, or not at all."""
    if given is None:
        return np.full(len(keys), 1 / len(keys))
    by_label = tables.by_label("probabilities", given)
    if by_label is not None:
        label_of = tables.one_label_each("probabilities=", keys, by_label)
        values = [by_label[label_of[key]] for key in keys]
    elif isinstance(given, Iterable) and not isinstance(given, str | Set):
        values = listed_scenarios(given)
    else:
        raise InputError(f"probabilities must be a mapping or a list, got {given!r}.")
    if len(values) != len(keys):
        raise InputError(f"There are {len(keys):,} scenarios, but {len(values):,} probabilities.")
    for k, value in enumerate(values):
        if type(value) is not float:
            number = getattr(value, "value", value)  # That of a mutable Param.
            values[k] = finite_number(f"The probability of scenario {names[k]!r}", number)
    return normalize(values, names)
