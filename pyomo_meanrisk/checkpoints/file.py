"""The checkpoint file: a zip archive of NumPy arrays, one of which is a header in JSON.

It holds no pickle, so reading it runs no code. The archive has a checksum for each array, and the
header lists the arrays, so a damaged file is noticed. docs/checkpoints.md describes the content.

To change the format, raise `FORMAT_VERSION`, migrate the older versions in `read`, and add a stored
file beside ``tests/checkpoints/format_1.ckpt``.
"""

import json
import zipfile
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk._reading import PathLike
from pyomo_meanrisk.results.files import replacing
from pyomo_meanrisk.search.saved_state import Arrays

FORMAT = "pyomo-meanrisk checkpoint"
FORMAT_VERSION = 1

_HEADER = "header"
#: The bytes with which every zip archive begins.
_ZIP_SIGNATURE = b"PK\x03\x04"
_WAY_OUT = "It is left as it is. To start afresh, delete it or name another file."


class Checkpoint(NamedTuple):
    """The content of a file."""

    #: Plain values, as JSON has them.
    header: dict[str, Any]
    #: By the name of each part, such as "cuts", its arrays.
    parts: dict[str, Arrays]


def write(path: PathLike, checkpoint: Checkpoint) -> None:
    """Replace the file in one step, so that a crash or a full disk leaves the earlier one."""
    arrays = {
        f"{part}/{name}": array
        for part, named_arrays in checkpoint.parts.items()
        for name, array in named_arrays.items()
    }
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "arrays": sorted(arrays)}
    text = json.dumps(checkpoint.header | header)
    contents: dict[str, Any] = {_HEADER: np.frombuffer(text.encode(), dtype=np.uint8), **arrays}
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **contents)


def read(path: PathLike) -> Checkpoint | None:
    """Return the content of a file, or None if there is no file. Refuse one that cannot be used."""
    if not Path(path).exists():
        return None
    arrays = _read_arrays(path)
    try:
        header = json.loads(arrays.pop(_HEADER).tobytes())
        is_checkpoint = header["format"] == FORMAT
        version = int(header["format_version"])
    except (KeyError, TypeError, ValueError):
        is_checkpoint = False
    if not is_checkpoint:
        raise refusal(path, "is no checkpoint of pyomo-meanrisk, or is damaged")
    if version > FORMAT_VERSION:
        cause = f"has the format {version}, and this release reads up to {FORMAT_VERSION}"
        raise InputError(f"{path} {cause}. It is left as it is. Upgrade pyomo-meanrisk.")
    if sorted(arrays) != header.get("arrays"):
        raise refusal(path, "is damaged: some of its arrays are missing")

    parts: dict[str, Arrays] = defaultdict(dict)
    for key, array in arrays.items():
        part, _, name = key.rpartition("/")
        parts[part][name] = array
    return Checkpoint(header, dict(parts))


def refusal(path: PathLike, cause: str) -> InputError:
    """Return the error for a file that is not used. `cause` follows its name in a sentence."""
    return InputError(f"{path} {cause}. {_WAY_OUT}")


def _read_arrays(path: PathLike) -> Arrays:
    """Return all arrays of an archive, once their checksums have been verified."""
    if not Path(path).is_file():
        raise InputError(f"{path} is no regular file, and cannot hold a checkpoint.")
    try:
        file = open(path, "rb")  # noqa: SIM115  (closed below)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    with file:
        if file.read(len(_ZIP_SIGNATURE)) != _ZIP_SIGNATURE:
            raise refusal(path, "is no checkpoint of pyomo-meanrisk, or is damaged")
        try:
            with zipfile.ZipFile(file) as archive:
                # NumPy trusts an array's stated shape before the checksum has been seen.
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile("a checksum is wrong")
                return {
                    member.removesuffix(".npy"): _read_array(archive, member)
                    for member in archive.namelist()
                }
        except MemoryError:
            raise
        except Exception as error:  # The two readers raise many kinds of error on a damaged file.
            raise refusal(path, f"is damaged or cut short ({error})") from None


def _read_array(archive: zipfile.ZipFile, member: str) -> Any:
    with archive.open(member) as stream:
        return np.lib.format.read_array(stream, allow_pickle=False)
