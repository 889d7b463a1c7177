"""The memory and processors that this process may use, which can be less than the machine has.

Docker, Kubernetes and Slurm set their limits through Linux's control groups (cgroups), of version 1
or 2. A group's limit holds for all groups below it together. ``ulimit -v`` limits the address space
of one process. A limit that cannot be read counts as none.
"""

import ctypes
import math
import re
import sys
from collections.abc import Iterator
from pathlib import PurePosixPath

import psutil

if sys.platform == "linux":
    import resource

#: The folder under which /proc and /sys are found.
_ROOT = "/"
#: The GNU C library reserves a heap of 64 MiB for each thread, and OpenBLAS a buffer of 32 MiB.
_THREAD_RESERVATION = 96 * 2**20
#: The stack of a thread where ``ulimit -s`` does not state one, at most.
_USUAL_STACK = 8 * 2**20
#: The share of the free address space that threads may reserve. The rest is for the problem.
_SHARE_FOR_THREADS = 0.5
#: The threads beside the workers, which hold paused background solves.
_BACKGROUND_THREADS = 3
#: The parameter of ``mallopt`` that limits the number of heaps.
_M_ARENA_MAX = -8


def available_memory() -> float:
    """Return the bytes that this process can still allocate under all of its limits.

    A group's usage counts all its processes, so ranks that share a limit see what is left of it.
    """
    in_groups = [_free_memory_in(group) for group in _groups("memory")]
    return min(psutil.virtual_memory().available, _free_address_space(), *in_groups)


def cpu_quotas() -> dict[str, int]:
    """Return how many processors each limited group around this process may keep busy."""
    quotas = {}
    for group in _groups("cpu"):
        words = _read(group / "cpu.max").split()
        if not words:
            words = [_read(group / "cpu.cfs_quota_us"), _read(group / "cpu.cfs_period_us")]
        quota = _parse_integer(words[0])
        period = _parse_integer(words[-1])
        if len(words) == 2 and quota and period:
            quotas[str(group)] = math.ceil(quota / period)
    return quotas


def fit_into_address_space(workers: int) -> int:
    """Return how many of these worker threads ``ulimit -v`` leaves room for, and at least one.

    A thread reserves far more address space than it uses, and the C library ends the process when
    it finds none. Where even one worker is too many, new threads are made to share the main heap.
    """
    free = _free_address_space()
    if math.isinf(free):
        return workers
    threads = int(_SHARE_FOR_THREADS * free / (_stack_size() + _THREAD_RESERVATION))
    if threads > _BACKGROUND_THREADS:
        return min(workers, threads - _BACKGROUND_THREADS)
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        mallopt(_M_ARENA_MAX, 1)
    return 1


def _free_address_space() -> float:
    """Return the bytes of address space that ``ulimit -v`` leaves to this process."""
    if sys.platform != "linux":  # Other systems have no such limit, or do not enforce it.
        return math.inf
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    return max(limit - psutil.Process().memory_info().vms, 0)


def _stack_size() -> int:
    """Return the bytes of address space that a new thread reserves for its stack."""
    limit = resource.getrlimit(resource.RLIMIT_STACK)[0]
    if limit == resource.RLIM_INFINITY:
        return _USUAL_STACK
    return limit


def _free_memory_in(group: PurePosixPath) -> float:
    """Return a group's limit less its usage. Cached files do not count, as the kernel drops them.

    Version 2 writes "max" for no limit, and version 1 a number far above any machine's memory.
    """
    statistics = dict(re.findall(r"^(\w+) (\d+)$", _read(group / "memory.stat"), re.MULTILINE))
    stated = [
        _read(group / "memory.max"),
        _read(group / "memory.high"),  # Above this, the kernel slows the group to a crawl.
        _read(group / "memory.limit_in_bytes"),
        statistics.get("hierarchical_memory_limit", ""),  # Covers ancestors that are not mounted.
    ]
    limits = [limit for limit in map(_parse_integer, stated) if limit is not None]
    if not limits:
        return math.inf
    stated_usage = _read(group / "memory.current") or _read(group / "memory.usage_in_bytes")
    usage = _parse_integer(stated_usage)
    if usage is None:
        return max(min(limits) - psutil.Process().memory_info().rss, 0)
    cache = 0
    for kind in ("active_file", "inactive_file"):
        # In version 1, only the totals include the groups below.
        cache += int(statistics.get(f"total_{kind}", statistics.get(kind, 0)))
    return max(min(limits) - max(usage - cache, 0), 0)


def _groups(controller: str) -> set[PurePosixPath]:
    """Return the folders of this process's groups for a controller, and of their ancestors."""
    groups: set[PurePosixPath] = set()
    for line in _read(PurePosixPath("/proc/self/cgroup")).splitlines():
        membership = re.fullmatch(r"\d+:([^:]*):(/.*)", line)
        if membership is None:
            continue
        controllers = membership[1]  # Empty in version 2.
        path = PurePosixPath(membership[2])
        if controllers and controller not in controllers.split(","):
            continue
        for top, mount_point in _mounts(controllers):
            if path.is_relative_to(top) and ".." not in path.parts:
                below = path.relative_to(top)
                groups.update(mount_point / folder for folder in (below, *below.parents))
    return groups


def _mounts(controllers: str) -> Iterator[tuple[str, PurePosixPath]]:
    """Yield the top group and the folder of each mount of a hierarchy, and of the customary one."""
    yield "/", PurePosixPath("/sys/fs/cgroup", controllers)
    for line in _read(PurePosixPath("/proc/self/mountinfo")).splitlines():
        mount = re.fullmatch(r"(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)", line)
        if mount is None:
            continue
        top, mount_point, kind, options = map(_unescaped, mount.groups())
        if controllers:
            matches = set(controllers.split(",")) <= set(options.split(","))
        else:
            matches = kind == "cgroup2"
        if matches:
            yield top, PurePosixPath(mount_point)


def _unescaped(field: str) -> str:
    """Undo the octal codes in which the list of mounts writes spaces and backslashes."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _read(path: PurePosixPath) -> str:
    """Return the text of a system file, or an empty string if it cannot be read."""
    try:
        with open(_ROOT / path.relative_to("/"), errors="surrogateescape") as file:
            return file.read().strip()
    except OSError:
        return ""


def _parse_integer(text: str) -> int | None:
    """Return the nonnegative integer in a text, or None for anything else, such as "max"."""
    return int(text) if text.isdecimal() else None
