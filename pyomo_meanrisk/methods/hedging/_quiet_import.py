"""Import mpi-sppy without its greeting, and without the empty logs that it leaves in the cwd."""

import contextlib
import importlib
import io
import os
import tempfile

_here = os.getcwd()
with (
    tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as _elsewhere,
    contextlib.redirect_stdout(io.StringIO()),
):
    importlib.import_module("mpisppy")
    os.chdir(_elsewhere)
    try:
        importlib.import_module("mpisppy.cylinders.hub")
        importlib.import_module("mpisppy.utils.xhat_eval")
    finally:
        os.chdir(_here)
