"""Small random trees in every form that a user can give, and their optima without our code."""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_meanrisk as mr

#: Each node has two variables, which run from 0 to these bounds.
UPPER = (2, 1)
MEASURES = {
    "mean": mr.Expectation(),
    "semi": mr.Semideviation(0.9),
    "central": mr.CentralDeviation(0.4),
    "cvar": mr.CVaR(0.6, 0.7, mean_weight=0.4),
    "worst": mr.WorstCase(0.5, mean_weight=0.5),
}
BLOCKS = {
    "mean": lambda **given: mr.SemideviationBlock(weight=0, **given),
    "semi": lambda **given: mr.SemideviationBlock(weight=0.9, **given),
    "central": lambda **given: mr.CentralDeviationBlock(weight=0.4, **given),
    "cvar": lambda **given: mr.CVaRBlock(weight=0.6, level=0.7, mean_weight=0.4, **given),
    "worst": lambda **given: mr.WorstCaseBlock(weight=0.5, mean_weight=0.5, **given),
}


def risk_of(measure, costs, p, sign=1):
    """The measure of some costs, straight from its definition."""
    costs, p = np.array(costs), np.array(p)
    mean = p @ costs
    match measure:
        case mr.Expectation():
            return mean
        case mr.Semideviation():
            risk = p @ np.maximum(costs - mean, 0)
        case mr.CentralDeviation():
            risk = p @ np.abs(costs - mean)
        case mr.CVaR():
            risk = min(t + p @ np.maximum(costs - t, 0) / (1 - measure.level) for t in costs)
        case mr.WorstCase():
            risk = costs.max()
        case mr.ExpectedExcess():
            risk = p @ np.maximum(costs - sign * measure.target, 0)
        case mr.ExcessProbability():
            risk = p @ (costs > sign * measure.target + 1e-6)
        case mr.ValueAtRisk():
            risk = min(t for t in costs if p @ (costs <= t) >= measure.level - 1e-9)
    return getattr(measure, "mean_weight", 1) * mean + measure.weight * risk


def risk_in_pyomo(m, measure, costs, p, sign=1):
    """The same as a linear model, for the convex measures."""

    def excess_over(threshold):
        excesses = [m.helpers.add() for _ in costs]
        for excess, cost in zip(excesses, costs, strict=True):
            excess.setlb(0)
            m.rows.add(excess >= cost - threshold)
        return excesses

    mean = sum(np.multiply(p, costs))
    match measure:
        case mr.Expectation():
            return mean
        case mr.Semideviation():
            risk = sum(np.multiply(p, excess_over(mean)))
        case mr.CentralDeviation():
            risk = 2 * sum(np.multiply(p, excess_over(mean)))
        case mr.CVaR():
            t = m.helpers.add()
            risk = t + sum(np.multiply(p, excess_over(t))) / (1 - measure.level)
        case mr.WorstCase():
            t = m.helpers.add()
            risk = t + sum(excess_over(t))
        case mr.ExpectedExcess():
            risk = sum(np.multiply(p, excess_over(sign * measure.target)))
    return getattr(measure, "mean_weight", 1) * mean + measure.weight * risk


@dataclass(eq=False)
class Node:
    parent: "Node | None"
    key: tuple
    probability: float
    cost: np.ndarray
    #: The rows  matrix · (the variables of the whole path) ≥ need.
    matrix: np.ndarray
    need: np.ndarray
    children: list = field(default_factory=list)

    @property
    def path(self):
        return [*self.parent.path, self] if self.parent else [self]

    @property
    def name(self):
        return "_".join(["ROOT", *map(str, self.key)])

    def allows(self, values):
        return bool((self.matrix @ np.ravel(values) >= self.need - 1e-5).all())


