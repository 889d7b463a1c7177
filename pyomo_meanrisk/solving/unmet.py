"""Which limit no decision meets, and how near one can come."""

from collections.abc import Callable, Sequence

from ..measures import Formula, Limit, limit_of, limited, side_of
from ..methods import Search, conclude, run_method
from ..results import number

#: The explanation may take this many times as long as the proof, and at least that many seconds.
_TIMES, _SECONDS = 10, 60.0
#: What a probability of 1 counts as, in the pool's unit of cost, so that none is lost in noise.
_CERTAINTY = 1000.0


def explain_limits(
    failed: Search, limits: Sequence[Limit], begin: Callable[[Formula, Sequence[Limit]], Search]
) -> str:
    """Minimize what each limit holds: first alone, and then under the limits before it."""
    clock, units = failed.pool.clock, failed.pool.units
    alone = [(limit, limits[:0]) for limit in limits]
    together = [(limit, limits[:k]) for k, limit in enumerate(limits) if k]
    with clock.at_most(max(_TIMES * clock.elapsed, _SECONDS)):
        for limit, others in alone + together:
            formula, side = limited(limit), side_of(limit, units.sign)
            factor = _CERTAINTY * units.cost if formula.is_chance else 1.0
            search = begin(Formula(0.0).plus(formula, factor), others)
            status = conclude(search, lambda search: run_method(search, "auto"))
            if status == "infeasible":
                if others:
                    break
                return search.notes[-1]
            progress, optimal = search.progress, status == "optimal"
            low, high = (units.cost * end / factor for end in (progress.bound, progress.incumbent))
            room = units.slack / factor / 2
            if (high if optimal else low) > side * limit_of(limit) + room or len(limits) == 1:
                value = number(side * high + 0.0)
                value = value if optimal else f"between {number(side * low + 0.0)} and {value}"
                company = "".join(f" together with '{other}'" for other in others)
                return (
                    f"No decision meets the limit '{limit}'{company}: the "
                    f"{'least' if side > 0 else 'most'} that it can be is {value}."
                )
    return f"No decision meets the limits {' and '.join(repr(str(limit)) for limit in limits)}."
