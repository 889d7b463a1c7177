"""The Pyomo solver ``SolverFactory("meanrisk")``, which decomposes a model with a risk block.

Importing this module registers the solver. The ``pyomo`` command does that on every start, so
nothing here loads NumPy, SciPy or HiGHS until a model is solved. That work is in
`solving.pyomo_interface`.
"""

import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.common.tee import TeeStream
from pyomo.opt import SolverResults

from ._common import InputError
from ._launch import leads
from .solving.pyomo_options import merged_options, parse_options

if TYPE_CHECKING:
    from pyomo_meanrisk.results.result import Result


@pyo.SolverFactory.register("meanrisk", doc="Decomposes a model that holds risk blocks")
class MeanRiskSolver:
    """Pyomo's solver interface to `solve`.

    Parameters
    ----------
    options : mapping or str, optional
        Keywords of `solve`, as a mapping or as a string such as ``"gap=0.01 method=dual"``.
    **more
        Further options.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pyomo_meanrisk as mr
    >>> demand = {"low": 20, "high": 100}
    >>> m = pyo.ConcreteModel()
    >>> m.now = pyo.Var(bounds=(0, 100))
    >>> m.later = pyo.Var(list(demand), bounds=(0, 100))
    >>> m.meet = pyo.Constraint(list(demand), rule=lambda m, s: m.now + m.later[s] >= demand[s])
    >>> cost = {s: m.now + 4 * m.later[s] for s in demand}
    >>> m.risk = mr.SemideviationBlock(cost=cost, probability=[0.8, 0.2], weight=0.5)
    >>> m.objective = pyo.Objective(expr=m.risk.objective)
    >>> results = pyo.SolverFactory("meanrisk").solve(m, first_stage=[m.now])
    >>> pyo.check_optimal_termination(results), round(m.now.value)
    (True, 100)
    """

    name = "meanrisk"

    def __init__(self, options: Mapping[str, Any] | str | None = None, **more: Any) -> None:
        self.name = more.pop("name", self.name)
        #: The keywords of `solve` that hold for every solve.
        self.options = Bunch(**{**parse_options(options), **more})
        #: The full `Result` of the last solve.
        self.result: Result | None = None

    def __enter__(self) -> "MeanRiskSolver":
        return self

    def __exit__(self, *_error: object) -> None:
        """Do nothing, since the solver holds no resources between solves."""

    def available(self, exception_flag: bool = True) -> bool:
        """Return True, since HiGHS is installed with the package."""
        return True

    def license_is_valid(self) -> bool:
        """Return True, since the solver needs no licence key."""
        return True

    def version(self) -> tuple[int, ...]:
        """Return the package's version, such as ``(0, 2, 0)``."""
        from importlib.metadata import version

        return tuple(int(part) for part in version("pyomo-meanrisk").split(".") if part.isdigit())

    @classmethod
    def api_version(cls) -> Any:
        """Return the version of Pyomo's solver interface that this class follows."""
        # Only those versions of Pyomo that ask for this have the enumeration.
        from pyomo.common.enums import SolverAPIVersion

        return SolverAPIVersion.V1

    def warm_start_capable(self) -> bool:
        """Return True: ``warmstart=True`` begins from the first stage's present values."""
        return True

    def set_options(self, options: Mapping[str, Any] | str) -> None:
        """Add to ``options``, from a mapping or a string such as ``"gap=0.01 method=dual"``."""
        for name, value in parse_options(options).items():
            if value is not None:
                self.options[name] = value

    def config_block(self, init: bool = False) -> Any:
        """Return the settings of the command ``pyomo solve``."""
        from pyomo.scripting.solve_config import default_config_block

        return default_config_block(self, init)[0]

    def solve(
        self,
        model: Any,
        *,
        first_stage: Any = None,
        tee: bool = False,
        timelimit: float | None = None,
        options: Mapping[str, Any] | str | None = None,
        load_solutions: bool = True,
        options_string: str | None = None,
        warmstart: bool = False,
        suffixes: Iterable[str] | None = None,
        logfile: str | None = None,
        solnfile: str | None = None,
        report_timing: bool = False,
        raise_exception_on_nonoptimal_result: bool = False,
        **more: Any,
    ) -> SolverResults:
        """Solve a model that holds a risk block, by decomposition.

        The values go into the model, and the duals into its ``dual`` Suffix if it has one. The
        full `Result` is left in the solver's ``result``.

        Parameters
        ----------
        model : Pyomo model
            A linear model whose objective comes from its risk blocks.
        first_stage : list of Var
            The variables that are decided before the scenario is known. It may also be an option.
        tee : bool
            Print progress lines and the result.
        timelimit : float, optional
            The time limit in seconds.
        options : mapping or str, optional
            Keywords of `solve`, which override the solver's own for this call.
        load_solutions : bool
            Load the solution into the model. Otherwise it is left in the returned results.
        options_string : str, optional
            More options, such as ``"gap=0.01 method=dual"``.
        warmstart : bool
            Begin from the first stage's present values.
        suffixes : list of str, optional
            With ``"dual"``, find the duals even if the model has no such Suffix.
        logfile : str, optional
            A file for the progress lines and the result.
        solnfile : str, optional
            A file in which to save the `Result` as JSON.
        report_timing : bool
            Print the seconds spent in solving, and those spent around it.
        raise_exception_on_nonoptimal_result : bool
            Raise Pyomo's ``NoOptimalSolutionError`` unless the status is ``optimal``.
        **more
            Further options. Keywords that concern a problem file, such as ``keepfiles`` and
            ``symbolic_solver_labels``, are accepted and have no effect.

        Returns
        -------
        SolverResults
            The termination condition and both bounds, as from Pyomo's own solvers.
        """
        began = time.perf_counter()
        keywords = {"first_stage": first_stage, "timelimit": timelimit}
        given_keywords = {name: value for name, value in keywords.items() if value is not None}
        settings = merged_options(self.options, options, options_string, more, given_keywords)
        first_stage = settings.pop("first_stage", None)
        if first_stage is None:
            raise InputError(
                "The meanrisk solver needs the first stage: solve(m, first_stage=[m.x]), or "
                "--solver-options=first_stage=x for the pyomo command."
            )
        from pyomo_meanrisk.solving.pyomo_interface import solve_model  # Loads NumPy.

        is_leader = leads(settings.get("comm"))
        shows_log = bool(tee or settings.get("tee"))
        settings["tee"] = shows_log or logfile is not None
        with _log_copied_to(logfile if is_leader else None, shows_log):
            result, results = solve_model(
                model,
                first_stage,
                settings,
                load=load_solutions,
                warm_start=warmstart,
                suffixes=list(suffixes or ()),
            )
            if is_leader and (tee or logfile is not None):
                print(result)
        self.result = result

        if is_leader and solnfile is not None:
            result.save(solnfile)
        if is_leader and report_timing:
            _print_timing(result, total_seconds=time.perf_counter() - began)
        if raise_exception_on_nonoptimal_result and result.status != "optimal":
            raise _not_optimal_error(result.status)
        return results


