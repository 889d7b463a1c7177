"""A hub and spokes for any convex measure, to put into your own mpi-sppy ``WheelSpinner``.

mpi-sppy (Knueven and others 2023) runs a *hub* and several *spokes* side by side, each on MPI ranks
of its own, and calls them *cylinders*. Its own cylinders optimize an expected value. Those that
`Cylinders` builds optimize a mean-risk objective, and are the ones that
``solve(method="hedging")`` runs.

Importing this module starts MPI. Every rank must make the same calls, as with mpi-sppy's own
builders.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pyomo_meanrisk.problem.problem import Problem, source_of
from pyomo_meanrisk.solving.hedging_run import check_hedgeable, setting_of
from pyomo_meanrisk.solving.options import Options, check_arguments
from pyomo_meanrisk.solving.run import running

from .measures import Measure
from .methods import hedging

__all__ = ["Cylinders"]


class Cylinders:
    """Builds the hub and the spokes for one problem and measure.

    Each method returns the usual mpi-sppy dictionary, which you may edit before spinning the wheel.

    Creating the object checks every scenario, with the work spread over the ranks. From then on,
    spinning a wheel raises `InputError` on every rank if it mixes these cylinders with one of
    mpi-sppy's own that would report a false bound.

    Parameters
    ----------
    problem : Problem
        The two-stage program.
    measure : Measure
        The objective, which must be convex.
    bound : {"risk-adjusted", "wait-and-see", "expectation"}
        The bound that the Lagrangian spoke computes.
    gap : float
        The relative gap at which the hub ends the wheel. It becomes mpi-sppy's ``rel_gap``.
    workers : int, optional
        The threads of each rank. By default, the ranks divide the cores among them.
    solver : str
        The name of the Pyomo solver for the scenarios.
    solver_options : mapping, optional
        Options for that solver.
    comm : mpi4py.MPI.Comm, optional
        The ranks that check the scenarios. By default, all of them.

    Examples
    --------
    >>> from mpisppy.spin_the_wheel import WheelSpinner
    >>> from mpisppy.tests.examples import farmer
    >>> import pyomo_meanrisk as mr
    >>> names = farmer.scenario_names_creator(3)
    >>> problem = mr.Problem.from_scenario_creator(farmer.scenario_creator, names)
    >>> cylinders = Cylinders(problem, mr.Semideviation(weight=0.5), gap=1e-3)
    >>> hub = cylinders.ph_hub(max_iterations=200)
    >>> spokes = [cylinders.lagrangian_spoke(), cylinders.xhat_spoke()]

    Spinning this wheel needs a multiple of three ranks, as under ``mpiexec -n 3``:

    >>> WheelSpinner(hub, spokes).spin()  # doctest: +SKIP
    """

    def __init__(
        self,
        problem: Problem,
        measure: Measure,
        *,
        bound: str = "risk-adjusted",
        gap: float = 1e-4,
        workers: int | None = None,
        solver: str = "highs",
        solver_options: Mapping[str, Any] | None = None,
        comm: Any = None,
    ) -> None:
        check_arguments(problem, measure)
        source_of(problem).require_two_stages("Cylinders")
        check_hedgeable(measure)
        options = Options(
            bound=bound,
            gap=gap,
            workers=workers,
            solver=solver,
            solver_options=solver_options,
            comm=comm,
        )
        # Loading checks the scenarios, and tells every rank the first stage and the probabilities.
        with running(problem, options) as run:
            run.lead(run.load)
        self._setting = setting_of(run, measure)
        hedging.check_wheels_before_they_spin()

    def ph_hub(
        self,
        *,
        max_iterations: int = 1000,
        default_rho: float | None = None,
        rho_setter: Callable[..., Any] | None = None,
        extensions: Sequence[type] = (),
        scenario_denouement: Callable[..., Any] | None = None,
    ) -> dict[str, Any]:
        """Build a hub that runs progressive hedging toward the mean-risk optimum.

        The hub reweights the scenarios after each iteration. It only steers: bounds and incumbents
        come from the spokes.

        Parameters
        ----------
        max_iterations : int
            The most iterations of progressive hedging.
        default_rho : float, optional
            The weight of the proximal term. By default, one is chosen for each first-stage variable
            from the spread of the scenarios' own optima.
        rho_setter : callable, optional
            mpi-sppy's function that gives rho for the variables of a scenario. Values that differ
            between scenarios are averaged.
        extensions : sequence of type
            mpi-sppy extension classes to add to the hub.
        scenario_denouement : callable, optional
            mpi-sppy's function that is called for each scenario at the end.

        Returns
        -------
        dict
            The ``hub_dict`` of a ``WheelSpinner``.
        """
        # Making the options checks their values.
        Options("hedging", max_iterations=max_iterations, default_rho=default_rho)
        return hedging.hub_dict(
            self._setting,
            max_iterations=max_iterations,
            default_rho=default_rho,
            rho_setter=rho_setter,
            extensions=extensions,
            scenario_denouement=scenario_denouement,
        )

    def lagrangian_spoke(self) -> dict[str, Any]:
        """Build a spoke that proves outer bounds on the mean-risk objective.

        It maximizes the Lagrangian dual by a bundle method, and also tries the hub's multipliers.

        Returns
        -------
        dict
            An entry for the ``list_of_spoke_dict`` of a ``WheelSpinner``.
        """
        return hedging.lagrangian_dict(self._setting)

    def xhat_spoke(self) -> dict[str, Any]:
        """Build a spoke that finds incumbents, and reports their true mean-risk objective.

        It evaluates decisions that it makes from the hub's first stages, and runs heuristics.

        Returns
        -------
        dict
            An entry for the ``list_of_spoke_dict`` of a ``WheelSpinner``.
        """
        return hedging.xhat_dict(self._setting)
