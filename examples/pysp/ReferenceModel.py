"""A PySP deck: buy now at 1, or later at 4."""

import pyomo.environ as pyo

model = pyo.AbstractModel()
model.demand = pyo.Param()
model.now = pyo.Var(bounds=(0, None))
model.later = pyo.Var(bounds=(0, None))
model.meet = pyo.Constraint(rule=lambda m: m.now + m.later >= m.demand)
model.FirstCost = pyo.Expression(rule=lambda m: 1.0 * m.now)
model.SecondCost = pyo.Expression(rule=lambda m: 4 * m.later)
model.cost = pyo.Objective(rule=lambda m: m.FirstCost + m.SecondCost)
