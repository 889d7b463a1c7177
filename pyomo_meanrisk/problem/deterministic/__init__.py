"""Turn a deterministic Pyomo model and scenario data into a stochastic program.

`scenario_data` reads the data, and `first_stage_rule` finds the first stage in each model.
From there are two ways, between which `forms` chooses:

- A function or an ``AbstractModel`` gives one model per scenario (`built_source`). Those are built
  on all cores where that pays (`parallel_build`).
- A ``ConcreteModel`` is compiled once, with its Params as unknowns (`param_source`, `symbolic`,
  `calculation`). The scenarios are the rows of a table of their values (`param_table`).

`solution_loading` goes the other way, and puts a result's values on a model.
"""