class RandomTree:
    """Rows reach back to the root, and some decisions leave a later node infeasible.

    `integers` is "none", "root" or "all". A `ragged` tree has leaves at different depths. In an
    `independent` one, all nodes of a stage have the same children.
    """

    def __init__(self, seed, integers="none", sign=1, stages=3, ragged=False, independent=False):
        self.integers, self.sign, self.stages = integers, sign, stages
        self.root = self._node(np.random.default_rng(seed), None, (), 1.0)
        self.nodes = [self.root]
        for position, node in enumerate(self.nodes):
            depth = len(node.key)
            rng = np.random.default_rng([seed, depth if independent else position, 1])
            ends_early = ragged and depth > 0 and any(node.key) and rng.random() < 0.4
            if depth < stages - 1 and not ends_early:
                count = rng.integers(2 if depth == 0 else 1, 4 if stages == 3 else 3)
                shares = rng.integers(1, 5, count)
                for k, share in enumerate(shares / shares.sum()):
                    node.children.append(self._node(rng, node, (*node.key, k), float(share)))
                self.nodes += node.children
        self.leaves = sorted((n for n in self.nodes if not n.children), key=lambda n: n.key)
        self.p = [math.prod(node.probability for node in leaf.path) for leaf in self.leaves]
        self.names = [str(leaf.key) for leaf in self.leaves]

    @staticmethod
    def _node(rng, parent, key, probability):
        matrix = rng.choice([-2.0, -1, 1, 1, 2, 3], (2, 2 * len(key) + 2))
        # The plan of all ones is feasible.
        need = matrix.sum(axis=1) - rng.integers(0, 6, 2) / 2
        return Node(parent, key, probability, rng.integers(-4, 10, 2) + 0.25, matrix, need)

    def is_integer(self, node):
        return self.integers == "all" or (self.integers == "root" and node is self.root)

    # The forms in which a user states the tree.

    def _variable(self, node):
        domain = pyo.Integers if self.is_integer(node) else pyo.Reals
        return pyo.Var([0, 1], within=domain, bounds=lambda _, k: (0, UPPER[k]))

    def _state(self, node, variables, rows):
        """Add a node's rows, and return its cost or profit."""
        on_path = [variables(each)[k] for each in node.path for k in (0, 1)]
        for row, need in zip(node.matrix.tolist(), node.need.tolist(), strict=True):
            rows.add(sum(a * x for a, x in zip(row, on_path, strict=True)) >= need)
        return self.sign * sum(c * x for c, x in zip(node.cost.tolist(), on_path[-2:], strict=True))

    def scenario_model(self, leaf):
        m = pyo.ConcreteModel()
        m.rows = pyo.ConstraintList()
        for t, node in enumerate(leaf.path):
            m.add_component(f"x{t}", self._variable(node))
        costs = [self._state(n, lambda e: m.component(f"x{len(e.key)}"), m.rows) for n in leaf.path]
        m.total = pyo.Objective(expr=sum(costs), sense=self.sign)
        return m

    def creator(self, name):
        from mpisppy.scenario_tree import ScenarioNode

        index = self.names.index(name)
        m = self.scenario_model(self.leaves[index])
        m._mpisppy_probability = self.p[index]
        m._mpisppy_node_list = [
            ScenarioNode(
                node.name, node.probability, t + 1, None, [m.component(f"x{t}")], m,
                parent_name=node.parent and node.parent.name,
            )
            for t, node in enumerate(self.leaves[index].path[:-1])
        ]  # fmt: skip
        return m

    def from_creator(self):
        return mr.Problem.from_scenario_creator(self.creator, self.names)

    def from_deterministic(self):
        later = [[f"x{t}"] for t in range(1, self.stages - 1)]
        scenarios = {leaf.key: index for index, leaf in enumerate(self.leaves)}
        return mr.Problem.from_deterministic(
            lambda index: self.scenario_model(self.leaves[index]),
            scenarios, ["x0"], self.p, later_stages=later,
        )  # fmt: skip

    def one_model(self):
        """Return a model of all nodes without an objective, and each node's cost or profit."""
        m = pyo.ConcreteModel()
        m.rows = pyo.ConstraintList()
        for node in self.nodes:
            m.add_component(node.name, self._variable(node))
        return m, {n: self._state(n, lambda e: m.component(e.name), m.rows) for n in self.nodes}

    def nested_blocks(self, kind):
        m, value = self.one_model()
        for node in reversed(self.nodes):
            if node.children:
                outcomes = {
                    "cost" if self.sign > 0 else "profit": [value[c] for c in node.children]
                }
                block = BLOCKS[kind](probability=[c.probability for c in node.children], **outcomes)
                m.add_component(f"risk_{node.name}", block)
                value[node] += block.objective
        m.total = pyo.Objective(expr=value[self.root], sense=self.sign)
        return m

    def from_smps(self, folder):
        """Write a tree of costs as SCENARIOS, each of which branches off the one before it."""

        def entries(node):
            t = len(node.key)
            for k in (0, 1):
                yield f"x{t}[{k}]", "cost", node.cost[k]
                yield "RHS", f"r{t}{k}", node.need[k]
                for column, entry in enumerate(node.matrix[k]):
                    yield f"x{column // 2}[{column % 2}]", f"r{t}{k}", entry

        first = self.leaves[0].path
        numbers = sorted(entry for node in first for entry in entries(node))
        core = ["NAME tree", "ROWS", " N cost"]
        core += [f" G r{t}{k}" for t in range(self.stages) for k in (0, 1)]
        core += ["COLUMNS", *(" {} {} {}".format(*each) for each in numbers if each[0] != "RHS")]
        core += ["RHS", *(" {} {} {}".format(*each) for each in numbers if each[0] == "RHS")]
        core.append("BOUNDS")
        for (t, node), k in itertools.product(enumerate(first), (0, 1)):
            core.append(f" {'UI' if self.is_integer(node) else 'UP'} BND x{t}[{k}] {UPPER[k]}")
        time = ["TIME tree", "PERIODS", *(f" x{t}[0] r{t}0 T{t}" for t in range(self.stages))]
        stoch = ["STOCH tree", "SCENARIOS DISCRETE"]
        for index, leaf in enumerate(self.leaves):
            shared = self.leaves[index - 1].path if index else [self.root]
            own = [node for node in leaf.path if node not in shared]
            parent = f"S{index - 1}" if index else "ROOT"
            stoch.append(f" SC S{index} {parent} {self.p[index]!r} T{len(own[0].key)}")
            stoch += [" {} {} {}".format(*each) for node in own for each in entries(node)]
        for suffix, lines in (("cor", core), ("tim", time), ("sto", stoch)):
            (folder / f"tree.{suffix}").write_text("\n".join([*lines, "ENDATA", ""]))
        return mr.Problem.from_smps(folder / "tree")

    # The truth.

    def value(self, measure, costs):
        """The measure of the leaves' whole costs."""
        if not isinstance(measure, mr.Nested):
            return risk_of(measure, costs, self.p, self.sign)
        value = dict(zip(self.leaves, costs, strict=True))
        for node in reversed(self.nodes):
            if node.children:
                p = [child.probability for child in node.children]
                value[node] = risk_of(measure.measure, [value[c] for c in node.children], p)
        return value[self.root]

    def all_costs(self, root=None):
        """The leaves' costs under each plan of an integer tree that no other plan beats."""

        def below(node, path, cost_so_far):
            found = set()
            for own in itertools.product(*(range(upper + 1) for upper in UPPER)):
                if node.allows([*path, own]) and (path or root in (None, own)):
                    cost = cost_so_far + node.cost @ own
                    parts = [below(child, [*path, own], cost) for child in node.children]
                    found |= {sum(each, ()) or (cost,) for each in itertools.product(*parts)}
            table = np.array(list(found))
            return [costs for costs in found if (table <= costs).all(axis=1).sum() == 1]

        return below(self.root, [], 0.0)

    def optimum(self, measure, root=None):
        """The optimal objective in the user's sign: by enumeration, or by a model of our own."""
        if self.integers == "all":
            values = [self.value(measure, costs) for costs in self.all_costs(root)]
            return self.sign * min(values, default=math.inf)
        m, own = self.one_model()
        m.helpers = pyo.VarList()
        for k, x in enumerate(root or ()):
            m.rows.add(m.ROOT[k] == x)
        value = {leaf: self.sign * sum(own[node] for node in leaf.path) for leaf in self.leaves}
        if isinstance(measure, mr.Nested):
            for node in reversed(self.nodes):
                if node.children:
                    costs, p = zip(*((value[c], c.probability) for c in node.children), strict=True)
                    value[node] = risk_in_pyomo(m, measure.measure, costs, p)
        else:
            value[self.root] = risk_in_pyomo(m, measure, list(value.values()), self.p, self.sign)
        m.total = pyo.Objective(expr=value[self.root])
        solver = pyo.SolverFactory("appsi_highs")
        solver.config.mip_gap = 0
        results = solver.solve(m, load_solutions=False)
        if not pyo.check_optimal_termination(results):
            return self.sign * math.inf
        return self.sign * results.problem.upper_bound

    def check_plan(self, result):
        """The plan is feasible, knows nothing of the future, and has the figures that it claims."""
        plan = {}
        costs = []
        for leaf, name in zip(self.leaves, result.scenario_costs, strict=True):
            found = result.first_stage | result.recourse(name)
            path = []
            for t, node in enumerate(leaf.path):
                stem = node.name if "ROOT[0]" in found else f"x{t}"
                own = [found[f"{stem}[{k}]"] for k in (0, 1)]
                path.append(own)
                assert plan.setdefault(node, own) == own
                assert node.allows(path)
                assert all(0 <= x <= upper for x, upper in zip(own, UPPER, strict=True))
                assert not self.is_integer(node) or own == np.round(own).tolist()
            costs.append(sum(node.cost @ plan[node] for node in leaf.path))
        outcomes = list(result.scenario_costs.values())
        assert outcomes == pytest.approx([self.sign * cost for cost in costs], abs=1e-5)
        assert list(result.probabilities.values()) == pytest.approx(self.p)
        objective = self.sign * self.value(result.measure, costs)
        assert result.objective == pytest.approx(objective, abs=1e-5)

    def check(self, problem, measure, method="auto", **options):
        result = mr.solve(problem, measure, method, **{"gap": 1e-7, **options})
        optimum = self.optimum(measure)
        assert result.status == "optimal", result.message
        assert (result.bound, result.objective) == pytest.approx((optimum, optimum), abs=1e-4)
        self.check_plan(result)
        return result
