"""The formulas of fits up to version 0.2, rewritten to give the same design under today's rules.

Then a logical was one column of 0 and 1 wherever it stood, NumPy did the arithmetic of comparisons
in its own way, `a %in% b` was `b / a`, and in version 0.1 a dot took in `depth`.
"""

import ast

import numpy as np
import pandas as pd

from flair_dask.stores.metadata import Encoding
from flair_dask.values.formula_text import backticked, python_tree, split_at, unquoted

# NumPy gives these of a logical in half precision.
_HALF_PRECISION = ("cos", "exp", "log1p", "sin")


def todays_formula(encoding: Encoding, covariates: pd.DataFrame) -> str:
    """A formula that gives the stored design, column for column, though under other names."""
    if encoding.as_in_r:
        return encoding.formula
    # The stored terms have the dot and every operator but ":" already written out.
    fixed = [
        ":".join(_factor(label, covariates) for label in split_at(":", term))
        for term in list(encoding.terms)[1:]
    ]
    summands = map(str.strip, split_at("+", encoding.formula))
    random = [each for each in summands if each.startswith(("(1 | ", "space(", "serial("))]
    return " + ".join(["~ 1", *fixed, *random])


def _factor(label: str, covariates: pd.DataFrame) -> str:
    if label.replace(".", "", 1).isdecimal() and label not in covariates:
        return label  # the 2 of 2:x
    if (name := label if label in covariates else unquoted(label)) in covariates:
        source, is_logical = backticked(name), covariates[name].dtype.kind == "b"
    else:
        tree, is_logical = _rewritten(python_tree(label))
        source = ast.unparse(tree)
    if is_logical:
        return f"I(1 * ({source}))"
    return source if label in covariates else f"{{{source}}}"


def _rewritten(node: ast.expr) -> tuple[ast.expr, bool]:
    """An expression with the value that this one had, and whether that was logical."""
    match node:
        case ast.Compare(left, signs, rights):
            return ast.Compare(_rewritten(left)[0], signs, [_rewritten(x)[0] for x in rights]), True
        case ast.BinOp(left, sign, right):
            (left, is_left), (right, is_right) = _rewritten(left), _rewritten(right)
            node = ast.BinOp(left, sign, right)
            if is_left and is_right and isinstance(sign, ast.Add | ast.Mult):  # `or` and `and`
                return python_tree(f"({ast.unparse(node)}) > 0"), True
        case ast.UnaryOp(sign, operand):
            operand, is_logical = _rewritten(operand)
            if is_logical:  # a minus was `not`
                test = "== 0" if isinstance(sign, ast.USub) else "> 0"
                return python_tree(f"({ast.unparse(operand)}) {test}"), True
            node = ast.UnaryOp(sign, operand)
        case ast.Call(ast.Name(name) as function, [subject, *settings], keywords):
            (subject, is_logical), name = _rewritten(subject), name.removeprefix("np.")
            if is_logical and name in ("I", "abs"):
                return subject, True
            if is_logical and name in _HALF_PRECISION:
                low, high = getattr(np, name)([False, True]).tolist()
                return python_tree(f"{low} + {high - low} * ({ast.unparse(subject)})"), False
            node = ast.Call(function, [subject, *settings], keywords)
    return node, False
