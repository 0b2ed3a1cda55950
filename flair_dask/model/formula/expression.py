"""One factor of a formula, such as `log(depth)`, as a tree of columns, constants and known calls.

Python parses the text, but never runs it. `_allowed` is the list of all that a formula can do.
"""

import ast
import operator
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError
from flair_dask.model.formula import functions
from flair_dask.values.formula_text import backticked, is_name, python_tree, tokens, unquoted

MOST_COLUMNS = 100
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.FloorDiv: operator.floordiv,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_R_CONSTANTS = {"TRUE": "True", "FALSE": "False"}


@dataclass(frozen=True)
class Covariate:
    name: str


@dataclass(frozen=True)
class Call:
    """`function` is a name in `FUNCTIONS`, or "arithmetic" or "comparison" with the `signs`.

    `state` is what it learns at the fitted samples, such as a mean. New samples only read it.
    """

    function: str
    arguments: list[Any]
    keywords: dict[str, Any] = field(default_factory=dict)
    signs: list[Any] = field(default_factory=list)
    state: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Expression:
    """`label` begins the names of its design columns. It is spaced as Python prints it."""

    label: str
    tree: Any

    @classmethod
    def read(cls, source: str, columns: Collection[str]) -> "Expression":
        if is_name(source):
            name = _column_named(source, columns)
            return cls(name, Covariate(name))
        source = source[1:-1] if source.startswith("{") else source
        words = (
            word if word in columns else _R_CONSTANTS.get(word, word) for word in tokens(source)
        )
        try:
            tree = python_tree("".join(words))
            _respell_columns(tree, columns)
            return cls(ast.unparse(tree), _allowed(tree, source))
        except (SyntaxError, KeyError, ValueError, RecursionError, MemoryError) as error:
            raise _refusal(source) from error

    def evaluate(self, columns: Mapping[str, pd.Series], dates: Collection[str]) -> Any:
        """`columns` are floats or categoricals. Those named in `dates` count days from 1970."""
        try:
            return _value(self.tree, columns, dates)
        except (
            ArithmeticError,
            AttributeError,
            LookupError,
            RecursionError,
            TypeError,
            ValueError,
        ) as error:
            raise FlairError(
                f"The term {self.label!r} cannot be applied to the covariates: "
                f"{str(error).rstrip('.')}. Check its columns and arguments."
            ) from error


def walk(*nodes: Any) -> Iterator[Any]:
    """These nodes and all below them, in the order of the text."""
    for node in nodes:
        yield node
        if isinstance(node, Call):
            yield from walk(*node.arguments, *node.keywords.values())


def variables_in(*nodes: Any) -> list[str]:
    return [*dict.fromkeys(node.name for node in walk(*nodes) if isinstance(node, Covariate))]


def is_logical(value: Any) -> bool:
    """Whether it is a column of TRUE and FALSE that C() has not made a factor."""
    return type(value) in (pd.Series, np.ndarray) and value.dtype == bool


def _column_named(word: str, columns: Collection[str]) -> str:
    """The micro sign and the Greek mu look alike, so either finds a column that has the other."""
    if (name := unquoted(word)) in columns:
        return name
    plain = unicodedata.normalize("NFKC", name)
    alike = [column for column in columns if unicodedata.normalize("NFKC", column) == plain]
    return alike[0] if len(alike) == 1 else name


def _respell_columns(tree: ast.expr, columns: Collection[str]) -> None:
    """Spell each as the covariates do, and always in backticks if it has them once."""
    called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in called]
    in_backticks = {_column_named(node.id, columns) for node in nodes if node.id.startswith("`")}
    for node in nodes:
        name = _column_named(node.id, columns)
        node.id = backticked(name) if name in in_backticks else name


