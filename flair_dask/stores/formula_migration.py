"""The formulas of formats 1 and 2, rewritten to give the same design under today's rules.

Then a logical was one column of 0 and 1 wherever it stood, NumPy did the arithmetic of comparisons
in its own way, `a %in% b` was `b / a`, and in format 1 a dot took in `depth`.
"""

import ast

import numpy as np

from flair_dask.stores.metadata import Encoding
from flair_dask.values.formula_text import backticked, python_tree, split_at, unquoted

# NumPy gives these of a logical in half precision.
_HALF_PRECISION = ("cos", "exp", "log1p", "sin")


def todays_formula(encoding: Encoding) -> str:
    """A formula that gives the stored design, column for column, though under other names."""
    # The stored terms have the dot and every operator but ":" already written out.
    fixed = [
        ":".join(_factor(label, encoding) for label in split_at(":", term))
        for term in list(encoding.terms)[1:]
    ]
    summands = map(str.strip, split_at("+", encoding.formula))
    random = [each for each in summands if each.startswith(("(1 | ", "space(", "serial("))]
    return " + ".join(["~ 1", *fixed, *random])


def _factor(label: str, encoding: Encoding) -> str:
    if label in encoding.variables or (":" in label and unquoted(label) in encoding.variables):
        name = label if label in encoding.variables else unquoted(label)
        # Any column without levels may be a logical, which a product turns into a number.
        return backticked(name) if name in encoding.levels else f"I(1 * {backticked(name)})"
    if label.replace(".", "", 1).isdecimal():
        return label  # the 2 of 2:x
    tree, is_logical = _rewritten(python_tree(label))
    return f"I(1 * ({ast.unparse(tree)}))" if is_logical else f"{{{ast.unparse(tree)}}}"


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
