"""A model that no solver finishes: every scenario holds a market split problem."""

import numpy as np
import pyomo.environ as pyo
from facility import scenario_names_creator  # noqa: F401
from mpisppy.utils.sputils import attach_root_node, extract_num


def scenario_creator(name):
    """With x = 0 the recourse is trivial and costs 1000; with x = 1 it is the split's error."""
    a = np.random.default_rng(extract_num(name)).integers(0, 100, (7, 60))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(within=pyo.Binary)
    m.y = pyo.Var(range(60), within=pyo.Binary)
    m.error = pyo.Var(range(7), [-1, 1], within=pyo.NonNegativeReals)
    m.used = pyo.Constraint(range(60), rule=lambda m, k: m.y[k] <= m.x)
    m.split = pyo.Constraint(
        range(7),
        rule=lambda m, i: (
            sum(int(a[i, k]) * m.y[k] for k in m.y) + m.error[i, 1] - m.error[i, -1]
            == int(a[i].sum() // 2) * m.x
        ),
    )
    m.cost = pyo.Objective(expr=1000 - 999 * m.x + sum(m.error.values()))
    attach_root_node(m, 0, [m.x])
    return m
