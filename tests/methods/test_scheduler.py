"""The scheduler, on steps that only pretend to work, and a clock that they move."""

import time
from collections import Counter
from types import SimpleNamespace

import pytest

import pyomo_meanrisk as mr
from pyomo_meanrisk.measures import formula_of
from pyomo_meanrisk.methods.scheduler import schedule
from pyomo_meanrisk.methods.shares import Account, Shares
from pyomo_meanrisk.methods.steps import Background, Step
from pyomo_meanrisk.solving import Options, running
from pyomo_meanrisk.subproblems import clock


@pytest.fixture
def search(farmer, monkeypatch):
    with running(farmer(), Options(workers=1)) as run:
        search, now = run.begin(formula_of(mr.Expectation())), [time.monotonic()]
        monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: now[0]))
        search.progress.hear_of(1000.0)
        search.turns = Counter()

        def work(name, bounds):
            for bound in bounds:
                now[0] += 0.1
                search.turns[name] += 1
                search.progress.prove(bound, name)
                yield None

        search.add = lambda name, bounds, **more: search.steps.append(
            Step(name, work(name, bounds), **more)
        )
        yield search


def test_time_follows_gain_and_no_step_starves(search):
    search.add("gaining", (1000 - 900 * 0.99**k for k in range(400)), proves=True)
    search.add("barren", [0.0] * 10**4)
    schedule(search)
    assert search.turns["gaining"] == 400
    assert 5 <= search.turns["barren"] <= 80


def test_a_step_waits_for_its_time_unless_nothing_else_proves(search):
    search.add("first", [1.0] * 10, proves=True)
    search.add("late", [2.0], proves=True, not_before=lambda: 1e6)
    search.add("never", [3.0], not_before=lambda: 1e6)
    schedule(search)
    assert list(search.turns.items()) == [("first", 10), ("late", 1)]


def test_a_step_that_would_not_fit_in_memory_is_not_started(search):
    search.add("small", [1.0] * 3, proves=True)
    search.add("huge", [2.0], proves=True, memory=1e18)
    schedule(search)
    assert (list(search.turns), search.notes) == (
        ["small"],
        ["huge would not fit in memory, and was not started."],
    )


def test_a_leading_solver_call_leaves_time_for_the_other_method_on_one_worker(search):
    class Call(Background):
        done = end = raise_error = staticmethod(lambda: False)

    leader, other = (Account(Step(name, iter(()), proves=True), started=True) for name in "ab")
    leader.waits_for = Call()
    search.progress.prove(990.0, "a")
    search.progress.prove(500.0, "b")
    Shares(search.progress, 1).divide([leader, other], 10.0)
    assert leader.share > other.share > leader.share / 3
