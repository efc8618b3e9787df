"""Roles: a column, or arithmetic and conditions on columns.

Python's parser sees only operators, brackets and stand-in names, and the tree that it returns is
interpreted here on float64 arrays. Nothing is executed. A condition is 1, 0 or missing.
"""

import ast
import functools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from jaxfcf.errors import InputError
from jaxfcf.panel.comparisons import COMPARISONS, MIRRORED, compare_with_literal
from jaxfcf.panel.layout import Grid, Layout, shift
from jaxfcf.panel.limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH, check_size
from jaxfcf.panel.names import nearest_name, quoted

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|`(?P<ticked>[^`]+)`|(?P<text>'[^']*'|\"[^\"]*\")|(?P<name>[^\W\d][\w.]*)"
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/^(),<>&|~])|(?P<other>\S)"
)
_OPENING = re.compile(r"\s*\(")
# As in Stata and R, & and | bind more loosely than a comparison.
_IN_PYTHON = {"^": "**", "&": "and", "|": "or", "~": "not"}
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
    "An expression may use columns, numbers, + - * / ** ^, log, exp, sqrt, abs, lag(x, k), "
    "lead(x, k), diff(x, k), == != < <= > >=, & | and ~. Put a name with spaces or signs between "
    "backticks, and text between quotes."
)

Reads = frozenset[tuple[str, int]]  # columns, each with how many dates back it is read


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    values: Grid
    reads: Reads
    is_condition: bool = False

    @property
    def columns(self) -> frozenset[str]:
        return frozenset(column for column, _ in self.reads)

    def lagged(self, dates_back: int) -> "Variable":
        reads = frozenset((column, back + dates_back) for column, back in self.reads)
        return Variable(f"lag({self.name}, {dates_back})", shift(self.values, dates_back), reads)


def evaluate(role: str, layout: Layout, known: Mapping[str, Grid] | None = None) -> Variable:
    """A column's exact name wins over a `known` name, and any name over the same text as a sum."""
    expression = _Expression(role.strip(), layout, known or {})
    if expression.is_known(expression.text):
        return Variable(expression.text, expression.known[expression.text], frozenset())
    if (column := layout.table.match(role)) is not None:
        return Variable(column.strip(), layout.column(column), frozenset([(column, 0)]))
    tree = expression.parse()
    values = np.array(expression.value(tree))
    is_condition = isinstance(tree, ast.Compare | ast.BoolOp) or _is_negation(tree)
    return Variable(expression.text, values, frozenset(expression.reads), is_condition)


def argument_of(function: str, role: str) -> str | None:
    """The x of a role that is `function(x)` and nothing more."""
    if not (call := re.fullmatch(rf"\s*{function}\s*\((.*)\)\s*", role, re.IGNORECASE | re.DOTALL)):
        return None
    depth = 0
    for token in _TOKEN.finditer(call[1]):
        depth += (token[0] == "(") - (token[0] == ")")
        if depth < 0 or (depth == 0 and token[0] == ","):
            return None
    return call[1].strip()


def names_in(role: str) -> list[str]:
    """What may be a column's name in a role: the whole of it, or a word that is no function."""
    words = (
        token["ticked"] or token["name"]
        for token in _TOKEN.finditer(role)
        if token["ticked"] or not _OPENING.match(role, token.end())
    )
    return [role.strip(), *filter(None, words)]


def unpublished_dates(role: str, layout: Layout) -> dict[str, np.ndarray]:
    """For each column that a role reads with no lag, whether each date lacks it in all units."""
    aside = replace(layout, table=replace(layout.table, notes=[], cautions=[]))
    try:
        reads = [] if argument_of("lag", role) else sorted(evaluate(role, aside).reads)
        return {name: np.isnan(aside.column(name)).all(axis=0) for name, back in reads if not back}
    except InputError:  # it reads labels, or is the name of a dummy
        return {}


def has_lag(role: str) -> bool:
    return re.search(r"\b(lag|diff)\s*\(", role, re.IGNORECASE) is not None


def has_lead(role: str) -> bool:
    return re.search(r"\blead\s*\(", role, re.IGNORECASE) is not None


def require_condition(values: Grid, what: str) -> Grid:
    if (other := ~np.isnan(values) & (values != 0) & (values != 1)).any():
        raise InputError(
            f"{what} must be true or false, but it takes the value {values[other][0]:g}. "
            "Write a comparison, such as year >= 1990 or region == 'Asia'."
        )
    return values


def _is_negation(node: ast.expr) -> bool:
    return isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)


def _either(first: Grid, second: Grid) -> Grid:
    """One true side settles it, even where the other is missing."""
    return np.where((first == 1) | (second == 1), 1.0, first + second)


def _both(first: Grid, second: Grid) -> Grid:
    return 1 - _either(1 - first, 1 - second)


class _Expression:
    def __init__(self, text: str, layout: Layout, known: Mapping[str, Grid]) -> None:
        self.text, self.layout, self.known = text, layout, known
        self.tokens: dict[str, re.Match[str]] = {}  # by stand-in name
        self.reads: set[tuple[str, int]] = set()
        self.depth = 0
        self.dates_back = 0  # the sum of the lags round the node in hand

    def is_known(self, name: str) -> bool:
        return name in self.known and name not in self.layout.table.names

    def parse(self) -> ast.expr:
        what = "An expression has {} characters"
        check_size(len(self.text), MAX_EXPRESSION_LENGTH, what, "Compute it as a column first.")
        words = []
        for token in _TOKEN.finditer(self.text):
            if token["other"]:
                hint = " (equality is written ==)" * (token[0] == "=")
                raise self._refusal(f"it contains {quoted(token[0])}{hint}")
            if token["symbol"]:
                words.append(_IN_PYTHON.get(token[0], token[0]))
            elif token[0] in ("and", "or", "not") and self.layout.table.match(token[0]) is None:
                words.append(token[0])
            else:
                words.append(f"token{len(words)}")
                self.tokens[words[-1]] = token
        try:
            return ast.parse(" ".join(words), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            raise self._refusal("an operator or a bracket is missing or out of place") from None

    def value(self, node: ast.expr, dates_back: int = 0) -> Grid:
        if self.depth > MAX_EXPRESSION_DEPTH:
            raise self._refusal(f"it is more than {MAX_EXPRESSION_DEPTH} operations deep")
        self.depth, self.dates_back = self.depth + 1, self.dates_back + dates_back
        values = self._interpret(node)
        self.depth, self.dates_back = self.depth - 1, self.dates_back - dates_back
        return shift(values, dates_back) if dates_back else values

    def _interpret(self, node: ast.expr) -> Grid:
        match node:
            case ast.Name(id=word):
                return self._leaf(self.tokens[word])
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return 1 - self._condition(operand)
            case ast.UnaryOp(op=operator, operand=operand):
                return self._apply(_OPERATORS[type(operator)], self.value(operand))
            case ast.BinOp(left=left, op=operator, right=right):
                return self._apply(_OPERATORS[type(operator)], self.value(left), self.value(right))
            case ast.BoolOp(op=operator, values=sides):
                join = _both if isinstance(operator, ast.And) else _either
                return functools.reduce(join, map(self._condition, sides))
            case ast.Compare(left=left, ops=operators, comparators=rights):
                # The middle of a < b < c is on two sides, and evaluating it twice would be
                # exponential in the depth.
                compare = functools.partial(self._compare, functools.lru_cache(2)(self.value))
                links = map(compare, [left, *rights], map(type, operators), rights)
                return functools.reduce(_both, links)
            case ast.Call(func=ast.Name(id=word), args=arguments, keywords=[]):
                return self._call(self.tokens[word][0], arguments)
        raise self._refusal("an operator, a comma or a bracket is out of place")

    def _leaf(self, token: re.Match[str]) -> Grid:
        if token["number"]:
            if np.isinf(number := float(token[0])):
                raise self._refusal(f"{quoted(token[0])} is too large")
            return np.broadcast_to(number, self.layout.shape)
        if token["text"]:
            raise self._refusal(f"the text {token[0]} is not compared with a column")
        if self.is_known(name := token["ticked"] or token[0]):
            return self.known[name]
        return self.layout.column(self._column(name))

    def _column(self, name: str) -> str:
        if self.layout.table.match(name) is None and self._nearest_column():
            name = self.text  # a misspelt name such as gdp-per-capita is not a subtraction
        column = self.layout.table.find(name)
        self.reads.add((column, self.dates_back))
        return column

    def _condition(self, node: ast.expr) -> Grid:
        return require_condition(self.value(node), f"In {quoted(self.text)}, each side of & | ~")

    def _compare(
        self, value: Callable[[ast.expr], Grid], left: ast.expr, operator: type, right: ast.expr
    ) -> Grid:
        for one, sign, other in ((left, operator, right), (right, MIRRORED[operator], left)):
            if not (isinstance(one, ast.Name) and isinstance(other, ast.Name)):
                break
            named, literal = self.tokens[one.id], self.tokens[other.id]
            name = named["ticked"] or named["name"]
            if name and not self.is_known(name) and (literal["text"] or literal["number"]):
                given = literal[0][1:-1] if literal["text"] else float(literal[0])
                return compare_with_literal(self.layout, self._column(name), sign, given)
        return self._apply(COMPARISONS[operator], value(left), value(right))

    def _call(self, written: str, arguments: list[ast.expr]) -> Grid:
        function = written.lower()
        if function in ("lag", "lead", "diff"):
            dates = self._dates(function, arguments)
            if function == "diff":
                return self._difference(arguments[0], dates)
            return self.value(arguments[0], -dates if function == "lead" else dates)
        if function == "c":
            raise self._refusal("C(column) must be a whole control or instrument")
        if function not in _FUNCTIONS:
            raise self._refusal(f"there is no function {quoted(written)}")
        if len(arguments) != 1:
            raise self._refusal(f"{written} takes one argument")
        return self._apply(_FUNCTIONS[function], self.value(arguments[0]))

    def _difference(self, node: ast.expr, dates: int) -> Grid:
        others, self.reads = self.reads, set()
        values = self.value(node)
        self.reads |= others | {(column, back + dates) for column, back in self.reads}
        return self._apply(np.subtract, values, shift(values, dates))

    def _dates(self, function: str, arguments: list[ast.expr]) -> int:
        match arguments:
            case [_]:
                return 1
            case [_, ast.Name(id=word)] if re.fullmatch("[0-9]+", self.tokens[word][0]):
                return int(self.tokens[word][0])
        raise self._refusal(
            f"{function} takes an expression and a whole number of dates, as in {function}(x, 2)"
        )

    def _apply(self, function: Callable[..., np.ndarray], *operands: Grid) -> Grid:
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
                + "".join(f" {caution}" for caution in self.layout.table.cautions[-1:])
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
