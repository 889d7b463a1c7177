"""Make the most of an incumbent: its best recourse, and its best continuous values."""

from ..._common import Floats
from ...subproblems import Request
from ..form import Form
from ..objective import Evaluation
from ..search import Search
from ..steps import Work
from .small_forms import fits_whole


def polishing(search: Search) -> Work:
    """For each new incumbent. A solver's point may have poor recourse."""
    progress, done = search.progress, None
    while True:
        yield lambda done=done: progress.best is not done  # type: ignore[misc]
        done = progress.best
        assert done is not None
        search.evaluator.complete(done, progress, exactly=False)
        if (x := polished(search, done)) is not None:
            search.evaluate(x, exactly=False)


def polished(search: Search, evaluation: Evaluation) -> Floats | None:
    """The first stage of the LP that is left when all whole variables keep their values.

    Averages seldom hit the jumps that whole variables put into a continuous first stage.
    """
    if not search.pool.outline.has_continuous or not fits_whole(search) or evaluation.polished:
        return None
    form, evaluation.polished = Form.whole_of(search), True
    if (z := form.point(evaluation)) is None:
        return None
    values = search.pool.solve(form.program.with_integers_fixed(z), Request()).values
    return None if values is None else values[: len(evaluation.x)]
