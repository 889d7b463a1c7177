"""Read a first-stage decision from a file: a saved result, JSON, a CSV sheet, or a NumPy array.

The kind of file is told from its content where that is possible, and else from its suffix. JSON may
be an object of names and values, a list of values, or what pandas writes for a Series or a
DataFrame. Every layout of pandas is first brought into its default one, ``{column: {row: cell}}``.
"""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_meanrisk._common import InputError, finite_number, some_of
from pyomo_meanrisk._reading import PathLike, read_bytes
from pyomo_meanrisk.sheets.decisions import Variables, by_position, read_decision_sheet
from pyomo_meanrisk.sheets.sheet import Sheet, decode

from .result import Result
from .storage import read_json

#: The bytes with which every .npy file begins.
_NPY_MAGIC = b"\x93NUMPY"


def read_decision(path: PathLike, variables: Variables = tuple) -> Result | dict[str, float]:
    """Read a saved result, or the values of first-stage variables by name.

    `variables` returns the problem's first-stage names in order. It is called only for a file that
    has no names, or in which a name cannot otherwise be told from a title.
    """
    data = read_bytes(path, plain_at_any_size=True)
    suffix = Path(path).suffix.lower()
    if data.startswith(_NPY_MAGIC):
        return by_position(path, _read_array(path, data), variables)
    if suffix in (".npy", ".npz"):
        raise InputError(f"{path} is not one NumPy array. Write it with numpy.save.")
    text = decode(path, data)

    is_json = text.lstrip().startswith(("{", "[")) or suffix == ".json"
    if not is_json:
        decision = read_decision_sheet(Sheet(path, text), variables)
        return _with_variable_names(path, decision, variables)
    document = _json_list_as_object(text) or read_json(path)
    is_saved_result = "format_version" in document
    if not is_saved_result:
        return _with_variable_names(path, _from_json(path, document, variables), variables)
    result = Result.load(path)
    if not result.first_stage:
        raise InputError(f"{path} holds no decision: its status is {result.status}.")
    return result


def _read_array(path: PathLike, data: bytes) -> list[float]:
    """Return the numbers of a .npy file. Python objects are refused, as loading them runs code."""
    advice = "Save the first stage as one vector of numbers."
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # NumPy's parser raises many kinds of error on a damaged header.
        raise InputError(f"{path} is damaged or holds Python objects. {advice}") from error
    has_real_numbers = array.dtype.kind in "biuf"  # Boolean, integer, unsigned or float.
    if not has_real_numbers or array.squeeze().ndim > 1:
        raise InputError(f"{path} holds {array.dtype} in the shape {array.shape}. {advice}")
    return array.astype(float).ravel().tolist()


def _with_variable_names(
    path: PathLike, decision: dict[str, float], variables: Variables
) -> dict[str, float]:
    """Put the variables' names in place of the index 0, 1, ... that pandas gives to an array."""
    is_numbered = list(decision) == [str(k) for k in range(len(decision))]
    if decision and is_numbered and variables() and decision.keys().isdisjoint(variables()):
        return by_position(path, list(decision.values()), variables)
    return decision


def _json_list_as_object(text: str) -> dict[str, Any] | None:
    """Return a JSON list of numbers by position, and one of records by column. Else return None."""
    if not text.lstrip().startswith("["):
        return None
    try:
        items = json.loads(text)
    except json.JSONDecodeError:
        return None
    if not all(isinstance(item, dict) for item in items):
        return {str(k): item for k, item in enumerate(items)}
    return _as_columns(items)


def _as_columns(records: list[dict[str, Any]]) -> dict[str, Any]:
    """Return a table that is given row by row in the default layout, with numbered rows."""
    columns: dict[str, Any] = {}
    for k, record in enumerate(records):
        for title, cell in record.items():
            columns.setdefault(title, {})[str(k)] = cell
    return columns


def _in_default_layout(document: dict[str, Any]) -> dict[str, Any]:
    """Turn what pandas writes with ``orient="split"`` or ``"table"`` into its default layout."""
    data = document.get("data")
    if not isinstance(data, list):
        return document
    if "schema" in document and all(isinstance(record, dict) for record in data):
        columns = _as_columns(data)
        if all(isinstance(label, int) for label in columns.get("index", {}).values()):
            columns.pop("index", None)  # Row numbers.
        return columns
    try:
        labels = map(str, document.get("index", range(len(data))))
        rows = dict(zip(labels, data, strict=True))
        if len(rows) < len(data):
            return document
        if "columns" not in document:
            return rows
        return {
            str(title): {label: row[k] for label, row in rows.items()}
            for k, title in enumerate(document["columns"])
        }
    except (LookupError, TypeError, ValueError):  # Some other document, which is refused later.
        return document


def _from_json(path: PathLike, document: dict[str, Any], variables: Variables) -> dict[str, float]:
    """Return the decision in a JSON object that is no saved result."""
    document = _in_default_layout(document)
    if isinstance(document.get("first_stage"), dict):
        document = document["first_stage"]
    elif document and all(isinstance(column, dict) for column in document.values()):
        document = _from_columns(path, document, variables)
    return {
        name: finite_number(f"{path}: the value of {name}", value)
        for name, value in document.items()
    }


def _from_columns(
    path: PathLike, columns: dict[str, dict[str, Any]], variables: Variables
) -> dict[str, Any]:
    """Find the decision in a table that ``DataFrame.to_json`` wrote, column by column."""
    # The titles of the columns that hold names, and of those that hold values.
    textual = [
        title
        for title, column in columns.items()
        if all(isinstance(cell, str) for cell in column.values())
    ]
    numeric = [title for title in columns if title not in textual]
    has_one_row = all(len(column) == 1 for column in columns.values())
    if has_one_row and not textual and (len(columns) > 1 or numeric[0] in variables()):
        return {title: next(iter(column.values())) for title, column in columns.items()}

    if "value" in numeric:
        numeric = ["value"]
    if "name" in textual:
        textual = ["name"]
    if len(numeric) != 1 or len(textual) > 1:
        raise InputError(
            f"{path}: cannot tell which of the columns {some_of(columns)} hold the decision. "
            "Keep one row, or title one column name and one column value."
        )
    values = columns[numeric[0]]
    if not textual:
        return values
    decision = {}
    for row, name in columns[textual[0]].items():
        if name in decision:
            raise InputError(f"{path}: {name} is given twice.")
        decision[name] = values.get(row)
    return decision
