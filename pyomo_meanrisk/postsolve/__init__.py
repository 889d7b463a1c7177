"""What follows a search: its status, checks and explanations, duals and recourse values.

- `termination` finishes the incumbent's evaluation and names the status.
- `review` judges whether the answer holds, with the help of `rescaling` and `confirmation`.
- `conflicts` and `infeasible_limits` explain why a problem is infeasible.
- `scenario_values` gives a result the values after its first stage, and `post_solve` its duals,
  through `multipliers` and `duals`.
- `tree_review` checks and explains the answer for a tree.
"""
