"""A stochastic program, and the sources that its scenarios are read from.

`problem.Problem` is the public class, and a `source.Source` stands behind each one. The sources for
Pyomo models are in `pyomo/` and the one for SMPS files is in `smps/`. All of them deliver sparse
matrices, as `matrix/` defines them. `numerics/` scales and tightens those matrices for the solvers,
and `mean/` averages them for the expected-value problem. `trees/` has more than two stages.
"""
