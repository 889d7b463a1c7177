"""Decisions in files: saved results, plain JSON, and mpi-sppy's solution files."""

import json
import re
from collections.abc import Container, Iterable, Mapping
from pathlib import Path

import numpy as np

from .._common import InputError
from .._reading import read_bytes
from .files import PathLike, replacing, write_text
from .result import Result
from .sheets import as_text, read_sheet
from .storage import read_json

_BAD_IN_FILE_NAMES = re.compile(r'[%/\\:*?"<>|\x00-\x1f]')


def read_decision(path: PathLike) -> Result | dict[str, float]:
    """A saved result, a JSON object of names and values, or lines of ``name,value``."""
    data = read_bytes(path, plain_at_any_size=True)
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text in UTF-8 or UTF-16. Save it as UTF-8.") from None
    if not text.lstrip().startswith(("{", "[")) and Path(path).suffix.lower() != ".json":
        return read_sheet(path, text)
    document = read_json(path)
    if "format_version" not in document:
        nested = document.get("first_stage")
        return nested if isinstance(nested, dict) else document
    result = Result.load(path)
    if not result.first_stage:
        raise InputError(f"{path} holds no decision: its status is {result.status}.")
    return result


def write_solution(
    base: str,
    result: Result,
    scenarios: Iterable[str],
    first_stage: bool,
    supplementary: Container[str],
) -> None:
    """Write what mpi-sppy's ``--solution-base-name`` does: base.csv, base.npy and base_soldir."""
    if first_stage:
        write_text(f"{base}.csv", _lines(result.first_stage))
        with replacing(f"{base}.npy") as temporary:
            # By position, so without the variables that mpi-sppy does not count as first stage.
            listed = [x for name, x in result.first_stage.items() if name not in supplementary]
            np.save(temporary, np.array(listed))
    folder = Path(f"{base}_soldir")
    folder.mkdir(exist_ok=True)
    for name in scenarios:
        if result.scenario_costs[name] is not None:
            stem = _BAD_IN_FILE_NAMES.sub(lambda match: f"%{ord(match[0]):02X}", name)
            write_text(folder / f"{stem}.csv", _lines(result.first_stage | result.recourse(name)))


def _lines(values: Mapping[str, float]) -> str:
    # Unquoted, as mpi-sppy writes them; its readers split at the last comma.
    return "".join(f"{as_text(name)},{value}\n" for name, value in values.items())
