"""The wheel that ``solve(method="hedging")`` runs: by default a hub and two spokes.

In mpi-sppy each of them is a *cylinder*, with MPI ranks of its own, and a *wheel* is the cylinders
together. mpi-sppy deals the ranks out in turn, so rank k is the first of cylinder k.
"""

import contextlib
import logging
import os
import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from mpisppy.spin_the_wheel import WheelSpinner

from pyomo_meanrisk._common import InputError, ScenarioError, logger, printable

from .builders import average_xhat_dict, lagrangian_dict, xhat_dict
from .setting import WheelSetting

#: The builder of each spoke, by the name of its counterpart in mpi-sppy.
_SPOKE_BUILDERS = {
    "lagrangian": lagrangian_dict,
    "xhatshuffle": xhat_dict,
    "xhatxbar": average_xhat_dict,
}

#: A failing rank waits this many seconds for each rank before it. Where several fail alike, the
#: first then ends the job before the others repeat its message.
_ABORT_SECONDS_PER_RANK = 0.4
#: No rank waits longer than this, since it may be the only one that has failed.
_MAX_ABORT_SECONDS = 3
#: The seconds in which the launcher can forward the message, before the job is ended.
_FORWARDING_SECONDS = 0.1
#: The exit status after an error in the user's input or scenarios, as on the command line.
_INPUT_ERROR_STATUS = 2
#: The exit status after any other error.
_OTHER_ERROR_STATUS = 1


def spin(setting: WheelSetting, hub: dict[str, Any], spokes: Sequence[str], comm: Any) -> None:
    """Run the `hub` and the named `spokes` on the ranks of `comm`, with mpi-sppy's output hidden.

    All ranks must call this. The setting's watcher gets the results. An error on any rank ends the
    whole MPI job.
    """
    watcher = setting.watcher
    wheel = WheelSpinner(hub, [_SPOKE_BUILDERS[name](setting) for name in spokes])
    try:
        with (
            open(os.devnull, "w") as nowhere,
            contextlib.redirect_stdout(nowhere),
            _without_pyomos_log(),
            contextlib.nullcontext() if watcher is None else watcher.passing_on_warnings(),
        ):
            wheel.spin(comm)
    except BaseException as error:
        _abort(error, comm)
    assert setting.mailbox is not None
    for findings in setting.mailbox.close():
        if watcher is not None:
            watcher.record(findings)


@contextlib.contextmanager
def _without_pyomos_log() -> Iterator[None]:
    """Hide Pyomo's messages, which the first build of the models has shown, but not our own."""
    pyomo_logger = logging.getLogger("pyomo")
    pyomo_level = pyomo_logger.level
    own_level = logger.level
    logger.setLevel(logger.getEffectiveLevel())
    pyomo_logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        pyomo_logger.setLevel(pyomo_level)
        logger.setLevel(own_level)


def _abort(error: BaseException, comm: Any) -> NoReturn:
    """Print `error` and end the MPI job. The other cylinders would wait for this one for ever."""
    time.sleep(min(_ABORT_SECONDS_PER_RANK * comm.rank, _MAX_ABORT_SECONDS))
    trace = "".join(traceback.format_exception(error.__cause__ or error))
    print(printable(f"{trace}pyomo-meanrisk: error: {error}"), file=sys.stderr, flush=True)
    time.sleep(_FORWARDING_SECONDS)

    is_input_error = isinstance(error, InputError | ScenarioError)
    status = _INPUT_ERROR_STATUS if is_input_error else _OTHER_ERROR_STATUS
    comm.Abort(status)
    os._exit(status)  # Some launchers take a moment, in which Python would report the error again.
