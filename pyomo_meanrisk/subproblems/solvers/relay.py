"""Let SIGTERM end a solver call that holds the interpreter."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_RELAY = """
import os, signal
while number := os.read(0, 1):
    if number[0] == signal.SIGTERM:
        os.kill(os.getppid(), signal.SIGINT)
"""


@contextmanager
def relaying_sigterm() -> Iterator[None]:
    """Follow every SIGTERM with a SIGINT.

    Solvers stop cleanly on Ctrl-C but know nothing of SIGTERM, and no Python handler runs while one
    of them is working. The wake-up descriptor is written all the same, so a helper process can act.
    """
    if os.name != "posix" or threading.current_thread() is not threading.main_thread():
        yield
        return
    command = [sys.executable, "-I", "-S", "-c", _RELAY]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as helper:
        assert helper.stdin is not None
        os.set_blocking(helper.stdin.fileno(), False)
        before = signal.set_wakeup_fd(helper.stdin.fileno())
        try:
            yield
        finally:
            signal.set_wakeup_fd(before)
