"""Choose which second-stage LPs to solve next, and divide them among the threads.

A *pass* solves the scenario LPs at one first stage. It consists of rounds, and may stop after any
of them. So the scenarios that matter most to the objective, and whose cuts are oldest, come first.

Each *family* (scenarios that differ only in their numbers) has a `Planner`. It cuts the family into
fixed *blocks* of consecutive scenarios. A block is solved as one LP, and keeps its basis from pass
to pass. A *batch* is the work that one thread takes at a time: some blocks, or some scenarios for
*bunching*, which tries one optimal basis on many. The planner tries bunching first, and pauses it
for ever longer while it does not pay.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk._switches import is_on

from .bunching import MAX_BUNCHING_ROWS, MIN_BUNCH_SIZE
from .family_solver import Block, FamilySolver, PassState
from .lp_results import LpResults

#: Tiny scenarios are solved in blocks of about this many nonzeros, rows and columns, because a call
#: of the solver costs more than they do.
_BLOCK_LP_SIZE = 4000
#: A family has at least this many blocks if it can, so that a round can be a small part of it.
_MIN_BLOCKS = 50
#: The most blocks in one batch. Longer batches save Python time, but balance the threads less well.
_MAX_BLOCKS_PER_BATCH = 32
#: A batch takes at most one thread's part of the remaining blocks, divided by this number. Batches
#: thus get shorter toward the end of a round, and the threads finish together.
_BATCHES_PER_THREAD = 2
#: Blocks keep their fixed scenarios while at least this share of those is unsolved. Below it,
#: solving the others again would cost more than a stored basis saves.
_MIN_UNSOLVED_SHARE = 0.5
#: The age given to a block with infeasible recourse, so that the next pass tries it first.
_AGE_IF_INFEASIBLE = 1e9
#: The least work that is worth a thread of its own, in seconds.
_MIN_BATCH_SECONDS = 1e-3

#: In a family with fewer scenarios, bunching has too few LPs to save.
_MIN_BUNCHING_SCENARIOS = 25 * MIN_BUNCH_SIZE
#: The most scenarios that one basis is tried on, which limits the size of the dense arrays.
_MAX_SCENARIOS_PER_BASIS = 2**15
#: A round of bunching has paid if it solved more than this share of its scenarios.
_BUNCHING_SUCCESS_SHARE = 0.5
#: The interval between tries of bunching grows by this factor with each that does not pay, so that
#: little time goes into it on a family that it does not suit.
_BUNCHING_BACKOFF = 4


class Batch(NamedTuple):
    """Work for one thread."""

    #: Among the batches of all families, those with the highest priority run.
    priority: float
    #: How many scenarios it counts for in the round's quota.
    size: int
    #: Does the work. Its results number the scenarios through all families.
    run: Callable[[], LpResults]


class Planner:
    """Makes the batches of each round for one family."""

    def __init__(self, solver: FamilySolver, start: int, threads: int) -> None:
        """Set up the blocks. `start` is the number of the family's first scenario among all."""
        self._solver = solver
        self._start = start
        self._threads = threads
        stage = solver.stage
        height, width = stage.shape
        count = len(stage.family)
        self._scenario_count = count

        lp_size = stage.matrix.nnz + height + width + 1
        #: The number of scenarios in a block.
        self._block_size = max(min(_BLOCK_LP_SIZE // lp_size, count // _MIN_BLOCKS), 1)
        if solver.singletons is not None:
            self._block_size = 1
        self._block_starts = np.arange(0, count, self._block_size)
        #: By block, the rounds since it was last solved.
        self._ages = np.ones(len(self._block_starts))
        #: How many scenarios the batches of this round have solved. Threads append to it.
        self._solved_counts: list[int] = []

        self._may_bunch = (
            solver.dual_pool is not None
            and solver.singletons is None
            and height <= MAX_BUNCHING_ROWS
            and count >= _MIN_BUNCHING_SCENARIOS
            and is_on("bunching")
        )
        #: The rounds from one try of bunching to the next. It is 1 while bunching pays.
        self._bunching_interval = 1
        #: The rounds that are still to go without bunching.
        self._bunching_pause = 0
        #: How many scenarios this round has given to bunching.
        self._bunched_count = 0

    def dual_pool_batches(self, state: PassState) -> list[Batch]:
        """Return batches that solve no LP, but bound all scenarios by stored dual solutions."""
        dual_pool = self._solver.dual_pool
        if dual_pool is None or dual_pool.lookup_seconds == 0:
            return []

        def look_up(span: range) -> LpResults:
            cuts = dual_pool.best_cuts(state.x, state.known_bounds, span)
            return LpResults(optimality_cuts=[cuts]).renumbered(self._start)

        batch_count = min(1 + int(dual_pool.lookup_seconds / _MIN_BATCH_SECONDS), self._threads)
        batch_size = math.ceil(self._scenario_count / batch_count)
        batches = []
        for start in range(0, self._scenario_count, batch_size):
            span = range(start, min(start + batch_size, self._scenario_count))
            batches.append(Batch(priority=0, size=len(span), run=partial(look_up, span)))
        return batches

    def lp_batches(self, state: PassState, portion: float) -> list[Batch]:
        """Return batches that solve the most urgent scenarios, about this `portion` of all."""
        unsolved = np.flatnonzero(state.importance)
        if len(unsolved) == 0:
            return []

        infeasible = self._solver.check_first_stage_rows(state.x)
        if infeasible is not None:
            report = partial(infeasible.renumbered, self._start)
            return [Batch(priority=np.inf, size=self._scenario_count, run=report)]

        if self._may_bunch:
            if self._bunching_pause == 0:
                return self._bunching_batches(state, unsolved)
            self._bunching_pause -= 1
        return self._block_batches(state, unsolved, portion)

    def finish_round(self, state: PassState) -> LpResults:
        """Judge the round's bunching, and return the cuts that its duals give other scenarios."""
        bunched_count = self._bunched_count
        solved_count = sum(self._solved_counts)
        self._bunched_count = 0
        self._solved_counts = []
        if bunched_count > 0:
            self._schedule_bunching(bunched_count, solved_count)

        dual_pool = self._solver.dual_pool
        if dual_pool is None:
            return LpResults()
        # After bunching has paid, most scenarios are solved, and have no use for further cuts.
        bunching_paid = bunched_count > 0 and self._bunching_interval == 1
        cuts = dual_pool.finish_round(
            state.x, state.known_bounds, solved_count, share_new_duals=not bunching_paid
        )
        return LpResults(optimality_cuts=cuts).renumbered(self._start)

    def _bunching_batches(self, state: PassState, unsolved: Integers) -> list[Batch]:
        """Return batches that apply bunching to all `unsolved` scenarios, outside the quota."""
        self._bunched_count = len(unsolved)
        batch_count = math.ceil(len(unsolved) / _MAX_SCENARIOS_PER_BASIS)
        batches = []
        for scenarios in np.array_split(unsolved, batch_count):
            solve = partial(self._solver.bunch, state, scenarios)
            batches.append(Batch(priority=np.inf, size=0, run=partial(self._run, solve)))
        return batches

    def _schedule_bunching(self, bunched_count: int, solved_count: int) -> None:
        """Set the pause before the next try, after bunching solved some of its scenarios."""
        if solved_count > _BUNCHING_SUCCESS_SHARE * bunched_count:
            self._bunching_interval = 1
        else:
            self._bunching_interval *= _BUNCHING_BACKOFF
        self._bunching_pause = self._bunching_interval - 1
        if solved_count < bunched_count:
            # What bunching has left, it would not solve in the next round either.
            self._bunching_pause = max(self._bunching_pause, 1)

    def _block_batches(self, state: PassState, unsolved: Integers, portion: float) -> list[Batch]:
        """Return batches for this `portion` of the blocks, in the order of their priority."""
        self._ages += 1
        priorities: Floats = np.add.reduceat(state.importance, self._block_starts) * self._ages
        open_count = np.count_nonzero(priorities)
        ranking = np.argsort(-priorities, kind="stable")[:open_count]

        least_count = max(int(portion * len(priorities)), 1)
        blocks_per_thread = math.ceil(least_count / self._threads)
        blocks = self._choose_blocks(unsolved, ranking, blocks_per_thread * self._threads)

        batches = []
        position = 0
        while position < len(blocks):
            length = (len(blocks) - position) // (_BATCHES_PER_THREAD * self._threads)
            length = min(max(length, 1), _MAX_BLOCKS_PER_BATCH)
            solve = partial(self._solver.solve, state, blocks[position : position + length])
            batch = Batch(
                priority=priorities[ranking[position]],
                size=length * self._block_size,
                run=partial(self._run, solve),
            )
            batches.append(batch)
            position += length
        return batches

    def _choose_blocks(self, unsolved: Integers, ranking: Integers, count: int) -> list[Block]:
        """Return up to `count` blocks. `ranking` lists the fixed blocks with `unsolved` members."""
        size = self._block_size
        in_full_blocks = size * (len(ranking) - 1)  # The family's last block may be short.
        if len(unsolved) < _MIN_UNSOLVED_SHARE * in_full_blocks:
            # Bunching has left a few scenarios in every block, so we pack those into new blocks.
            packed = np.split(unsolved, range(size, len(unsolved), size))
            return [Block(scenarios) for scenarios in packed[:count]]
        return [Block(self._scenarios_of(block), key=block) for block in ranking[:count].tolist()]

    def _scenarios_of(self, block: int) -> Integers:
        """Return the scenarios of one of the fixed blocks."""
        start = self._block_starts[block]
        return np.arange(start, min(start + self._block_size, self._scenario_count))

    def _run(self, solve: Callable[[], LpResults]) -> LpResults:
        """Call `solve`, update the ages of the blocks, and return the results renumbered."""
        results = solve()
        for scenarios in results.solved:
            self._ages[scenarios // self._block_size] = 0
            self._solved_counts.append(len(scenarios))
        for cut in results.feasibility_cuts:
            self._ages[cut.scenarios // self._block_size] = _AGE_IF_INFEASIBLE
        return results.renumbered(self._start)
