"""`Problem`, the public class for a stochastic program.

It is a thin face. The scenarios are held by the `Source` behind it, which `source_of` gives to the
rest of the package.
"""

from collections.abc import Callable, Iterable
from os import PathLike
from typing import Any

from pyomo_meanrisk._launch import under_mpi
from pyomo_meanrisk.problem.pyomo.creator import CreatorSource
from pyomo_meanrisk.problem.pyomo.nested_blocks import NestedModel, has_nested_blocks
from pyomo_meanrisk.problem.pyomo.splitter import ModelSource

from .deterministic.forms import deterministic_source
from .deterministic.parallel_build import BuildSettings
from .deterministic.scenario_data import read_scenarios
from .smps import SmpsSource, locate
from .source import Source


class Problem:
    """A mixed-integer linear program with two or more stages, and finitely many scenarios.

    Create one with `from_deterministic`, `from_model`, `from_scenario_creator` or `from_smps`. It
    holds no measure, so one problem serves any number of solves. It can be pickled and copied,
    whatever made it.

    Examples
    --------
    Buy now at 1, or at 4 once the demand is known:

    >>> import pyomo.environ as pyo
    >>> import pyomo_meanrisk as mr
    >>> demand = {"low": 20, "high": 100}
    >>> m = pyo.ConcreteModel()
    >>> m.now = pyo.Var(bounds=(0, None))
    >>> m.later = pyo.Var(list(demand), bounds=(0, None))
    >>> m.meet = pyo.Constraint(list(demand), rule=lambda m, s: m.now + m.later[s] >= demand[s])
    >>> cost = {s: m.now + 4 * m.later[s] for s in demand}
    >>> m.risk = mr.SemideviationBlock(cost=cost, probability=[0.8, 0.2], weight=0.5)
    >>> m.obj = pyo.Objective(expr=m.risk.objective)
    >>> problem = mr.Problem.from_model(m, first_stage=[m.now])
    >>> problem.probabilities
    {'low': 0.8, 'high': 0.2}
    >>> mr.solve(problem, mr.Expectation()).first_stage
    {'now': 20.0}
    >>> mr.solve(problem, mr.Semideviation(0.5)).first_stage
    {'now': 100.0}
    """

    def __init__(self, source: Source) -> None:
        self._source = source

    @classmethod
    def from_deterministic(
        cls,
        model: Any,
        scenarios: Any,
        first_stage: Any,
        probabilities: Any = None,
        *,
        later_stages: Any = None,
    ) -> "Problem":
        """Make a problem from a deterministic model and the data of its scenarios.

        The model's objective is each scenario's whole cost or profit. The model and the data are
        left as they are. Slow models are built on all cores. Under ``mpiexec`` building waits for
        the first solve, where each rank builds its own scenarios.

        Parameters
        ----------
        model : callable, AbstractModel or ConcreteModel
            A function gets one scenario's data and returns its linear model, which must depend on
            nothing else. An ``AbstractModel`` gets the data through ``create_instance``. For a
            ``ConcreteModel`` the data are values of its mutable Params, such as
            ``{"demand": {"north": 3}, "price": 2}``, and the model is compiled only once.
        scenarios : mapping, list or DataFrame
            Each scenario's data, by its name. A list is numbered from 0. A DataFrame has a row
            per scenario, and may have the columns ``scenario`` and ``probability``. A function gets
            that row. For a model, the columns have titles such as ``demand[north]`` and ``price``.
        first_stage : iterable or callable
            The variables that are decided before the scenario is known: names, components, or a
            function from a model to its variables.
        probabilities : mapping or list, optional
            By scenario name, or in order. By default they are the table's, or else all equal.
        later_stages : list, optional
            For a tree: the variables of the second stage, of the third, and so on, each in a form
            that `first_stage` takes. The variables that are left make up the last stage. The
            scenarios' keys are then tuples, and those that agree in the first k places share the
            variables of ``later_stages[k - 1]``.

        Returns
        -------
        Problem

        Raises
        ------
        InputError
            If a name is not in the model, a cell is empty, a Param changes no number of the model,
            or a model is not linear.
        ScenarioError
            If building a model raises an exception.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> import pyomo_meanrisk as mr
        >>> def build(demand):
        ...     m = pyo.ConcreteModel()
        ...     m.now = pyo.Var(bounds=(0, None))
        ...     m.later = pyo.Var(bounds=(0, None))
        ...     m.meet = pyo.Constraint(expr=m.now + m.later >= demand)
        ...     m.cost = pyo.Objective(expr=m.now + 4 * m.later)
        ...     return m
        >>> demands = {"low": 20, "high": 100}
        >>> problem = mr.Problem.from_deterministic(build, demands, ["now"], [0.8, 0.2])
        >>> mr.solve(problem, mr.Semideviation(0.5)).first_stage
        {'now': 100.0}
        """
        data = read_scenarios(scenarios, probabilities)
        source = deterministic_source(model, data, first_stage, BuildSettings(), later_stages)
        if not under_mpi():
            source.build_all()
        return cls(source)

    @classmethod
    def from_scenario_creator(
        cls, scenario_creator: Callable[..., Any], names: Iterable[str], **creator_kwargs: Any
    ) -> "Problem":
        """Read one Pyomo model per scenario, as mpi-sppy defines them.

        Each model is built and compiled here. Under ``mpiexec`` that waits for the first solve,
        where each rank builds its own scenarios. The creator must then give the same numbers for a
        name whenever it is called, and a few scenarios are built twice to check that.

        Parameters
        ----------
        scenario_creator : callable
            ``scenario_creator(name, **creator_kwargs)`` returns a linear, concrete model whose
            first stage is marked by mpi-sppy's ``attach_root_node``. For a tree, its
            ``_mpisppy_node_list`` has the nodes on its path. Its probability is
            ``_mpisppy_probability``, or else one over the number of scenarios.
        names : iterable of str
            The scenario names.
        **creator_kwargs
            Passed to every call of the creator.

        Returns
        -------
        Problem

        Raises
        ------
        InputError
            If a model is not linear, or the models disagree on a node that they share.
        ScenarioError
            If the creator raises an exception.

        Examples
        --------
        >>> import contextlib, io
        >>> import pyomo.environ as pyo
        >>> import pyomo_meanrisk as mr
        >>> with contextlib.redirect_stdout(io.StringIO()):  # mpi-sppy prints a line on import.
        ...     from mpisppy.utils.sputils import attach_root_node
        >>> def scenario_creator(name, demand):
        ...     m = pyo.ConcreteModel()
        ...     m.now = pyo.Var(bounds=(0, None))
        ...     m.later = pyo.Var(bounds=(0, None))
        ...     m.meet = pyo.Constraint(expr=m.now + m.later >= demand[name])
        ...     m.cost = pyo.Objective(expr=m.now + 4 * m.later)
        ...     attach_root_node(m, m.now, [m.now])
        ...     return m
        >>> demand = {"low": 20, "high": 100}
        >>> mr.Problem.from_scenario_creator(scenario_creator, ["low", "high"], demand=demand)
        <Problem with 2 scenarios>
        """
        source = CreatorSource(scenario_creator, names, creator_kwargs)
        if not under_mpi():
            source.build_all()
        return cls(source)

    @classmethod
    def from_smps(
        cls,
        path: str | PathLike[str],
        *,
        sample: int | None = None,
        seed: int = 0,
        core: str | PathLike[str] | None = None,
        time: str | PathLike[str] | None = None,
    ) -> "Problem":
        """Read a problem from SMPS files: a core file, a time file and a stoch file.

        Parameters
        ----------
        path : str or path
            The files' common stem, one of the files, or their folder.
        sample : int, optional
            Draw this many scenarios, in place of all combinations of the random outcomes. A
            continuous distribution needs it. Only for two stages.
        seed : int
            The seed of that sample.
        core, time : str or path, optional
            The core file and the time file, where the stoch file's name does not settle them.

        Returns
        -------
        Problem

        Raises
        ------
        InputError
            If a file is missing or faulty. The message names the file and the line.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import pyomo_meanrisk as mr
        >>> files = {
        ...     "buy.cor": ["ROWS", " N cost", " G meet", "COLUMNS", " now cost 1 meet 1",
        ...                 " later cost 4 meet 1", "ENDATA"],
        ...     "buy.tim": ["PERIODS", " now cost FIRST", " later meet SECOND", "ENDATA"],
        ...     "buy.sto": ["INDEP DISCRETE", " RHS meet 20 0.8", " RHS meet 100 0.2", "ENDATA"],
        ... }
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for name, lines in files.items():
        ...         _ = pathlib.Path(folder, name).write_text("\\n".join(lines))
        ...     problem = mr.Problem.from_smps(folder)
        >>> problem.probabilities
        {'scenario1': 0.8, 'scenario2': 0.2}
        """
        files = locate(path, core, time)
        return cls(SmpsSource(files, sample, seed))

    @classmethod
    def from_model(cls, model: Any, first_stage: Iterable[Any]) -> "Problem":
        """Split a Pyomo model that holds risk blocks into its scenarios.

        The model's limits on a risk or a mean hold in every solve of the problem. Later changes to
        the model do not reach the problem.

        Parameters
        ----------
        model : ConcreteModel
            A linear model with at least one risk block, which gives the scenarios' costs and
            probabilities. Nested blocks, one for each node, give a tree.
        first_stage : iterable
            The variables that are decided before the scenario is known: variables, slices, blocks
            or their names.

        Returns
        -------
        Problem

        Raises
        ------
        InputError
            If the model is not linear, or its scenarios are linked beyond the first stage.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> import pyomo_meanrisk as mr
        >>> m = pyo.ConcreteModel()
        >>> m.now = pyo.Var(bounds=(0, None))
        >>> m.later = pyo.Var([20, 100], bounds=(0, None))
        >>> m.meet = pyo.Constraint([20, 100], rule=lambda m, d: m.now + m.later[d] >= d)
        >>> cost = {d: m.now + 4 * m.later[d] for d in m.later}
        >>> m.risk = mr.SemideviationBlock(cost=cost, probability=[0.8, 0.2], weight=0.5)
        >>> m.obj = pyo.Objective(expr=m.risk.objective)
        >>> problem = mr.Problem.from_model(m, first_stage=[m.now])
        >>> problem.scenarios, problem.first_stage
        (('20', '100'), ('now',))
        """
        if has_nested_blocks(model):
            return cls(NestedModel(model, first_stage).source)
        return cls(ModelSource(model, first_stage))

    @property
    def scenarios(self) -> tuple[str, ...]:
        """The scenario names."""
        return tuple(self._source.names)

    @property
    def probabilities(self) -> dict[str, float]:
        """Each scenario's probability, by its name."""
        return dict(zip(self._source.names, self._source.probabilities.tolist(), strict=True))

    @property
    def first_stage(self) -> tuple[str, ...]:
        """The names of the first-stage variables."""
        return self._source.first_stage_names().names

    @property
    def stages(self) -> int:
        """The number of stages: 2, or more for a tree."""
        if not self._source.knows_stages:
            self._source.surveyed()  # Builds every scenario.
        return self._source.stages

    def __repr__(self) -> str:
        source = self._source
        stages = f" and {source.stages} stages" if source.stages > 2 else ""
        return f"<Problem with {len(source.names)} scenarios{stages}>"


def source_of(problem: Problem) -> Source:
    """Return the source that holds a problem's scenarios."""
    return problem._source
