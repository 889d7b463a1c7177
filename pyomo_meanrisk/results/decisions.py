"""Decisions in files: saved results, plain JSON, and mpi-sppy's solution files."""

import csv
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from .._common import InputError, finite_number
from .files import PathLike, replacing, write_text
from .result import Result
from .storage import read_json

_BAD_IN_FILE_NAMES = re.compile(r'[%/\\:*?"<>|\x00-\x1f]')


def read_decision(path: PathLike) -> Result | dict[str, float]:
    """A saved result, a JSON object of names and values, or lines of ``name,value``."""
    try:
        data = Path(path).read_bytes()
        text = data.decode(json.detect_encoding(data))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text in UTF-8 or UTF-16. Save it as UTF-8.") from None
    if not text.lstrip().startswith(("{", "[")) and Path(path).suffix.lower() != ".json":
        return _read_lines(path, text)
    document = read_json(path)
    if "format_version" not in document:
        nested = document.get("first_stage")
        return nested if isinstance(nested, dict) else document
    result = Result.load(path)
    if not result.first_stage:
        raise InputError(f"{path} holds no decision: its status is {result.status}.")
    return result


def write_solution(base: str, result: Result, scenarios: Iterable[str], first_stage: bool) -> None:
    """Write what mpi-sppy's ``--solution-base-name`` does: base.csv, base.npy and base_soldir."""
    if first_stage:
        write_text(f"{base}.csv", _lines(result.first_stage))
        with replacing(f"{base}.npy") as temporary:
            np.save(temporary, np.array(list(result.first_stage.values())))
    folder = Path(f"{base}_soldir")
    folder.mkdir(exist_ok=True)
    for name in scenarios:
        if result.scenario_costs[name] is not None:
            stem = _BAD_IN_FILE_NAMES.sub(lambda match: f"%{ord(match[0]):02X}", name)
            write_text(folder / f"{stem}.csv", _lines(result.first_stage | result.recourse(name)))


def _lines(values: Mapping[str, float]) -> str:
    # Unquoted, as mpi-sppy writes them; its readers split at the last comma.
    return "".join(f"{name},{value}\n" for name, value in values.items())


def _read_lines(path: PathLike, text: str) -> dict[str, float]:
    decision: dict[str, float] = {}
    for number, line in enumerate(text.splitlines(), 1):
        line = line.strip().rstrip(",;\t ")
        if not line or line.startswith("#"):
            continue
        name, value = _name_and_value(line)
        if not decision and value.lower() == "value":
            continue
        if not name:
            raise InputError(f"{path}, line {number}: expected name,value but got {line[:80]!r}.")
        if name in decision:
            raise InputError(f"{path}, line {number}: {name} is given twice.")
        decision[name] = finite_number(f"{path}, line {number}: the value of {name}", value)
    return decision


def _name_and_value(line: str) -> tuple[str, str]:
    """A line's two cells; no name if it has another number of them."""
    separator = next((mark for mark in "\t;" if mark in line), ",")
    if line.startswith('"') or line.endswith('"'):
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        # mpi-sppy does not quote names such as x[1,2], so the value follows the last separator.
        cells = line.rsplit(separator, 1)
    return (cells[0].strip(), cells[1].strip()) if len(cells) == 2 else ("", "")
