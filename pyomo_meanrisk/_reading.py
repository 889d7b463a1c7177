"""The one place where a user's file is read.

A file may be gzipped. Its size is limited, and is checked while it is unpacked, since a small
gzipped file can hold more than fits in memory.
"""

import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from ._common import InputError

PathLike = str | os.PathLike[str]

#: The largest file, once unpacked. Reading takes several times a file's size in memory.
MAX_BYTES = 500_000_000
#: The bytes that are read at a time, and so the most by which reading can pass the limit.
_CHUNK_BYTES = 2**24
#: The bytes with which every gzip file begins.
_GZIP_SIGNATURE = b"\x1f\x8b"
_NONEMPTY_LINE = re.compile(r"[^\r\n]+")


def read_bytes(path: PathLike, plain_at_any_size: bool = False) -> bytes:
    """Return a file's content, unpacked if it is gzipped.

    `plain_at_any_size` lifts the limit on the size for a regular file that is not gzipped. That is
    for saved results, which have to open however large they are.
    """
    try:
        with open(path, "rb") as file:
            is_gzipped = file.peek(len(_GZIP_SIGNATURE)).startswith(_GZIP_SIGNATURE)
            size_on_disk = Path(path).stat().st_size  # It is 0 for a pipe or a device.
            if plain_at_any_size and size_on_disk > 0 and not is_gzipped:
                return file.read()
            _check_size(path, size_on_disk)
            stream = gzip.GzipFile(fileobj=file) if is_gzipped else file
            return _read_within_limit(path, stream)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or f"a damaged or truncated gzip file ({error})"
        raise InputError(f"{path} cannot be read: {cause}.") from None


def _read_within_limit(path: PathLike, stream: io.BufferedIOBase) -> bytes:
    """Read the `stream` of a file to its end, but refuse it as soon as it passes the limit."""
    chunks = []
    size = 0
    while chunk := stream.read(_CHUNK_BYTES):
        chunks.append(chunk)
        size += len(chunk)
        _check_size(path, size)
    return b"".join(chunks)


def _check_size(path: PathLike, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path} holds more than {MAX_BYTES // 10**6} MB, which is the limit.")


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    r"""Yield each line that is not empty, with its number. Lines end in LF, CR or CR LF.

    >>> list(numbered_lines("NAME\r\n\r\nROWS\n"))
    [(1, 'NAME'), (3, 'ROWS')]
    """
    text = text.replace("\r\n", "\n")
    number = 1
    end_of_last_line = 0
    for line in _NONEMPTY_LINE.finditer(text):
        number += line.start() - end_of_last_line  # Each character in between ends a line.
        end_of_last_line = line.end()
        yield number, line[0]
