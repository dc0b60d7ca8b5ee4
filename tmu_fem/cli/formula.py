"""Formulas as text. They are parsed into UFL, which differentiates them; nothing is executed."""

import ast
import functools
import math
import operator
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import basix.ufl
import ufl

from tmu_fem.ode.expressions import NumpyExpression

MAX_LENGTH = 2000
MAX_DEPTH = 60

_BINARY: dict[type, Callable[..., Any]] = {
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_COMPARISONS = {ast.Lt: ufl.lt, ast.LtE: ufl.le, ast.Gt: ufl.gt, ast.GtE: ufl.ge}
_ONE_ARGUMENT = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(ufl, name)) for name in (*_ONE_ARGUMENT, "exp", "ln", "sqrt", "erf")},
    "log": (1, ufl.ln),
    "abs": (1, abs),
    "sign": (1, ufl.sign),
    "min": (2, ufl.min_value),
    "max": (2, ufl.max_value),
    "where": (3, lambda test, yes, no: ufl.conditional(ufl.ne(test, 0), yes, no)),
}


class Formula:
    """A function of t and the `unknowns`, given as text in which `constants` may also appear."""

    def __init__(self, text: str, unknowns: Sequence[str] = (), /, **constants: float) -> None:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"the formula is past the limit of {MAX_LENGTH} characters")
        line = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
        self._t = ufl.variable(ufl.SpatialCoordinate(line)[0])
        self._unknowns = {name: ufl.Constant(line) for name in unknowns}
        self._names = {"t": self._t, **self._unknowns, **constants, "pi": math.pi, "e": math.e}
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(" ".join(text.replace("^", "**").split()), mode="eval")
            if "#" in text:
                raise SyntaxError("'#' is not allowed")
            self._expression = self._build(tree.body, 0)
        except SyntaxError as error:
            raise ValueError(f"cannot read the formula {text!r:.60}: {error.msg}") from None
        except (RecursionError, MemoryError):
            raise ValueError("the formula is nested too deeply") from None
        except (ArithmeticError, ValueError) as error:
            cause = "a number overflows" if isinstance(error, OverflowError) else error
            raise ValueError(f"in the formula {text!r:.60}: {cause}") from None

    def function(self) -> NumpyExpression:
        """Return the formula as a function of arrays."""
        return NumpyExpression(self._expression, "the formula", unknowns=[*self._unknowns.values()])

    def derivative(self) -> NumpyExpression:
        """Return its derivative."""
        return NumpyExpression(
            ufl.diff(self._expression, self._t), "the formula's derivative", zero_wins=True
        )

    def _build(self, node: ast.expr, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} operations deep")
        result = ufl.as_ufl(self._translate(node, lambda child: self._build(child, depth + 1)))
        if isinstance(result, ufl.classes.ComplexValue):
            raise ValueError(f"{ast.unparse(node):.40} is complex")
        if isinstance(result, ufl.classes.RealValue):  # as a float, 9^9^9 overflows at once
            if not math.isfinite(float(result)):
                raise OverflowError
            return ufl.as_ufl(float(result))
        return result

    def _translate(self, node: ast.expr, build: Callable[[ast.expr], Any]) -> Any:
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return float(value)
            case ast.Name(id=name) if name in self._names:
                return self._names[name]
            case ast.Name(id=name):
                raise ValueError(f"unknown name {name!r:.30}; use {', '.join(self._names)}")
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return -build(operand) if isinstance(sign, ast.USub) else build(operand)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return _pairwise_sum([sign * build(term) for sign, term in _summands(node)])
            case ast.BoolOp(op=op, values=values):
                return _logical(isinstance(op, ast.And), map(build, values))
            case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as op, right=right):
                return _logical(isinstance(op, ast.BitAnd), map(build, (left, right)))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _BINARY:
                return _BINARY[type(op)](build(left), build(right))
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                sides = [build(side) for side in (node.left, *node.comparators)]
                tests = (_COMPARISONS[type(op)](*sides[i : i + 2]) for i, op in enumerate(ops))
                return ufl.conditional(functools.reduce(ufl.And, tests), 1.0, 0.0)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in _FUNCTIONS:
                    raise ValueError(f"unknown function {name!r:.30}; use {', '.join(_FUNCTIONS)}")
                count, function = _FUNCTIONS[name]
                if len(arguments) != count:
                    raise ValueError(f"{name} takes {count} argument(s), got {len(arguments)}")
                return function(*map(build, arguments))
        raise ValueError(f"{ast.unparse(node)!r:.40} is not allowed")


def further_term(text: str | None, **constants: float) -> NumpyExpression | None:
    """Return the g(t, u, du) of `--extra`, if there is one."""
    return None if text is None else Formula(text, ("u", "du"), **constants).function()


def _summands(node: ast.expr) -> list[tuple[int, ast.expr]]:
    """Open a chain of + and −, which is long but not nested."""
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        terms.append((1 if isinstance(node.op, ast.Add) else -1, node.right))
        node = node.left
    return [(1, node), *terms[::-1]]


def _pairwise_sum(terms: list[Any]) -> Any:
    if len(terms) <= 8:
        return functools.reduce(operator.add, terms)
    return _pairwise_sum(terms[: len(terms) // 2]) + _pairwise_sum(terms[len(terms) // 2 :])


def _logical(conjunction: bool, operands: Iterable[Any]) -> Any:
    tests = [ufl.ne(operand, 0) for operand in operands]
    if len(tests) > MAX_DEPTH:
        raise ValueError(f"it is nested more than {MAX_DEPTH} operations deep")
    return ufl.conditional(functools.reduce(ufl.And if conjunction else ufl.Or, tests), 1.0, 0.0)
