"""Private switches for the optional parts of the search, so that each one's worth can be measured.

``MEANRISK_SWITCHED_OFF=slope_scaling,bunching`` turns those two off. No switch changes what a run
proves, only how soon. They are not part of the public interface.
"""

import os

from ._common import InputError

#: The heuristics, by their names in the table of steps, and then the cuts and other accelerations.
SWITCHES = (
    "rounding",
    "slope_scaling",
    "consensus_fixing",
    "neighbourhood_search",
    "limit_search",
    "local_master",
    "polishing",
    "mir_cuts",
    "fractional_cuts",
    "initial_cuts",
    "dual_sharing",
    "bunching",
    "singleton_rows",
    "level_method",
    "lp_warm_up",
    "center_box",
)


def is_on(name: str) -> bool:
    """Return whether the named part of the search is to run.

    A name that is no switch is refused, so that a misspelling cannot spoil a measurement.
    """
    switched_off = os.environ.get("MEANRISK_SWITCHED_OFF", "").replace(",", " ").split()
    for each in (name, *switched_off):
        if each not in SWITCHES:
            raise InputError(
                f"MEANRISK_SWITCHED_OFF has no switch {each!r}. They are: {', '.join(SWITCHES)}."
            )
    return name not in switched_off
