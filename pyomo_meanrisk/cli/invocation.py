"""Turn the flags of one command into the problem, the measure's parameters and the options."""

import argparse
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import MISSING, fields
from functools import cached_property
from typing import Any

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk._launch import leads
from pyomo_meanrisk.measures import MEASURES
from pyomo_meanrisk.problem.problem import Problem, source_of
from pyomo_meanrisk.results.decisions import read_decision
from pyomo_meanrisk.results.result import Result
from pyomo_meanrisk.results.table import Report
from pyomo_meanrisk.solving.options import Options, options_with_flags
from pyomo_meanrisk.subproblems.parallel.ranks import agreed

from . import generic_cylinders, sources
from .display import showing_progress
from .modules import Loaded
from .outputs import Outputs, Plot

#: The flags that give a measure's parameters, by their names in the measures.
_MEASURE_PARAMETERS = ("weight", "target", "level", "mean_weight")


class Invocation:
    """One call of a command, on one process or on many.

    Creating the object checks the options and the output paths, so that a mistake in those shows
    before the problem is read. Only flags of mpi-sppy's have to wait for the module's own.

    `arguments` are the parsed flags, `argv` is the whole command line, and `rest` has its words
    that the command does not know, which may be a Python module's own flags. The time limit counts
    from now, or from the monotonic time `began` if that is earlier.
    """

    def __init__(
        self, arguments: argparse.Namespace, argv: list[str], rest: list[str], began: float
    ) -> None:
        self._began = min(time.monotonic(), began)
        self._arguments = arguments
        self._argv = argv
        self._rest = rest
        #: The files and NAME=VALUE items of ``--decision``.
        self.decision_items: list[str] = self.value_of("decision") or []
        self._outputs = Outputs(
            json=self.value_of("json"),
            csv=self.value_of("csv"),
            plot=self.value_of("plot"),
            solution_base=self.value_of("solution_base_name"),
            is_quiet=arguments.quiet,
        )
        #: The spokes that mpi-sppy's flags name.
        self.spokes: tuple[str, ...] = ()
        if generic_cylinders.needs_translation(arguments, rest):
            self._rest = generic_cylinders.without_mpisppy_flags(rest)
            module_flags = agreed(lambda: self.loaded).flags
            self.spokes = generic_cylinders.translate(arguments, rest, module_flags)
        if arguments.command == "solve" and arguments.risk is None:
            raise InputError(
                "the following arguments are required: --risk (see pyomo-meanrisk solve --help)"
            )
        Options.of(self._given_options())  # This checks them.
        agreed(lambda: self._outputs.check(arguments.scenarios, self.value_of("checkpoint")))

    def value_of(self, name: str) -> Any:
        """Return a flag's value, or None if the user did not give it or the command lacks it."""
        return getattr(self._arguments, name, None)

    def given(self, *names: str) -> dict[str, Any]:
        """Return the values of those of the named flags that the user gave."""
        return {name: self.value_of(name) for name in names if self.value_of(name) is not None}

    def _given_options(self) -> dict[str, Any]:
        """Return the library's options that the user gave as flags."""
        return self.given(*options_with_flags(self._arguments.command))

    @cached_property
    def loaded(self) -> Loaded:
        """The problem that SOURCE names, which is read on first use."""
        return sources.load(self._arguments, self._argv, self._rest)

    def read_decision(self, path: str) -> Result | dict[str, float]:
        """Read a decision file. The problem is loaded only if the file needs its names."""
        return read_decision(path, self._first_stage_variables)

    def _first_stage_variables(self) -> list[str]:
        """Return the first stage that mpi-sppy lists, which is without supplementary variables."""
        first_stage = source_of(self.loaded.problem).first_stage_names()
        supplementary = set(first_stage.supplementary)
        return [name for name in first_stage.names if name not in supplementary]

    def measure_parameters(self, risk: str, defaults: dict[str, Any]) -> dict[str, Any]:
        """Return the parameters of the measure named `risk`, from the flags or else `defaults`.

        Refuses a flag that the measure has no use for, and the lack of one that it needs.
        """
        given = self.given(*_MEASURE_PARAMETERS)
        known = {field.name: field for field in fields(MEASURES[risk])}
        for name in given:
            if name not in known:
                raise InputError(f"{_flag_of(name)} does not apply to --risk {risk}.")
        parameters = {name: value for name, value in (defaults | given).items() if name in known}
        for name, field in known.items():
            if name not in parameters and field.default is MISSING:
                raise InputError(f"--risk {risk} needs {_flag_of(name)}.")
        return parameters

    @contextmanager
    def solving(self, shows_progress: bool = True) -> Iterator[tuple[Problem, dict[str, Any]]]:
        """Give the problem and the keywords for solving it, and show progress meanwhile."""
        options = self._given_options()
        start_file = options.pop("start", None)
        if start_file:
            options["start"] = agreed(lambda: self.read_decision(start_file))
        loaded = agreed(lambda: self.loaded)
        if loaded.rho_setter is not None and options.get("method") == "hedging":
            options["rho_setter"] = loaded.rho_setter

        if shows_progress and leads() and not self._arguments.quiet:
            with showing_progress() as listener:
                options["progress"] = listener
                yield loaded.problem, self.with_time_left(options)
        else:
            yield loaded.problem, self.with_time_left(options)

    def with_time_left(self, options: dict[str, Any]) -> dict[str, Any]:
        """Return a copy of `options` whose time limit is what is left of ``--time-limit``."""
        options = dict(options)
        time_limit = self.value_of("time_limit")
        if time_limit is not None:
            spent = time.monotonic() - self._began
            options["time_limit"] = max(time_limit - spent, 0)
        return options

    def deliver(self, outcome: Result | Report, *plots: Plot) -> None:
        """Print the outcome of the command, and write the files that the flags ask for."""
        items = [*self.decision_items, *self.given("start").values()]
        input_files = [item for item in items if os.path.isfile(item)]
        self._outputs.deliver(outcome, plots, source_of(self.loaded.problem), input_files)


def _flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")