def _allowed(node: ast.expr, source: str, is_setting: bool = False) -> Any:
    """Let through columns, numbers, arithmetic, comparisons and known functions of them.

    A setting is an argument after a function's first. It may also be text, a list or a contrast.
    """
    match node:
        case ast.Constant(value) if is_setting or isinstance(value, int | float):
            return value
        case ast.Name(name) if name not in functions.CONTRASTS:
            return Covariate(unquoted(name))
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return Covariate(name)
        case ast.UnaryOp(sign, operand) if type(sign) in _ARITHMETIC:
            return Call("arithmetic", [_allowed(operand, source)], signs=[_ARITHMETIC[type(sign)]])
        case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
            sides = [_allowed(left, source), _allowed(right, source)]
            return Call("arithmetic", sides, signs=[_ARITHMETIC[type(sign)]])
        case ast.Compare(left, signs, rights) if all(type(sign) in _COMPARISONS for sign in signs):
            sides = [_allowed(x, source, isinstance(x, ast.Constant)) for x in (left, *rights)]
            return Call("comparison", sides, signs=[_COMPARISONS[type(sign)] for sign in signs])
        case ast.Call(function, [], keywords) if first := _first_by_keyword(keywords):
            others = [each for each in keywords if each is not first]
            return _allowed(ast.Call(function, [first.value], others), source, is_setting)
        case ast.Call(ast.Name(name), [subject], []) if name in functions.ELEMENTWISE:
            return Call(name, [_allowed(subject, source)])
        case ast.Call(ast.Name(name)) if name in functions.ELEMENTWISE:
            hint = " For another base, use log2 or log10." if name.endswith("log") else ""
            raise FlairError(
                f"The formula term {source!r} is not allowed: {name} takes one argument.{hint}"
            )
        case ast.Call(ast.Name(name), [subject, *others], keywords) if name in functions.TRANSFORMS:
            settings, named = _settings(others, keywords, source)
            sizes = [*settings, *(named[key] for key in named.keys() & functions.SIZE_KEYWORDS)]
            are_small = all(isinstance(size, int) and 1 <= size <= MOST_COLUMNS for size in sizes)
            if name in functions.EXPANDING and not are_small:
                raise FlairError(f"{source!r} must ask for 1 to {MOST_COLUMNS} columns.")
            return Call(name, [_allowed(subject, source), *settings], named)
        case ast.Name(name) if is_setting:
            return functions.CONTRASTS[name]
        case ast.List(items) | ast.Tuple(items) if is_setting:
            return Call("c", *_settings(items, [], source))
        case ast.Call(ast.Name(name), items, keywords) if is_setting and name in functions.SETTINGS:
            return Call(name, *_settings(items, keywords, source))
    raise _refusal(source)


def _first_by_keyword(keywords: list[ast.keyword]) -> ast.keyword | None:
    return next((each for each in keywords if each.arg in ("data", "values")), None)


def _settings(
    items: list[ast.expr], keywords: list[ast.keyword], source: str
) -> tuple[list[Any], dict[str, Any]]:
    """The positional and the named settings. Each must be the same for every sample."""
    if not all(each.arg and not each.arg.startswith("_") for each in keywords):
        raise _refusal(source)
    settings = [_allowed(item, source, is_setting=True) for item in items]
    named = {str(each.arg): _allowed(each.value, source, is_setting=True) for each in keywords}
    if used := variables_in(*settings, *named.values()):
        raise FlairError(
            f"The formula term {source!r} is not allowed: only a function's first argument may "
            f"use a covariate. If {used[0]!r} is a level, put it in quotes."
        )
    return settings, named


def _refusal(source: str) -> FlairError:
    known = ", ".join([*functions.MATHEMATICS, *functions.TRANSFORMS, "Q"])
    return FlairError(
        f"The formula term {source!r} is not allowed. A formula may use covariates, numbers, "
        f"arithmetic, comparisons and these functions: {known}."
    )


def _value(node: Any, columns: Mapping[str, pd.Series], dates: Collection[str]) -> Any:
    if not isinstance(node, Call):
        return columns[node.name] if isinstance(node, Covariate) else node
    name, values = node.function, [_value(each, columns, dates) for each in node.arguments]
    if name == "comparison":
        pairs = zip(node.signs, pairwise(values), strict=True)
        return reduce(operator.and_, (_operate(sign, *pair) for sign, pair in pairs))
    if name == "arithmetic" or name in functions.ELEMENTWISE:
        # NumPy would add comparisons as `or`, and negate one as `not`.
        values = [value.astype(np.float64) if is_logical(value) else value for value in values]
    if name == "arithmetic":
        return _operate(*node.signs, *values)
    keywords = {key: _value(each, columns, dates) for key, each in node.keywords.items()}
    if name in functions.STATEFUL:
        keywords["_state"] = node.state
    elif name == "season":
        keywords["_is_date"] = getattr(values[0], "name", None) in dates
    return functions.FUNCTIONS[name](*values, **keywords)


def _operate(sign: Any, first: Any, *others: Any) -> Any:
    dimensions = {*map(np.ndim, (first, *others))}
    if dimensions == {1, 2}:  # broadcasting would pair each sample with the others
        raise ValueError("it mixes one column with several, which needs ':' between two terms")
    if dimensions == {0} and sign is operator.pow:
        first = np.float64(first)  # as whole numbers, 9**9**9 would never end
    return sign(first, *others)
