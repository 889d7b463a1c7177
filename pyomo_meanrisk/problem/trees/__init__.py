"""Problems with more than two stages.

- `tree`: the scenario tree, with a program at each node. `families` rearranges those programs.
- `paths`, `stage_nodes` and `assembly`: make a tree from scenarios that each have a model of their
  whole path.
- `plan`: values for the variables of all nodes. `risk` applies a nested measure to its costs.
- `extensive_form`: the whole tree as one program.
- `whole_cost`: turns the expected excess or the CVaR of the whole cost into an expectation.
- `recursion`: a tree with a measure at each node, which is what the decompositions take.
- `subtrees`: the root's subtrees as the scenarios of a two-stage problem.
- `scaling`: the tree in units that suit a solver.
"""
