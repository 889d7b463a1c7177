"""Write a solution in the files of mpi-sppy's ``--solution-base-name``.

BASE.csv has the first stage as lines of a name and a value, and BASE.npy has it as a vector. The
folder BASE_soldir has one such CSV file per scenario, with the variables of both stages.
"""

import hashlib
import os
import re
import unicodedata
from collections.abc import Collection, Container, Iterable, Mapping
from pathlib import Path

import numpy as np

from pyomo_meanrisk._common import InputError, logger, some_of
from pyomo_meanrisk.sheets.cells import as_unquoted_cell

from .files import check_writable, replacing, write_text
from .result import Result

#: Characters that some file system refuses, and the "%" that escapes them.
_BAD_IN_FILE_NAMES = re.compile(r'[%/\\:*?"<>|\x00-\x1f\x7f-\x9f\ud800-\udfff]')
#: Windows takes these names for devices, whatever suffix follows.
_DEVICE = re.compile(r"(CON|PRN|AUX|NUL|CONIN\$|CONOUT\$|(COM|LPT)[\d¹²³]) *(\.|$)", re.IGNORECASE)
#: The longest file name on the common file systems, in bytes.
_LONGEST_NAME = 255
#: A name that needs a digest keeps this many characters, which leaves room however they are stored.
_KEPT_CHARACTERS = 18
#: With this many hexadecimal digits, even millions of scenarios will not share a digest.
_DIGEST_DIGITS = 20
#: A line as `_lines` writes it, with the value in Python's notation for a float.
_SOLUTION_LINE = re.compile(r".+,-?(\d+\.\d+|\d(\.\d+)?e[-+]\d+)")


def check_solution_folder(base: str) -> None:
    """Refuse a folder now that `write_solution` would fail on after a long solve."""
    folder = _folder(base)
    if os.path.isdir(folder):
        if not os.access(folder, os.W_OK):
            raise InputError(f"Cannot write to {folder}: the folder is read-only.")
    elif os.path.lexists(folder):
        raise InputError(f"Cannot make the folder {folder}: a file has that name.")
    else:
        check_writable(folder)


def write_solution(
    base: str,
    result: Result,
    scenarios: Iterable[str],
    first_stage: bool,
    supplementary: Container[str],
) -> None:
    """Write the files of these `scenarios`, and those of the `first_stage` if asked to.

    A scenario whose file cannot be written does not keep the others from theirs.
    """
    if first_stage:
        write_text(f"{base}.csv", _lines(result.first_stage))
        with replacing(f"{base}.npy") as temporary:
            # By position, so without the variables that mpi-sppy does not count as first stage.
            values = [x for name, x in result.first_stage.items() if name not in supplementary]
            np.save(temporary, np.array(values))
    folder = _folder(base)
    folder.mkdir(exist_ok=True)
    files = _file_names(result)
    failures = []
    for name in scenarios:
        if name not in files:
            continue
        text = _lines(result.first_stage | result.recourse(name))
        try:
            write_text(folder / files[name], text)
        except InputError as error:
            failures.append(str(error))
    if len(failures) > 1:
        raise InputError(f"{failures[0]} {len(failures) - 1} more files failed too.")
    if failures:
        raise InputError(failures[0])


def remove_earlier_solution(base: str, result: Result, inputs: Collection[str]) -> None:
    """Remove the files of an earlier run that `write_solution` will not replace for `result`.

    They are known by their content, so that the folder needs no list of them and may hold the
    user's own files. The `inputs` of this run are never removed.
    """
    csv_file = Path(f"{base}.csv")
    npy_file = Path(f"{base}.npy")
    protected = {Path(path).resolve() for path in inputs}
    if not result.first_stage and any(file.resolve() in protected for file in (csv_file, npy_file)):
        logger.warning("%s.csv is still the earlier solution, which this run has read.", base)
        return
    earlier = _solution_lines(csv_file)
    _remove_scenario_files(base, result, earlier, protected)
    if not result.first_stage:
        if earlier:
            csv_file.unlink()
        if _is_a_vector(npy_file):
            npy_file.unlink()


