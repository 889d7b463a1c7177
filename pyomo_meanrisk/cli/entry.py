"""Run the command line, and turn its outcome or its error into an exit status.

Importing this module loads no NumPy, SciPy or HiGHS, so that ``--help`` and a mistyped flag are
answered at once.
"""

import contextlib
import io
import logging
import math
import os
import sys
import traceback
from collections.abc import Iterator, Sequence
from typing import NoReturn

from pyomo_meanrisk._common import IMPORTED_AT, InputError, ScenarioError, logger, printable
from pyomo_meanrisk._launch import leads, under_mpi

from .exit_status import ExitStatus
from .generic_cylinders import as_own_command_line
from .parser import build_parser

#: The seconds of starting up that the time limit does not count, so that a short limit still
#: leaves some time for solving.
_FREE_STARTUP_SECONDS = 0.5


def main(argv: Sequence[str] | None = None, began: float = math.inf) -> int:
    """Run a command. Return 0 with a solution, 1 without one, and 2 for bad input.

    `argv` is by default this process's command line. The time limit counts from now, or from the
    monotonic time `began` if that is earlier.
    """
    argv = list(sys.argv[1:] if argv is None else argv)
    is_leader = True  # If MPI itself cannot be started, every rank says so.
    try:
        is_leader = leads()
        with contextlib.nullcontext() if is_leader else _silenced():
            own_argv = as_own_command_line(argv)
            arguments, rest = build_parser().parse_known_args(own_argv)
            arguments.is_generic = own_argv != argv
            from .commands import perform  # Imported late, since it loads NumPy.

            return perform(arguments, own_argv, rest, began)
    except (InputError, ScenarioError) as error:
        if is_leader:
            _print_error(error)
        return ExitStatus.BAD_INPUT.value
    except MemoryError:
        if under_mpi():  # The other ranks may be waiting, and mpi4py or the launcher ends them.
            raise
        print(
            "pyomo-meanrisk: error: out of memory. Raise the limit of the job, the container or "
            "ulimit -v, or use fewer workers or scenarios.",
            file=sys.stderr,
        )
        return ExitStatus.NO_ANSWER.value
    except KeyboardInterrupt:
        print("pyomo-meanrisk: aborted by a second Ctrl-C.", file=sys.stderr)
        return ExitStatus.NO_ANSWER.value


def run() -> NoReturn:
    """Run this process's command line, and exit. This is the console script."""
    # A run keeps the BLAS to one thread anyway. On loading, it would reserve address space for a
    # thread on each of the machine's cores, which can be more than ulimit -v allows.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not cost the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    status = main(began=IMPORTED_AT + _FREE_STARTUP_SECONDS)
    from pyomo_meanrisk.subproblems.parallel.workers import still_running

    if still_running():
        _exit_at_once(status)
    sys.exit(status)


def _exit_at_once(status: int) -> NoReturn:
    """Exit without waiting for threads, whose solver calls no longer matter."""
    sys.stdout.flush()
    sys.stderr.flush()
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None:
        mpi.Finalize()
    os._exit(status)


def _print_error(error: InputError | ScenarioError) -> None:
    """Print an error's message, after the traceback if the user's own code has raised it."""
    if isinstance(error, ScenarioError):
        trace = "".join(traceback.format_exception(error.__cause__))
        print(printable(trace), end="", file=sys.stderr)
    print(f"pyomo-meanrisk: error: {error}", file=sys.stderr)


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Hide this rank's output and warnings, which would only repeat those of the first rank."""
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            yield
    finally:
        logger.setLevel(level)
