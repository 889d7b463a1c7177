"""The one place where a user's file is read, within a limit on its size."""

import gzip
import re
import zlib
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

from ._common import InputError

#: The largest file, once unpacked. Reading takes several times a file's size in memory.
MAX_BYTES = 500_000_000
_CHUNK = 2**24
_LINE = re.compile(r"[^\r\n]+")


def read_bytes(path: str | PathLike[str], plain_at_any_size: bool = False) -> bytes:
    """A file's content, unpacked if it is gzipped. A result that was saved has to open whole."""
    try:
        with open(path, "rb") as file:
            packed, size = file.peek(2)[:2] == b"\x1f\x8b", Path(path).stat().st_size
            if plain_at_any_size and size and not packed:
                return file.read()
            stream, chunks = gzip.GzipFile(fileobj=file) if packed else file, list[bytes]()
            while size <= MAX_BYTES and (chunk := stream.read(_CHUNK)):
                chunks.append(chunk)
                size = sum(map(len, chunks))
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or f"a damaged or truncated gzip file ({error})"
        raise InputError(f"{path} cannot be read: {cause}.") from None
    if size > MAX_BYTES:
        raise InputError(f"{path} holds more than {MAX_BYTES // 10**6} MB, which is the limit.")
    return b"".join(chunks)


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not empty, with their numbers, whatever ends them."""
    text, number, end = text.replace("\r\n", "\n"), 1, 0
    for match in _LINE.finditer(text):
        number, end = number + match.start() - end, match.end()
        yield number, match[0]