def _remove_scenario_files(
    base: str, result: Result, earlier: list[str], protected: set[Path]
) -> None:
    """Remove an earlier run's scenario files, and warn of other solution files in the folder.

    `earlier` are the lines of that run's first stage, if BASE.csv still has them.
    """
    replaced = set(_file_names(result).values())
    files = sorted(_folder(base).glob("*.csv"))
    # A file with the first stage alone is the user's copy, unless there is no second stage.
    has_recourse = any(len(_solution_lines(file)) > len(earlier) for file in files)
    strangers = []
    for file in files:
        if file.name in replaced or file.resolve() in protected:
            continue
        lines = _solution_lines(file)
        if earlier:
            is_earlier = set(earlier) <= set(lines) and not (has_recourse and lines == earlier)
        else:
            is_earlier = _extends(lines, result.first_stage)
        if is_earlier:
            file.unlink()
        elif lines:
            strangers.append(file.name)
    if strangers:
        logger.warning("%s also holds %s, not from this run.", _folder(base), some_of(strangers))


def _folder(base: str) -> Path:
    return Path(f"{base}_soldir")


def _file_names(result: Result) -> dict[str, str]:
    """Name a file for each scenario that has a solution, so that every file system takes them all.

    A name that is too long, or that macOS or Windows would take for an earlier one, is shortened
    and ends in a digest.
    """
    files = {}
    taken = set()
    for name, cost in result.scenario_costs.items():
        stem = _BAD_IN_FILE_NAMES.sub(lambda match: _escaped(match[0]), name)
        if _DEVICE.match(stem):
            stem = _escaped(stem[0]) + stem[1:]
        if _folded(stem) in taken or _size(f"{stem}.csv") > _LONGEST_NAME:
            digest = hashlib.sha256(stem.encode()).hexdigest()[:_DIGEST_DIGITS]
            # No other name has "%~", since its own "%" is escaped.
            stem = f"{stem[:_KEPT_CHARACTERS]}%~{digest}"
        taken.add(_folded(stem))
        if result.first_stage and cost is not None:
            files[name] = f"{stem}.csv"
    return files


def _escaped(character: str) -> str:
    return f"%{ord(character):02X}"


def _folded(name: str) -> str:
    """Return the form that all names share which differ only in case or in Unicode composition."""
    return unicodedata.normalize("NFD", unicodedata.normalize("NFD", name).upper().casefold())


def _size(name: str) -> int:
    """Return the bytes of a file name. Some file systems store accents apart from their letters."""
    return max(len(name.encode()), len(unicodedata.normalize("NFD", name).encode()))


def _lines(values: Mapping[str, float]) -> str:
    """Return the text of a solution file, with one line of name and value per variable."""
    return "".join(f"{as_unquoted_cell(name)},{value}\n" for name, value in values.items())


def _solution_lines(file: Path) -> list[str]:
    """Return the lines of a solution file, and none for any other file or for a link."""
    if file.is_symlink() or not file.is_file():
        return []
    lines = []
    try:
        with open(file, encoding="utf-8", newline="\n") as stream:
            for line in stream:
                if not _SOLUTION_LINE.fullmatch(line.removesuffix("\n")):
                    return []
                lines.append(line)
    except (OSError, UnicodeDecodeError):
        return []
    return lines


def _extends(lines: list[str], first_stage: Collection[str]) -> bool:
    """Return whether the lines begin with these variables, and go on to others."""
    names = [line.rpartition(",")[0] for line in lines[: len(first_stage)]]
    return 0 < len(names) < len(lines) and names == list(map(as_unquoted_cell, first_stage))


def _is_a_vector(file: Path) -> bool:
    """Return whether a file is a .npy file of one vector of floats, and no link."""
    if file.is_symlink() or not file.is_file():
        return False
    try:
        with open(file, "rb") as stream:
            np.lib.format.read_magic(stream)
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    except (OSError, ValueError):
        return False
    return len(shape) == 1 and dtype.kind == "f"
