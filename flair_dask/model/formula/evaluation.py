"""The values of a formula's expressions, at the fitted samples or at new ones."""

import ast
import operator
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError
from flair_dask.model.formula import functions
from flair_dask.model.formula.expression import OPERATORS, Column, Expression

# What each call has learned. It is filled at the fitted samples, and only read afterwards.
Learned = dict[ast.Call, dict[str, Any]]


@dataclass(frozen=True)
class Evaluator:
    """`columns` are floats or categoricals. Those named in `dates` count days from the epoch."""

    columns: Mapping[str, pd.Series]
    dates: Collection[str]
    learned: Learned
    as_in_r: bool

    def __call__(self, expression: Expression) -> Any:
        try:
            return self._value(expression.tree)
        except (
            ArithmeticError,
            AttributeError,
            LookupError,
            RecursionError,
            TypeError,
            ValueError,
        ) as error:
            raise FlairError(
                f"The term {expression.label!r} cannot be applied to the covariates: "
                f"{str(error).rstrip('.')}. Check its columns and arguments."
            ) from error

    def _value(self, node: ast.expr) -> Any:
        match node:
            case Column():
                return self.columns[node.name]
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return functions.CONTRASTS[name]
            case ast.List(items) | ast.Tuple(items):
                return [self._value(item) for item in items]
            case ast.UnaryOp(sign, operand):
                return OPERATORS[type(sign)](self._number(operand))
            case ast.BinOp(left, sign, right):
                return _combined(sign, self._number(left), self._number(right))
            case ast.Compare(left, signs, rights):
                pairs = zip(signs, pairwise(map(self._value, [left, *rights])), strict=True)
                return reduce(operator.and_, (_combined(sign, *pair) for sign, pair in pairs))
            case ast.Call(ast.Name(name)):
                return self._call(name, node)
        raise AssertionError(f"{ast.dump(node)} should have been refused")

    def _number(self, node: ast.expr) -> Any:
        """NumPy would add comparisons as `or`, and negate one as `not`."""
        value = self._value(node)
        return value.astype(np.float64) if self.as_in_r and is_logical(value) else value

    def _call(self, name: str, call: ast.Call) -> Any:
        value_of = self._number if name in functions.ELEMENTWISE else self._value
        arguments = [value_of(argument) for argument in call.args]
        keywords = {str(keyword.arg): self._value(keyword.value) for keyword in call.keywords}
        if name in functions.STATEFUL:
            keywords["_state"] = self.learned.setdefault(call, {})
        elif name == "season":
            keywords["_is_date"] = getattr(arguments[0], "name", None) in self.dates
        return functions.FUNCTIONS[name](*arguments, **keywords)


def is_logical(value: Any) -> bool:
    """What C() has made a factor already does not count."""
    return type(value) in (pd.Series, np.ndarray) and value.dtype == bool


def _combined(sign: ast.AST, left: Any, right: Any) -> Any:
    dimensions = {np.ndim(left), np.ndim(right)}
    if dimensions == {1, 2}:  # broadcasting would pair each sample with the others
        raise ValueError("it mixes one column with several, which needs ':' between two terms")
    if dimensions == {0} and isinstance(sign, ast.Pow):
        left = np.float64(left)  # as whole numbers, 9**9**9 would never end
    return OPERATORS[type(sign)](left, right)
