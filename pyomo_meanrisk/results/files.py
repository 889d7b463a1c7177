"""Write files atomically, so that a crash or a full disk never leaves half a file.

The content goes to a temporary file in the same folder, which then takes the target's place by a
rename. Errors of the operating system become an `InputError` that names the user's path.
"""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk._reading import PathLike

#: A longer ending after a dot is part of the name, and no file format.
_LONGEST_SUFFIX = 10
#: The random bytes in a temporary name: enough that ranks in one folder never choose the same.
_RANDOM_BYTES = 8


def check_writable(path: PathLike) -> None:
    """Refuse a path now that `replacing` would fail on after a long solve."""
    target = Path(path)
    with _reporting_errors(path), suppress(FileNotFoundError):
        target.stat()  # Fails on a name that is too long.
    if target.is_dir() or str(path).endswith(os.sep):
        raise InputError(f"Cannot write {path}: it is a folder.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {path}: the file is read-only.")
    if not _is_stream(target):
        with _reporting_errors(path):
            probe = _temporary_beside(target.resolve())
            probe.touch(exist_ok=False)
            probe.unlink()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path to write, which then takes the place of `path` in one step.

    A file that is replaced keeps its permissions, and a link to it stays a link.
    """
    with _reporting_errors(path):
        if _is_stream(Path(path)):
            yield Path(path)
            return
        target = Path(path).resolve()
        temporary = _temporary_beside(target)
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def _is_stream(path: Path) -> bool:
    """Return whether a path is a device or a pipe, which has to be written in place."""
    if str(path) in ("/dev/stdout", "/dev/stderr"):
        return True
    return path.exists() and not path.is_file() and not path.is_dir()


def _temporary_beside(target: Path) -> Path:
    """Return a new temporary path in the folder of `target`.

    It keeps the suffix, from which some writers take the format. It does not keep the rest of the
    name, which may be as long as the file system allows.
    """
    suffix = target.suffix if len(target.suffix) <= _LONGEST_SUFFIX else ""
    return target.with_name(f".meanrisk-{secrets.token_hex(_RANDOM_BYTES)}{suffix}")


@contextmanager
def _reporting_errors(path: PathLike) -> Iterator[None]:
    """Turn an error of the operating system into one that says why `path` cannot be written."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"Cannot write {path}: its folder does not exist.") from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
