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

    def call(self, argument_lists: list[tuple[Any, ...]]) -> list[Any]:
        """Return the function's result for each of the `argument_lists`."""
        return self._result_of(_call_function, cloudpickle.dumps(argument_lists))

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
    """Within the block, pickle the user's module that defines `function` by its content.

    A worker would otherwise import that module anew. It would run its code again, and miss any
    change that has been made to its globals. An installed library is imported as usual.
    """
    while isinstance(function, functools.partial):
        function = function.func
    module = sys.modules.get(getattr(function, "__module__", None) or "")
    is_registered = module and module.__name__ in cloudpickle.list_registry_pickle_by_value()
    if module is None or is_registered or not _is_users_own(module):
        yield
        return
    cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        with suppress(ValueError):  # Another thread's build may have taken it off already.
            cloudpickle.unregister_pickle_by_value(module)


def _is_users_own(module: Any) -> bool:
    """Return whether a module is a file of the user's, and not part of Python or of a library."""
    file = getattr(module, "__file__", None)
    if file is None or module.__name__.startswith("pyomo_meanrisk"):
        return False
    libraries = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
    return not file.startswith(libraries)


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


def _call_function(packed_argument_lists: bytes) -> list[Any]:
    assert _function is not None
    return [_function(*arguments) for arguments in pickle.loads(packed_argument_lists)]
