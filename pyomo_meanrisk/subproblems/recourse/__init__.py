"""The subproblems of the L-shaped method (Van Slyke and Wets 1969): second-stage LPs and cuts.

At a fixed first stage x̂, the LP relaxation of scenario k is

    f_k(x̂) = c_k·x̂ + d_k + min q_k·y
             subject to  row_lower_k − T_k x̂ ≤ W_k y ≤ row_upper_k − T_k x̂,
                         lower_k ≤ y ≤ upper_k.

If the LP has an optimum, its row duals π give the *optimality cut*

    f_k(x) ≥ f_k(x̂) + (c_k − T_kᵀ π)·(x − x̂)    for all x.

If it is infeasible, the scenario gives a *feasibility cut*  a·x + b ≤ 0, which x̂ violates.

The code works on one *family* at a time: scenarios whose programs have the same shape, and differ
only in their numbers. Scenarios are numbered from 0 within their family. A family has *fixed
recourse* if W and q are the same in all of its scenarios.

A *pass* bounds the cost of every scenario at one x̂, with as few LPs as it can. It consists of
rounds of growing size, so that the caller can stop as soon as the bounds rule x̂ out. Each round
is one `SolveRecourseLps` task. A pass goes through the files of this package as follows.

1. The first round solves no LP. Under fixed recourse, `dual_pool` holds dual solutions of earlier
   passes, and `dual_sharing` computes the cut that the best of them gives each scenario.
2. In each later round, `planning` chooses the scenarios to solve. It joins tiny ones into
   *blocks*, which are solved as one LP, and deals the blocks out in *batches*, each for one thread.
3. `family_solver` solves a batch. `second_stage` computes the LPs' numbers, and `thread_lps` loads
   them into the thread's HiGHS instance, a large one without its `singleton_rows`. Where it pays,
   `bunching` applies one optimal basis to many scenarios, which then need no LP.
4. If x̂ violates one of the `first_stage_rows`, that row is the feasibility cut. For an infeasible
   LP, `feasibility_cuts` finds one.
5. The round's new dual solutions bound the other scenarios, and enter the dual pool. All that the
   round has found goes back to the caller in the types of `lp_results`.

This is a hot path. A small LP takes less time than the Python code around it, and Python runs on
one thread at a time. So functions take many scenarios at once, as arrays with one row per scenario.
"""
