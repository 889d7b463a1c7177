"""Resume a search from its checkpoint, and save it now and then. This runs on the leading rank.

The state is copied on the main thread, at a check of the clock, where it is consistent. A thread of
its own then writes the file, so a slow disk does not hold up the search.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace

from pyomo_meanrisk._common import InputError, logger
from pyomo_meanrisk._reading import PathLike
from pyomo_meanrisk.measures import Formula
from pyomo_meanrisk.results.files import check_writable
from pyomo_meanrisk.search.saved_state import Arrays
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.subproblems.precautions import Precautions

from . import contents, file, identity
from .file import Checkpoint

#: A save is due when this share of the run is unsaved. With the time that a save takes, that keeps
#: what a crash can lose below a tenth.
_UNSAVED_SHARE = 0.08
#: No save is begun while saving has taken more than this share of the run. It leaves room for one
#: more save within 3%.
_MOST_SHARE_OF_TIME = 0.025
#: The errors that arrays of the wrong shape or kind raise.
_MALFORMED = (AttributeError, IndexError, KeyError, TypeError, ValueError)


class Keeper:
    """The checkpoint of one solve. Creating it reads the file, if there is one."""

    def __init__(self, path: PathLike) -> None:
        self._path = path
        self._saved = file.read(path)
        check_writable(path)
        #: What identifies the problem. It is None until `resume` has accepted the file, and until
        #: then nothing is saved.
        self._problem: Arrays | None = None
        #: The real seconds of the runs before this one.
        self._earlier_seconds = 0.0
        #: When the last save was begun, and the seconds of all saves, in real time.
        self._saved_at = 0.0
        self._seconds_spent = 0.0
        self._writer: threading.Thread | None = None
        self._has_warned = False

    def precautions(self, formula: Formula) -> Precautions:
        """Return how to load the scenarios: as they were when the file's bounds were proven.

        The objective's unit carries over only if `formula` is the measure that it was chosen for.
        """
        if self._saved is None:
            return Precautions()
        try:
            saved = self._saved.header["precautions"]
            has_same_measure = self._saved.header["measure"] == identity.digest(formula)
            return Precautions(
                huge=float(saved["huge"]),
                cost_unit=float(saved["cost_unit"]),
                objective_factor=float(saved["objective_factor"]) if has_same_measure else 1.0,
                takes_shortcuts=bool(saved["takes_shortcuts"]),
            )
        except _MALFORMED as error:
            raise self._damaged(error) from None

    def resume(self, search: Search) -> None:
        """Put the file's content into a search that has not begun. Later calls do nothing."""
        if self._problem is not None:
            return
        problem = identity.describe_problem(search.pool)
        saved = self._saved
        if saved is None:
            self._problem = problem
            return

        try:
            difference = identity.difference(saved.parts["problem"], problem)
            has_same_objective = saved.header["objective"] == identity.describe_objective(search)
            if difference is None:
                contents.restore(search, saved.parts, has_same_objective)
                self._earlier_seconds = float(saved.header["seconds"])
        except _MALFORMED as error:
            raise self._damaged(error) from None
        if difference is not None:
            raise file.refusal(self._path, f"is the checkpoint of another problem: {difference}")

        self._saved = None
        if has_same_objective:
            search.notes.append(f"Resumed after {self._earlier_seconds:.1f} s of earlier work.")
        else:
            search.notes.append("Began with the decisions and cuts of another objective's run.")
        try:
            contents.offer_best_decision(search)
        finally:
            self._problem = problem

    @contextmanager
    def saving(self, search: Search) -> Iterator[None]:
        """Save a search now and then while it runs, and once more if it ends without an error."""
        try:
            with search.pool.clock.observed_by(lambda: self._save_if_due(search)):
                yield
        finally:
            self._wait_for_writer()
        if self._can_save(search):
            self._write(self._checkpoint_of(search))

    def _can_save(self, search: Search) -> bool:
        """Return whether the file may be replaced.

        It may not before `resume` has accepted it, nor while a restart has yet to evaluate the
        incumbent anew.
        """
        lacks_incumbent = search.is_restarting and search.progress.best is None
        return self._problem is not None and not lacks_incumbent

    def _save_if_due(self, search: Search) -> None:
        clock = search.pool.clock
        now = clock.elapsed
        is_writing = self._writer is not None and self._writer.is_alive()
        if is_writing or not self._can_save(search):
            return
        is_due = now - self._saved_at >= _UNSAVED_SHARE * now
        if not is_due or self._seconds_spent > _MOST_SHARE_OF_TIME * now:
            return
        self._saved_at = now
        checkpoint = self._checkpoint_of(search)

        def write() -> None:
            self._write(checkpoint)
            # This thread takes the time of one worker, while the others go on.
            self._seconds_spent += clock.thread_seconds() / search.pool.capacity

        self._seconds_spent += clock.elapsed - now
        self._writer = threading.Thread(target=write, name="checkpoint")
        self._writer.start()

    def _wait_for_writer(self) -> None:
        if self._writer is not None:
            self._writer.join()

    def _checkpoint_of(self, search: Search) -> Checkpoint:
        assert self._problem is not None
        pool = search.pool
        # Other ranks might guess another unit, in which the review would misjudge these bounds.
        precautions = replace(pool.precautions, cost_unit=pool.units.cost)
        header = {
            "objective": identity.describe_objective(search),
            "measure": identity.digest(search.objective.stated.formula),
            "precautions": asdict(precautions),
            "seconds": self._earlier_seconds + pool.clock.elapsed,
        }
        return Checkpoint(header, {"problem": self._problem, **contents.capture(search)})

    def _write(self, checkpoint: Checkpoint) -> None:
        """Write the file. Warn if that fails, but not again until it has succeeded."""
        try:
            file.write(self._path, checkpoint)
        except InputError as error:
            if not self._has_warned:
                logger.warning("The checkpoint was not saved, and the run goes on. %s", error)
            self._has_warned = True
        else:
            self._has_warned = False

    def _damaged(self, error: Exception) -> InputError:
        return file.refusal(self._path, f"is damaged ({type(error).__name__}: {error})")
