"""The solution methods: everything that the option ``method=`` can name.

- `extensive` hands the extensive form to the solver.
- `dual` is dual decomposition, with branch and bound on the first stage.
- `lshaped` is the L-shaped method, that is, Benders decomposition.
- `hedging` is progressive hedging, on mpi-sppy's hub and spokes.
- `auto` runs the decomposition that suits the problem, and the extensive form beside it.
- `multistage` has the methods for a tree of more than two stages, among them `nested`.

Every two-stage method but `hedging` has a function ``steps(search)``. A step is a generator that
yields after each piece of work, so that one scheduler can interleave methods and heuristics.
`dispatch` starts that scheduler. All methods report to the search's `Progress`, which keeps the
incumbent and the bound.
"""
