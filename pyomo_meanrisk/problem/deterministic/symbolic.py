"""Read a linear Pyomo expression whose coefficients depend on Params that vary by scenario.

Pyomo's ``generate_standard_repn`` can leave Params unevaluated, but then takes ``Expr_if`` for
nonlinear and ``x**p`` for a constant. So the expression is walked here, from its leaves up.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core import expr
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyomo_meanrisk._common import Floats, InputError
from pyomo_meanrisk.problem.pyomo.compiler import nonlinear

from .calculation import Calculation, Number, Varying

#: NumPy's names for those of Pyomo's functions that it calls otherwise.
_NUMPY_NAMES = {
    "acos": "arccos",
    "acosh": "arccosh",
    "asin": "arcsin",
    "asinh": "arcsinh",
    "atan": "arctan",
    "atanh": "arctanh",
}


@dataclass
class LinearForm:
    """The expression  constant + the sum of coefficient · variable."""

    constant: Number = 0.0
    #: By the id of each free variable: the variable and its coefficient.
    terms: dict[int, tuple[Any, Number]] = field(default_factory=dict)

    @property
    def is_known(self) -> bool:
        """Whether it is one number, and the same in all scenarios."""
        return not self.terms and not isinstance(self.constant, Varying)


class _Nonlinear(Exception):
    """Variables occur in a nonlinear way."""


class SymbolicReader:
    """Reads expressions, and records in `calculation` how their numbers follow from the Params.

    `varying` has the Params that vary, by their ids. Any other counts with its present value.
    """

    def __init__(self, calculation: Calculation, varying: Mapping[int, Varying]) -> None:
        self._calculation = calculation
        self._varying = varying
        self._visitor = StreamBasedExpressionVisitor(
            initializeWalker=self._descend_or_read,
            beforeChild=lambda _parent, child, _position: self._descend_or_read(child),
            exitNode=self._combine,
        )

    def read(self, component: Any, expression: Any) -> LinearForm:
        """Read an expression, or refuse it under the name of the `component` that holds it."""
        try:
            form: LinearForm = self._visitor.walk_expression(expression)
        except _Nonlinear:
            raise nonlinear(component) from None
        except (ArithmeticError, ValueError) as error:
            raise InputError(f"{component.name} cannot be evaluated: {error}") from None
        form.terms = {key: term for key, term in form.terms.items() if term[1] != 0}
        return form

    def read_bound(self, component: Any, bound: Any, default: float) -> Number:
        """Read a bound of a variable or a constraint, which is `default` if there is none."""
        return default if bound is None else self.read(component, bound).constant

    def _descend_or_read(self, node: Any) -> tuple[bool, LinearForm | None]:
        """Tell Pyomo's walker to descend into an expression, or give it the form of a leaf."""
        if type(node) in native_types:
            return False, LinearForm(float(node))
        if node.is_expression_type():
            return True, None
        if id(node) in self._varying:
            return False, LinearForm(self._varying[id(node)])
        if node.is_variable_type() and not node.fixed:
            return False, LinearForm(terms={id(node): (node, 1.0)})
        value = pyo.value(node, exception=False)
        if value is None:
            raise ValueError(f"{node.name} has no value.")
        return False, LinearForm(float(value))

    def _combine(self, node: Any, parts: list[LinearForm]) -> LinearForm:
        """Return the form of an expression, given those of its arguments."""
        if node.is_named_expression_type():
            return parts[0]
        if isinstance(node, expr.SumExpression):
            return self._sum(parts)
        if isinstance(node, expr.NegationExpression):
            return self._scaled(parts[0], -1.0)
        if isinstance(node, expr.ProductExpression):
            factor, other = parts if not parts[0].terms else reversed(parts)
            return self._scaled(other, _number(factor))
        if isinstance(node, expr.DivisionExpression):
            return self._quotient(parts[0], _number(parts[1]))
        if isinstance(node, expr.Expr_ifExpression):
            return self._choice(_number(parts[0]), parts[1], parts[2])
        if isinstance(node, expr.PowExpression) and parts[1].is_known and parts[1].constant == 1:
            return parts[0]
        return LinearForm(self._function_value(node, [_number(part) for part in parts]))

    def _sum(self, parts: list[LinearForm]) -> LinearForm:
        add = self._calculation.add
        total = LinearForm()
        for part in parts:
            total.constant = add(total.constant, part.constant)
            for key, (variable, coefficient) in part.terms.items():
                total.terms[key] = (variable, add(_coefficient(total, key), coefficient))
        return total

    def _scaled(self, form: LinearForm, factor: Number) -> LinearForm:
        if factor == 0:
            return LinearForm()
        return _mapped(form, lambda number: self._calculation.multiply(factor, number))

    def _quotient(self, form: LinearForm, divisor: Number) -> LinearForm:
        def divided(number: Number) -> Number:
            if number == 0 and form.terms:  # The constant of a form that has none.
                return 0.0
            return self._calculation.apply(_divide, number, divisor)

        return _mapped(form, divided)

    def _choice(self, condition: Number, then: LinearForm, otherwise: LinearForm) -> LinearForm:
        """Return the form of ``Expr_if``, whose condition has no variable."""
        if not isinstance(condition, Varying):
            return then if condition else otherwise

        def chosen(one: Number, other: Number) -> Number:
            return one if one == other else self._calculation.apply(np.where, condition, one, other)

        terms = {
            key: (variable, chosen(_coefficient(then, key), _coefficient(otherwise, key)))
            for key, (variable, _) in (then.terms | otherwise.terms).items()
        }
        return LinearForm(chosen(then.constant, otherwise.constant), terms)

    def _function_value(self, node: Any, arguments: list[Number]) -> Number:
        """Return the value of any other kind of expression, whose arguments have no variable."""
        apply = self._calculation.apply
        if isinstance(node, expr.PowExpression):
            return apply(_power, *arguments)
        if isinstance(node, expr.UnaryFunctionExpression):
            name = node.getname()
            return apply(_finite, apply(getattr(np, _NUMPY_NAMES.get(name, name)), *arguments))
        if isinstance(node, MaxExpression | MinExpression):
            extreme = np.maximum if isinstance(node, MaxExpression) else np.minimum
            value = arguments[0]
            for argument in arguments[1:]:
                value = apply(extreme, value, argument)
            return value
        if isinstance(node, expr.EqualityExpression):
            return apply(np.equal, *arguments)
        if isinstance(node, expr.InequalityExpression):
            return apply(_comparison(node.strict), *arguments)
        if isinstance(node, expr.RangedExpression):
            above = apply(_comparison(node.strict[0]), *arguments[:2])
            below = apply(_comparison(node.strict[1]), *arguments[1:])
            return self._calculation.multiply(above, below)
        if any(isinstance(argument, Varying) for argument in arguments):
            raise ValueError(
                f"{node.getname()} cannot be computed for a table of Params. Give "
                "from_deterministic a function that builds the model."
            )
        return float(pyo.value(node))


def _number(form: LinearForm) -> Number:
    """Return a form that stands where a linear expression can have no variable."""
    if form.terms:
        raise _Nonlinear
    return form.constant


def _coefficient(form: LinearForm, key: int) -> Number:
    """Return the coefficient of the variable with the id `key`."""
    _, coefficient = form.terms.get(key, (None, 0.0))
    return coefficient


def _mapped(form: LinearForm, function: Callable[[Number], Number]) -> LinearForm:
    """Return a form with `function` applied to its constant and to each coefficient."""
    terms = {key: (variable, function(number)) for key, (variable, number) in form.terms.items()}
    return LinearForm(function(form.constant), terms)


def _comparison(is_strict: bool) -> np.ufunc:
    return np.less if is_strict else np.less_equal


# Where Python raises an error, NumPy gives infinity, which would pass as a bound. These give NaN.


def _divide(dividend: Floats, divisor: Floats) -> Floats:
    return np.where(divisor == 0, np.nan, np.divide(dividend, divisor))


def _power(base: Floats, exponent: Floats) -> Floats:
    return np.where((base == 0) & (exponent < 0), np.nan, np.power(base, exponent))


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)
