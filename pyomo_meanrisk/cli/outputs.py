"""Print a command's outcome, and write the files that its flags ask for.

The paths are checked before any solving. Afterwards, an output that fails does not keep the others
from being made, since the outcome may have taken hours. Under MPI the first rank prints and writes,
but every rank writes the solution files of its own scenarios.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from pyomo_meanrisk._common import InputError, printable
from pyomo_meanrisk._launch import leads, world
from pyomo_meanrisk.analysis import require_matplotlib
from pyomo_meanrisk.problem.source import Source
from pyomo_meanrisk.results.files import check_writable, replacing
from pyomo_meanrisk.results.result import Result, details_of
from pyomo_meanrisk.results.solution_files import (
    check_solution_folder,
    remove_earlier_solution,
    write_solution,
)
from pyomo_meanrisk.results.table import Report
from pyomo_meanrisk.subproblems.parallel.ranks import agreed, scenarios_of_rank

#: The width of each plot in a picture, which is Matplotlib's default for a whole figure.
_PLOT_WIDTH_INCHES = 6.4
#: The height of a picture. Plots stand side by side, so it does not grow with their number.
_PLOT_HEIGHT_INCHES = 4.2
#: The resolution of a PNG file, at which two plots fit on a screen.
_DOTS_PER_INCH = 120

#: A function that draws on the Matplotlib axes that it is given.
Plot = Callable[[Any], object]
#: A function that makes one output.
_Action = Callable[[], object]


@dataclass(frozen=True)
class Outputs:
    """The outputs that the user has asked for. A path is None if its flag was not given."""

    #: The file for the result.
    json: str | None
    #: The file for the outcome's table.
    csv: str | None
    #: The file for the picture.
    plot: str | None
    #: The BASE of mpi-sppy's solution files: BASE.csv, BASE.npy and the folder BASE_soldir.
    solution_base: str | None
    #: Whether to leave out the table of what each method and heuristic has cost and found.
    is_quiet: bool

    def check(self, scenario_file: str | None, checkpoint: str | None) -> None:
        """Refuse paths that cannot be written, or that would replace the table of scenarios.

        Only the first rank looks.
        """
        if not leads():
            return
        paths = [path for path in (self.json, self.csv, self.plot, checkpoint) if path is not None]
        if self.solution_base:
            paths += [f"{self.solution_base}.csv", f"{self.solution_base}.npy"]
        for path in paths:
            check_writable(path)
        if self.solution_base:
            check_solution_folder(self.solution_base)
        distinct_files = {Path(path).resolve() for path in paths}
        if len(distinct_files) < len(paths):
            raise InputError("Two outputs would be written to the same file.")
        if scenario_file is not None and Path(scenario_file).resolve() in distinct_files:
            raise InputError(f"An output would replace the scenarios in {scenario_file}.")
        if self.plot is not None:
            _check_can_draw(self.plot)

    def deliver(
        self,
        outcome: Result | Report,
        plots: Sequence[Plot],
        source: Source,
        input_files: list[str],
    ) -> None:
        """Make every output, and then raise one `InputError` for all that have failed.

        `source` has the problem's scenarios. `input_files` are the decision files that the command
        has read, which may be an earlier solution under the same base name.
        """
        first_actions = self._report_actions(outcome, plots) if leads() else []
        # The first rank removes an earlier solution before any rank writes the new one.
        later_actions: list[_Action] = []
        base = self.solution_base
        if base is not None and isinstance(outcome, Result):
            if leads():
                first_actions.append(partial(remove_earlier_solution, base, outcome, input_files))
            if outcome.first_stage:
                later_actions.append(partial(_write_own_solution_files, base, outcome, source))
        _attempt_all(
            [partial(_on_every_rank, first_actions), partial(_on_every_rank, later_actions)]
        )

    def _report_actions(self, outcome: Result | Report, plots: Sequence[Plot]) -> list[_Action]:
        """Return the actions that save, print and draw the outcome, in that order."""
        actions: list[_Action] = []
        if self.json is not None and isinstance(outcome, Result):
            actions.append(partial(outcome.save, self.json))
        if self.csv is not None:
            actions.append(partial(_write_table, self.csv, outcome))
        if isinstance(outcome, Result) and not self.is_quiet:
            actions.append(partial(_print_steps, outcome))
        actions.append(lambda: print(printable(str(outcome)), flush=True))
        if self.plot is not None:
            actions.append(partial(_draw, self.plot, plots))
        return actions


def _on_every_rank(actions: list[_Action]) -> None:
    """Attempt this rank's `actions`, and wait for the other ranks. An error is raised on all."""
    agreed(lambda: _attempt_all(actions))


def _attempt_all(actions: list[_Action]) -> None:
    """Attempt each action, and then raise one `InputError` with the messages of all that failed."""
    errors = []
    for action in actions:
        try:
            action()
        except BrokenPipeError:  # The reader of our output, such as ``head``, has seen enough.
            continue
        except (InputError, OSError) as error:
            errors.append(str(error))
    if errors:
        raise InputError(" ".join(errors))


def _write_table(path: str, outcome: Result | Report) -> None:
    outcome.table().to_csv(path)


def _print_steps(result: Result) -> None:
    """Print what each method and heuristic has cost and found, if there is more than one."""
    steps = details_of(result).steps
    if len(steps) > 1:
        print(f"\n{steps}\n")


def _write_own_solution_files(base: str, result: Result, source: Source) -> None:
    """Write the files of this rank's scenarios, and on the first rank those of the first stage."""
    names = list(result.scenario_costs)
    comm = world()
    if comm is not None:
        names = [names[j] for j in scenarios_of_rank(len(names), comm.rank, comm.size)]
    supplementary = set(source.first_stage_names().supplementary)
    write_solution(base, result, names, leads(), supplementary)


def _check_can_draw(path: str) -> None:
    """Refuse a picture if Matplotlib is missing, or does not know the file's type."""
    require_matplotlib()
    from matplotlib.backend_bases import FigureCanvasBase

    file_type = Path(path).suffix.removeprefix(".").lower()
    if file_type not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"Cannot draw {path}: end its name in .png, .svg or .pdf.")


def _draw(path: str, plots: Sequence[Plot]) -> None:
    """Draw the plots side by side into one picture file."""
    from matplotlib.figure import Figure

    figure = Figure((_PLOT_WIDTH_INCHES * len(plots), _PLOT_HEIGHT_INCHES), layout="constrained")
    row_of_axes = figure.subplots(1, len(plots), squeeze=False)[0]
    for plot, axes in zip(plots, row_of_axes, strict=True):
        plot(axes)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=_DOTS_PER_INCH)
