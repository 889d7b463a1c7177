"""Free some of the incumbent's variables, and give that to the solver."""

from ..search import Search
from ..steps import Work
from .small_forms import solve_within
from .surroundings import Surroundings

#: A solve gets the time of this many scenario LPs, and at least that many seconds.
_LPS, _SECONDS = 10, 3.0


def neighbourhood(search: Search) -> Work:
    """Again and again."""
    progress, surroundings = search.progress, Surroundings(search, seed=0)
    seconds = max(_SECONDS, _LPS * search.memory.lp_seconds)
    while not surroundings.exhausted:
        yield search.has_a_sound_incumbent
        assert progress.best is not None
        before = progress.incumbent
        job = yield from solve_within(search, surroundings.around(progress.best.x), seconds)
        surroundings.adapt(job.seconds / seconds, progress.incumbent < before)
        seconds *= 1.05 if job.seconds > 0.95 * seconds else 1
