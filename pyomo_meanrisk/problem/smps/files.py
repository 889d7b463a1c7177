"""Find the three files of an SMPS problem."""

from os import PathLike
from pathlib import Path

from ..._common import InputError, some_of

_SUFFIXES = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc"),
}
_ROLE = {suffix: role for role, suffixes in _SUFFIXES.items() for suffix in suffixes}


def is_smps(path: str | PathLike[str]) -> bool:
    """Whether `path` is a folder, has an SMPS suffix, or is the stem of a file that has one."""
    path = Path(path).expanduser()
    return path.is_dir() or _split(path)[1] is not None or bool(_with_stem(path.parent, path.name))


def locate(path: str | PathLike[str]) -> tuple[Path, Path, Path]:
    """The core, time and stoch files, given their stem, one of them, or their folder."""
    path = Path(path).expanduser()
    stem, role = _split(path)
    if found := _with_stem(path.parent, path.name):
        stem = path.name
    elif path.is_dir():
        found, stem = _listing(path), "*"
        stems = sorted({_split(file)[0] for file in found})
        if len(found) > len(_SUFFIXES) and len(stems) > 1:
            raise InputError(f"{path} holds several SMPS problems ({some_of(stems)}). Name one.")
    elif role is not None and path.exists():
        found = [path, *(f for f in _with_stem(path.parent, stem) if _split(f)[1] != role)]
    else:
        raise InputError(f"{path}: no such SMPS file, stem or folder.")

    def pick(role: str) -> Path:
        for file in found:
            if _split(file)[1] == role:
                return file
        wanted = " or ".join(stem + suffix for suffix in _SUFFIXES[role])
        raise InputError(f"{path}: the {role} file is missing (looked for {wanted}).")

    return pick("core"), pick("time"), pick("stoch")


def _split(path: Path) -> tuple[str, str | None]:
    """A file's stem, and its role if it has one."""
    if path.suffix.lower() == ".gz":
        path = path.with_suffix("")
    return path.stem, _ROLE.get(path.suffix.lower())


def _listing(folder: Path) -> list[Path]:
    try:
        # Sorted, so that x.cor comes before x.mps and before x.cor.gz.
        return sorted(f for f in folder.iterdir() if _split(f)[1] and not f.is_dir())
    except OSError:
        return []


def _with_stem(folder: Path, stem: str) -> list[Path]:
    files = _listing(folder)
    exact = [file for file in files if _split(file)[0] == stem]
    return exact + [f for f in files if f not in exact and _split(f)[0].lower() == stem.lower()]
