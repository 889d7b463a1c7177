"""The methods for a tree of more than two stages, other than those that go through its subtrees.

- `loading`: builds the scenarios on all ranks, and assembles their tree.
- `search`: the scaled tree, its objective, and the best plan and bound so far.
- `nested`: nested Benders decomposition, for continuous later stages.
- `extensive`: the extensive form, which takes every case. `form_numerics` scales it.
- `auto`: runs the one, the other, or both.
"""