def _not_optimal_error(status: str) -> Exception:
    """Return the error that the solvers of the installed Pyomo raise without an optimum."""
    try:
        from pyomo.contrib.solver.common.util import NoOptimalSolutionError
    except ImportError:  # Pyomo 6.9.1 has no class for it.
        return RuntimeError(f"The solver did not find an optimal solution: its status is {status}.")
    return NoOptimalSolutionError()


def _print_timing(result: "Result", total_seconds: float) -> None:
    """Print where the time of a call went, in the form of Pyomo's ``report_timing``."""
    other_seconds = total_seconds - result.seconds
    print(f"      {other_seconds:6.2f} seconds required to split and load the model")
    print(f"      {result.seconds:6.2f} seconds required for solver")


@contextmanager
def _log_copied_to(logfile: str | None, also_on_screen: bool) -> Iterator[None]:
    """Send what is printed meanwhile to `logfile`, if one is given."""
    if logfile is None:
        yield
        return
    try:
        file = open(logfile, "w", encoding="utf-8")  # noqa: SIM115  (closed below)
    except OSError as error:
        raise InputError(f"The logfile {logfile} cannot be written: {error.strerror}.") from None
    streams = [file, sys.stdout] if also_on_screen else [file]
    with file, TeeStream(*streams) as copies, redirect_stdout(copies.STDOUT):
        yield
