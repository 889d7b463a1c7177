"""Free some of the incumbent's variables, and give that to the solver."""

import numpy as np
from scipy import sparse

from ..._common import Flags, Floats
from ...problem import Box
from ..search import Search
from ..steps import Work
from .small_forms import solve_within

#: A solve gets the time of this many scenario LPs, and at least that many seconds.
_LPS, _SECONDS = 10, 3.0


def neighbourhood(search: Search) -> Work:
    """Again and again. The neighbourhood grows while solves end early, and else it shrinks."""
    outline, progress, rng = search.pool.outline, search.progress, np.random.default_rng(0)
    movable = outline.box.lower < outline.box.upper
    movable[len(movable) - len(outline.supplementary) :] = False
    # Continuous variables stay free, unless whole recourse makes the problem hard all the same.
    chosen_from = movable & (outline.integer | search.pool.integer_recourse)
    links, size = _links(search), max(0.1 * chosen_from.sum(), 2.0)
    seconds = max(_SECONDS, _LPS * search.memory.lp_seconds)
    yield lambda: progress.best is not None
    while chosen_from.any() and size < 2 * chosen_from.sum():
        assert progress.best is not None
        x, before = progress.best.x, progress.incumbent
        scores = _scores(search, x, links, rng) * chosen_from
        free: Flags = ~chosen_from
        free[np.argsort(-scores, kind="stable")[: int(size)]] = True
        box = Box(*(np.where(free, side, x) for side in outline.box))
        job = yield from solve_within(search, box, seconds)
        if job.seconds < 0.5 * seconds:
            size *= 1.1 if progress.incumbent < before else 1.4
        elif job.seconds > 0.95 * seconds:
            size, seconds = (
                max(size / (1.15 if progress.incumbent < before else 1.6), 1.0),
                1.05 * seconds,
            )


def _scores(search: Search, x: Floats, links: sparse.csr_array, rng: np.random.Generator) -> Floats:
    """High for variables that proposals would change, and that lie near a random one of those."""
    proposals, box = search.memory.proposals, search.pool.outline.box
    assert proposals is not None
    width = np.clip(box.upper - box.lower, 1e-9, np.maximum(np.abs(x), 1))
    doubt = np.minimum(proposals.weights @ np.abs(proposals.x - x) / width, 1) ** 0.5 + 0.01
    # Where most variables are at their lower bound, a better decision trades some of the others.
    doubt += 0.3 * (x > box.lower) * np.mean(x == box.lower)
    near = np.zeros(links.shape[1])
    near[rng.choice(len(x), p=doubt / doubt.sum())] = 1
    step = near
    for _ in range(6):
        step = links.T @ (links @ step)
        near = near + step / max(step[: len(x)].sum(), 1e-300)
    return doubt * (near[: len(x)] + 1e-3 / len(x)) ** 0.5 * rng.exponential(size=len(x)) ** 0.5


def _links(search: Search) -> sparse.csr_array:
    """The typical scenario's pattern, weighted so that a long row or column ties loosely."""
    assert search.memory.typical is not None
    pattern = sparse.csr_array(search.memory.typical.matrix != 0).astype(float)
    rows, columns = (np.maximum(pattern.sum(axis=axis), 1) ** -0.5 for axis in (1, 0))
    return sparse.csr_array(pattern.multiply(rows[:, None]).multiply(columns))
