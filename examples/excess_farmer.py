"""mpi-sppy's farmer with an expected excess, for mpi-sppy's own driver.

    python -m mpisppy.generic_cylinders --module-name examples/excess_farmer --num-scens 6 \\
        --EF --EF-solver-name appsi_highs
"""

from mpisppy.tests.examples import farmer

import pyomo_meanrisk as mr

scenario_creator = mr.expected_excess_creator(farmer.scenario_creator, weight=2, target=-100_000)

scenario_names_creator = farmer.scenario_names_creator
inparser_adder = farmer.inparser_adder
kw_creator = farmer.kw_creator
scenario_denouement = farmer.scenario_denouement
