"""Roles: a column, or arithmetic on columns.

Python's parser sees only operators, brackets and stand-in names, and the tree that it returns is
interpreted here on float64 arrays. Nothing is executed.
"""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from jaxfcf.errors import InputError
from jaxfcf.panel.layout import Grid, Layout, shift
from jaxfcf.panel.limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH, check_size
from jaxfcf.panel.names import nearest_name, quoted

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|`(?P<ticked>[^`]+)`|(?P<name>[^\W\d][\w.]*)|(?P<symbol>\*\*|[-+*/^(),])|(?P<other>\S)"
)
_OPERATORS: dict[type, Callable[..., Grid]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_FUNCTIONS: dict[str, Callable[..., Grid]] = {
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
_FAILURES: dict[Callable[..., Grid], str] = {
    np.log: "takes the log of {0:g}",
    np.sqrt: "takes the square root of {0:g}",
    np.divide: "divides {0:g} by {1:g}",
    np.power: "raises {0:g} to the power {1:g}",
}
_GRAMMAR = (
    "An expression may use columns, numbers, + - * / ** ^, log, exp, sqrt, abs and lag(x, k). "
    "Put a name with spaces or signs between backticks."
)


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    values: Grid
    columns: frozenset[str]  # those it is made from


def evaluate(role: str, layout: Layout, known: Mapping[str, Variable] | None = None) -> Variable:
    """A column's name always wins: over the same text as arithmetic, and over a `known` name."""
    if (column := layout.table.match(role)) is not None:
        return Variable(column.strip(), layout.column(column), frozenset([column]))
    expression = _Expression(role.strip(), layout, known or {})
    values = expression.value(expression.parse(), depth=0)
    return Variable(role.strip(), np.array(values), frozenset(expression.columns))


def has_lag(role: str) -> bool:
    return re.search(r"\blag\s*\(", role, re.IGNORECASE) is not None


class _Expression:
    def __init__(self, text: str, layout: Layout, known: Mapping[str, Variable]) -> None:
        self.text, self.layout, self.known = text, layout, known
        self.tokens: dict[str, re.Match[str]] = {}  # by stand-in name
        self.columns: set[str] = set()

    def parse(self) -> ast.expr:
        what = "An expression has {} characters"
        check_size(len(self.text), MAX_EXPRESSION_LENGTH, what, "Compute it as a column first.")
        words = []
        for token in _TOKEN.finditer(self.text):
            if token["other"]:
                raise self._refusal(f"it contains {quoted(token[0])}")
            if token["symbol"]:
                words.append(token[0].replace("^", "**"))
            else:
                words.append(f"token{len(words)}")
                self.tokens[words[-1]] = token
        try:
            return ast.parse(" ".join(words), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            raise self._refusal("an operator or a bracket is missing or out of place") from None

    def value(self, node: ast.expr, depth: int) -> Grid:
        if depth > MAX_EXPRESSION_DEPTH:
            raise self._refusal(f"it is more than {MAX_EXPRESSION_DEPTH} operations deep")
        match node:
            case ast.Name(id=word):
                return self._leaf(self.tokens[word])
            case ast.UnaryOp(op=operator, operand=operand):
                return self._apply(_OPERATORS[type(operator)], [operand], depth)
            case ast.BinOp(left=left, op=operator, right=right):
                return self._apply(_OPERATORS[type(operator)], [left, right], depth)
            case ast.Call(func=ast.Name(id=word), args=arguments, keywords=[]):
                return self._call(self.tokens[word][0], arguments, depth)
        raise self._refusal("an operator, a comma or a bracket is out of place")

    def _leaf(self, token: re.Match[str]) -> Grid:
        if token["number"]:
            if np.isinf(number := float(token[0])):
                raise self._refusal(f"{quoted(token[0])} is too large")
            return np.broadcast_to(number, self.layout.shape)
        name = token["ticked"] or token[0]
        if name in self.known and name not in self.layout.table.names:
            return self.known[name].values
        if self.layout.table.match(name) is None and self._nearest_column():
            name = self.text  # a misspelt name such as gdp-per-capita is not a subtraction
        column = self.layout.table.find(name)
        self.columns.add(column)
        return self.layout.column(column)

    def _call(self, function: str, arguments: list[ast.expr], depth: int) -> Grid:
        if function.lower() == "lag":
            dates_back = self._lag(arguments)
            return shift(self.value(arguments[0], depth + 1), dates_back)
        if function.lower() not in _FUNCTIONS:
            raise self._refusal(f"there is no function {quoted(function)}")
        if len(arguments) != 1:
            raise self._refusal(f"{function} takes one argument")
        return self._apply(_FUNCTIONS[function.lower()], arguments, depth)

    def _lag(self, arguments: list[ast.expr]) -> int:
        match arguments:
            case [_]:
                return 1
            case [_, ast.Name(id=word)] if re.fullmatch("[0-9]+", self.tokens[word][0]):
                return int(self.tokens[word][0])
        raise self._refusal("lag takes an expression and a whole number of dates, as in lag(x, 2)")

    def _apply(self, function: Callable[..., Grid], nodes: list[ast.expr], depth: int) -> Grid:
        operands = [self.value(node, depth + 1) for node in nodes]
        missing = np.isnan(operands[0]) | np.isnan(operands[-1])
        with np.errstate(all="ignore"):
            result = np.where(missing, np.nan, function(*operands))  # NaN ** 0 would be 1
        if (failed := ~np.isfinite(result) & ~missing).any():
            cell = int(failed.argmax())
            failure = _FAILURES.get(function, "overflows")
            raise InputError(
                f"{quoted(self.text)} {failure.format(*(each.flat[cell] for each in operands))} "
                f"at {self.layout.place(cell)}, which gives no finite number (cells affected: "
                f"{failed.sum():,}). Correct or empty those cells, or change the expression."
            )
        return result

    def _nearest_column(self) -> str | None:
        odd_names = [name for name in self.layout.table.names if not name.isidentifier()]
        return nearest_name(self.text, odd_names, cutoff=0.8)

    def _refusal(self, cause: str) -> InputError:
        nearest = nearest_name(self.text, self.layout.table.names, cutoff=0.75)
        return InputError(
            f"{quoted(self.text)} is not a column of {self.layout.table.source}, nor an "
            f"expression: {cause}. " + (f"Did you mean {quoted(nearest)}?" if nearest else _GRAMMAR)
        )
