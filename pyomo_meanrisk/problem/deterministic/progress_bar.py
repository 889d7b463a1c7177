"""The progress bar of a long build, on a terminal or in a notebook.

It is tqdm's plain one, since the bars of Rich need an extension to show in a notebook.
"""

import sys
from typing import Any

from tqdm import tqdm

#: A build that ends within this time shows no bar.
_SECONDS_BEFORE_SHOWING = 1.0


def progress_bar(scenarios: int, is_wanted: bool) -> Any:
    """Return a bar that counts scenarios, and erases itself. A log file gets none."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    is_watched = is_notebook or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=scenarios,
        desc="Building the scenarios",
        bar_format="{desc} {bar} {n_fmt} of {total_fmt}, {remaining} left",
        smoothing=0,
        delay=_SECONDS_BEFORE_SHOWING,
        leave=False,
        disable=not (is_wanted and is_watched),
    )
