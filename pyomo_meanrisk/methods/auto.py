"""The default method: the decomposition that suits the problem, and the extensive form beside it.

The decomposition is the L-shaped method wherever that is exact, which takes continuous recourse or
a binary first stage. Otherwise it is dual decomposition. A problem with one scenario has nothing
to decompose.

The decomposition starts at once. The extensive form joins after a delay that grows with the time it
is likely to need. From then on the two share the workers and the incumbent, and the better of their
bounds counts.
"""

import math
from dataclasses import replace
from functools import partial

from pyomo_meanrisk.scheduling.steps import Step
from pyomo_meanrisk.search.search import Search

from . import dual, extensive, lshaped

#: The extensive form waits for this share of the least time that it is likely to take. If it is the
#: best method, little is lost. If the decomposition is quick, the extensive form is never built.
_DECOMPOSITION_HEAD_START = 0.25
#: The time of the extensive form's LP is taken to grow with this power of the number of scenarios:
#: faster than its size does.
_LP_TIME_EXPONENT = 1.5
#: As a MILP, the extensive form is taken to need one *pass* (a solve of every scenario's MILP) per
#: scenario, but no more passes than this. Otherwise very many scenarios would keep it from ever
#: starting.
_MOST_PASSES = 300


def steps(search: Search) -> list[Step]:
    """Return the scheduler's steps for the decomposition and for the delayed extensive form."""
    pool = search.pool
    if len(pool.p) == 1:
        return extensive.steps(search)

    delay = partial(_extensive_form_delay, search, pool.clock.horizon)
    lshaped_is_exact = lshaped.why_not_exact(pool) is None
    decomposition_steps = lshaped.steps(search) if lshaped_is_exact else dual.steps(search)
    delayed_steps = [replace(step, start_delay=delay) for step in extensive.steps(search)]
    return [*decomposition_steps, *delayed_steps]


def explain(search: Search) -> None:
    """After a run, name the method that gave the bound, and add a note on which methods ran."""
    progress = search.progress

    def bound_of(name: str) -> float:
        return progress.bounds.get(name, -math.inf)

    planned = [step.name for step in steps(search)]
    ran = [name for name in planned if progress.effort[name].seconds]
    if not ran:  # The search was over before any method had a turn.
        ran = [planned[0]]
    search.method = max(ran, key=bound_of)

    if len(ran) == 1:
        note = f"auto chose {ran[0]}, and ran no other method."
    elif bound_of(search.method) > -math.inf:
        note = f"auto ran {' and '.join(ran)} side by side; {search.method} gave the better bound."
    else:
        note = f"auto ran {' and '.join(ran)} side by side."
    search.notes.insert(0, note)


def _extensive_form_delay(search: Search, time_limit: float) -> float:
    """Return the age of the search, in seconds, at which the extensive form may start.

    An LP's time grows faster than its number of scenarios S, and a MILP's faster still. The delay
    is a share of the greater of two estimates::

        as an LP:    seconds of the expected-value problem's LP · S ^ _LP_TIME_EXPONENT
        as a MILP:   seconds of one pass · min(S, _MOST_PASSES),  but at most `time_limit`

    The scheduler asks again and again, so timings count as they become known.
    """
    cache = search.cache
    scenario_count = len(search.pool.p)
    lp_seconds = cache.lp_seconds * scenario_count**_LP_TIME_EXPONENT
    pass_count = min(scenario_count, _MOST_PASSES)
    milp_seconds = min(cache.pass_seconds * pass_count, time_limit)
    return _DECOMPOSITION_HEAD_START * max(lp_seconds, milp_seconds)
