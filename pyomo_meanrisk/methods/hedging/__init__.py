"""Progressive hedging for mean-risk objectives, on the hub and spokes of mpi-sppy.

mpi-sppy (Knueven and others 2023) runs several algorithms side by side. Each is a *cylinder*, with
MPI ranks of its own that hold all scenarios between them. One cylinder, the *hub*, iterates and
sends its iterates to the others, the *spokes*, which send back bounds. Together they are a *wheel*.

``hub``               progressive hedging on risk-adjusted scenario objectives
``scenario_weights``  the weights in those objectives, for the measure and the limits
``matrix_ph``         the hub's subproblems as matrices, on all its workers
``lagrangian_spoke``  lower bounds, from the hub's multipliers
``dual_ascent``       that spoke's bundle method, on ever tighter subproblems
``xhat_spoke``        incumbents, from the hub's first stages
``cylinder_search``   the scenarios and the search that each cylinder keeps
``setting``           what all cylinders know of the problem
``builders``          the dictionaries that describe the cylinders to mpi-sppy
``wheel``             the wheel that ``solve(method="hedging")`` runs
``watcher``           what that wheel reports to, and when it ends
``messages``          what the spokes and the watcher tell each other
``stock_cylinders``   the check of wheels that mix these cylinders with mpi-sppy's own
``mpi_windows``       two workarounds for the communication between cylinders

Importing this package starts MPI.
"""

from . import _quiet_import  # noqa: F401  (must come first)
from .builders import hub_dict, lagrangian_dict, xhat_dict
from .messages import Mailbox
from .setting import WheelSetting
from .stock_cylinders import check_wheels_before_they_spin
from .watcher import NAME, Watcher, start_from
from .wheel import spin

__all__ = [
    "NAME",
    "Mailbox",
    "Watcher",
    "WheelSetting",
    "check_wheels_before_they_spin",
    "hub_dict",
    "lagrangian_dict",
    "spin",
    "start_from",
    "xhat_dict",
]
