"""A fresh Python process that calls one function, on top of loky and cloudpickle.

Unlike the standard library's, these need no ``if __name__ == "__main__"`` in the user's script, and
can send lambdas and the functions of a notebook. Unlike a fork, a fresh process is safe beside the
threads of a solver.
"""

import concurrent.futures
import functools
import logging
import multiprocessing
import os
import pickle
import signal
import site
import sys
import sysconfig
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

import cloudpickle
import loky
import psutil

#: How often a thread that waits for a worker looks whether it is still needed.
_POLL_SECONDS = 0.1
#: A worker has one core. And loky must not take a large model for a leak, and restart the worker.
_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",
    # A function that makes a problem of its own gets no workers of its own.
    "LOKY_MAX_CPU_COUNT": "1",
}

#: In a worker, its function.
_function: Callable[..., Any] | None = None


class WorkerProcess:
    """Calls a function that `pack` has packed. A wait for it ends when `is_over` is set."""

    def __init__(self, packed_function: bytes, is_over: threading.Event) -> None:
        self._packed_function = packed_function
        self._is_over = is_over
        # Pyomo makes a lock on import. Under any start method but fork, a worker that is ended
        # would leave it behind, and Python would warn of that. A lambda is sent as its code, and so
        # runs before this package and Pyomo are imported.
        start_method = "fork" if os.name == "posix" else "spawn"
        self._executor = loky.ProcessPoolExecutor(
            max_workers=1,
            env=_ENVIRONMENT,
            initializer=lambda: multiprocessing.set_start_method(start_method, force=True),
        )

    @staticmethod
    def pack(function: Callable[..., Any]) -> bytes:
        """Return a function as bytes, with all that it refers to."""
        return cloudpickle.dumps(function)

    def wait_until_ready(self) -> None:
        """Start the process, and return when it has imported what the function needs."""
        self._result_of(_set_up, self._packed_function, os.getpid(), _log_levels())

    def call(self, arguments: list[int]) -> list[Any]:
        """Return the function's result for each of the `arguments`."""
        return self._result_of(_call_function, arguments)

    def close(self) -> None:
        """End the process, whatever it is doing."""
        self._executor.shutdown(kill_workers=True)

    def _result_of(self, task: Callable[..., Any], *arguments: Any) -> Any:
        future = self._executor.submit(task, *arguments)
        while not concurrent.futures.wait([future], _POLL_SECONDS).done:
            if self._is_over.is_set():
                raise concurrent.futures.CancelledError
        return future.result()


@contextmanager
def sending_by_value(function: Callable[..., Any]) -> Iterator[None]:
    """Within the block, pickle the user's modules around `function` by their content.

    A worker would otherwise import them anew. It would run their code again, and miss any change
    that has been made to their globals. An installed library is imported as usual.
    """
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [each for each in _users_modules(function) if each.__name__ not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            with suppress(ValueError):  # Another thread's build may have taken it off already.
                cloudpickle.unregister_pickle_by_value(module)


def _users_modules(function: Callable[..., Any]) -> list[ModuleType]:
    """Return the loaded modules in the folder of the script, and in that of the function's file."""
    while isinstance(function, functools.partial):
        function = function.func
    own_folder = _folder_of(sys.modules.get(getattr(function, "__module__", None) or ""))
    libraries = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
    package = os.path.dirname(__file__)
    folders = {
        folder
        for folder in (own_folder, os.path.abspath(sys.path[0]), os.getcwd())
        if folder is not None and not folder.startswith((*libraries, package))
    }
    return [
        module
        for name, module in list(sys.modules.items())
        if _folder_of(module) in folders and module.__name__ == name
    ]


def _folder_of(module: Any) -> str | None:
    """Return the folder of a module's source file. A lazily loaded module is not woken."""
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    if not isinstance(file, str) or not file.endswith(".py"):
        return None
    return os.path.dirname(os.path.abspath(file))


def _log_levels() -> dict[str, int]:
    """Return the level of each logger, with which the user may have silenced a framework."""
    loggers = dict(logging.root.manager.loggerDict) | {"": logging.root}
    return {name: each.level for name, each in loggers.items() if isinstance(each, logging.Logger)}


# These run in the worker.


def _set_up(packed_function: bytes, parent_id: int, log_levels: dict[str, int]) -> None:
    """Load the function, and log as the parent does. Leave Ctrl-C to it, and do not outlive it."""
    global _function
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(psutil.Process(parent_id),), daemon=True).start()
    _function = pickle.loads(packed_function)
    for name, level in log_levels.items():
        logging.getLogger(name).setLevel(level)
    # The parent shows the function's warnings, once, when it builds its own scenarios.
    warnings.simplefilter("ignore")


def _exit_with(parent: Any) -> None:
    parent.wait()
    os._exit(1)


def _call_function(arguments: list[int]) -> list[Any]:
    assert _function is not None
    return list(map(_function, arguments))
