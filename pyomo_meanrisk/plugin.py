"""``SolverFactory("meanrisk")``. Registering it loads nothing that solves."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.opt import SolverResults

from ._common import InputError

if TYPE_CHECKING:
    from .results import Result


@pyo.SolverFactory.register("meanrisk", doc="Decomposes a two-stage model that holds a risk block")
class MeanRiskSolver:
    """Pyomo's solver interface to `solve`. Its ``options`` are that function's keywords."""

    name = "meanrisk"

    def __init__(self, options: Mapping[str, Any] | None = None, **more: Any) -> None:
        self.options = Bunch(**{**(options or {}), **more})
        #: The full `Result` of the last solve.
        self.result: Result | None = None

    def __enter__(self) -> "MeanRiskSolver":
        return self

    def __exit__(self, *_error: object) -> None:
        """Nothing is held between solves."""

    def available(self, exception_flag: bool = True) -> bool:
        """Always: HiGHS is installed with the package."""
        return True

    def license_is_valid(self) -> bool:
        """No licence is needed."""
        return True

    def version(self) -> tuple[int, ...]:
        """The package's version."""
        from importlib.metadata import version

        return tuple(int(part) for part in version("pyomo-meanrisk").split(".") if part.isdigit())

    def solve(
        self,
        model: Any,
        *,
        first_stage: Any = None,
        tee: bool = False,
        timelimit: float | None = None,
        options: Mapping[str, Any] | None = None,
        load_solutions: bool = True,
        **more: Any,
    ) -> SolverResults:
        """Solve `model`. `first_stage` lists the variables that come before the scenario.

        The values go into the model, and the duals into its ``dual`` Suffix if it has one. The
        full `Result` is left in the solver's ``result``.
        """
        if first_stage is None:
            raise InputError(
                "The meanrisk solver needs the first stage: solve(m, first_stage=[m.x])."
            )
        settings = {**self.options, **(options or {}), **more}
        settings |= {"tee": True} if tee else {}
        settings |= {} if timelimit is None else {"time_limit": timelimit}
        from .solving import solve_model

        self.result, results = solve_model(model, first_stage, settings, load_solutions, tee)
        return results
