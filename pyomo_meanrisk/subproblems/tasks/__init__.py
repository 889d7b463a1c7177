"""The tasks: the kinds of work on scenarios that the solution methods can ask for.

The *pool* holds the scenarios, spread over the MPI ranks if there are several. It sends a task to
every rank. `Task.for_rank` cuts the task's data down to one rank's scenarios, `Task.run` does that
rank's part, and `Task.join` combines the parts. Identical scenarios count once, and all problems
minimize. f_j(x) is the total cost of scenario j at the first stage x, with optimal recourse.

With the first stage fixed:

- `recourse_lps`: the second-stage LPs, and their cuts.
- `feasibility`: feasibility cuts only.
- `mir_separation`: feasibility cuts that are strengthened by mixed-integer rounding.
- `evaluate`: f_j(x), with integer recourse.
- `confirm`: f_j(x) once more, without shortcuts, as a check.

With a copy of the first stage in each scenario:

- `lagrangian`: the subproblems of dual decomposition.
- `proximal`: the subproblems of progressive hedging.
- `scenario_lps`: each scenario's LP relaxation.
- `single_scenarios`: the wait-and-see problems, and the search for a scenario at fault.

Without a solver:

- `gather`: the scenarios' programs, or their average, in the pool's scaled units.
- `mean_scenario`: the mean scenario, in the user's units and names.
- `cost_floors`: the optimality cuts that take no LP.
"""
