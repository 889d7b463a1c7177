"""A semideviation in a hand-assembled mpi-sppy wheel.

mpiexec -n 3 python -m mpi4py examples/own_wheel.py
"""

from mpisppy.spin_the_wheel import WheelSpinner
from mpisppy.tests.examples import farmer

import pyomo_meanrisk as mr
from pyomo_meanrisk.cylinders import Cylinders

problem = mr.Problem.from_scenario_creator(
    farmer.scenario_creator, farmer.scenario_names_creator(12)
)
cylinders = Cylinders(problem, mr.Semideviation(weight=0.5), gap=1e-3)

hub = cylinders.ph_hub(max_iterations=200)
wheel = WheelSpinner(hub, [cylinders.lagrangian_spoke(), cylinders.xhat_spoke()])
wheel.spin()

wheel.write_first_stage_solution("acreage.csv")
wheel.write_tree_solution("solution")
if wheel.global_rank == 0:
    print(f"The optimum is between {wheel.BestOuterBound:.1f} and {wheel.BestInnerBound:.1f}.")
