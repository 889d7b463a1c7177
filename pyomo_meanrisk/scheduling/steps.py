"""Steps: the methods and heuristics of a search, in the form in which the scheduler runs them.

A step's work is a generator. It does one piece of work, such as solving each scenario once, and
then yields, so that the scheduler can give another step a turn. What it yields says when it can go
on:

- None: at once.
- A function without arguments: once that returns True.
- A `BackgroundCall`: once that has ended.
- Another `Step`: at once, and the scheduler starts to run that step as well.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass
from enum import Enum, auto

from pyomo_meanrisk.subproblems.parallel.clock import Clock

#: The seconds of a piece of work, for a step that has no better estimate.
USUAL_PIECE_SECONDS = 0.05
#: A step with nothing to do looks again when the run is older by this factor. Looking is cheap, and
#: the step then starts at most a tenth late.
_LOOK_AGAIN_FACTOR = 1.1
#: The least seconds between two looks, which matters early in a run.
_LOOK_AGAIN_SECONDS = 0.1


class BackgroundCall(ABC):
    """A long solver call that runs on a worker of its own, and that the scheduler can pause."""

    #: Set by the scheduler to ask the call to rest at its next chance.
    paused = False
    #: Whether the call is resting now, or has ended.
    resting = False

    @abstractmethod
    def done(self) -> bool:
        """Return whether the call has ended."""

    @abstractmethod
    def take_turn(self, seconds: float) -> None:
        """In a deterministic run, let the call go on for `seconds`, and wait for that."""

    @abstractmethod
    def end(self) -> None:
        """Stop the call, and ignore whatever it reports later."""

    @abstractmethod
    def raise_error(self) -> None:
        """Raise the exception with which the call has ended, if there is one."""


#: What a step waits for before its next piece of work.
Wait = BackgroundCall | Callable[[], bool] | None
Work = Generator["Wait | Step", None, None]


class Role(Enum):
    """What a step is for. That decides its priority: see `time_allocation`."""

    #: Works on the bound. A search is over when its last method has ended.
    METHOD = auto()
    #: Works on the bound for a method, as a restricted extensive form does for `dual`.
    ASSISTANT = auto()
    #: Adds cuts that other steps wait for, and ends soon.
    SEPARATOR = auto()
    #: Builds the first decision.
    CONSTRUCTION = auto()
    #: Looks for better decisions.
    HEURISTIC = auto()


def no_delay() -> float:
    """Return the start delay of a step that starts with the search."""
    return 0.0


def usual_piece() -> float:
    """Return the seconds of a piece of work, for a step that has no better estimate."""
    return USUAL_PIECE_SECONDS


@dataclass(eq=False)
class Step:
    """A method or heuristic, with what the scheduler has to know about it."""

    #: The name under which the user sees its time and its finds, and a method's bound is recorded.
    name: str
    work: Work
    role: Role = Role.HEURISTIC
    #: For an assistant, the name of the method that it works for.
    method: str | None = None
    #: Whether it starts only after the separators have ended.
    waits_for_cuts: bool = False
    #: Returns the age of the search at which it starts. A method starts sooner if no other runs.
    start_delay: Callable[[], float] = no_delay
    #: Returns the worker seconds that its next piece of work will take. A piece cannot be
    #: interrupted, so a step with a long one waits until the others have had as much time.
    next_piece_seconds: Callable[[], float] = usual_piece
    #: About the bytes of memory that it needs. It is left out if they are not free.
    memory: float = 0.0


def poll_later(clock: Clock) -> Wait:
    """Return a condition that holds once the run is about a tenth older."""
    later = _LOOK_AGAIN_FACTOR * clock.now + _LOOK_AGAIN_SECONDS
    return lambda: clock.now > later
