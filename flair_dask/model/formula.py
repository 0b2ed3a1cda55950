"""Formulas as data. Formulaic evaluates Python, so only a small language is let through to it."""

import ast
import difflib
from collections.abc import Collection
from typing import Any

import formulaic
import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.code import sanitize_variable_names

from flair_dask.errors import FlairError, listing

MATHEMATICS = {
    name: getattr(np, name)
    for name in ("abs", "cos", "exp", "log", "log10", "log1p", "log2", "sin", "sqrt", "square")
}
TRANSFORMS = ("C", "I", "Q", "bs", "cc", "center", "cr", "poly", "scale", "season", "standardize")
FUNCTIONS = {
    *MATHEMATICS,
    *(f"np.{name}" for name in MATHEMATICS),
    *TRANSFORMS,
    *("Treatment", "contr.treatment", "contr.sum"),
}
# These take a number of columns to make.
EXPANDING = ("bs", "cc", "cr", "poly", "season")
MOST_COLUMNS = 100
LONGEST_FORMULA = 20_000
ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.FloorDiv)


def parse(text: str, columns: Collection[str]) -> tuple[formulaic.SimpleFormula, list[str]]:
    """The checked formula, and the covariates that it uses."""
    if len(text) > LONGEST_FORMULA:
        raise FlairError(f"The formula is longer than {LONGEST_FORMULA:,} characters. Shorten it.")
    context = {"__formulaic_variables_available__": list(columns)}
    try:
        formula = formulaic.Formula(text, _context=context)
    except (FormulaicError, SyntaxError, RecursionError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise FlairError(
            f"Cannot read the formula {text!r}: {reason} Write it like '~ ph + site'."
            + _quoting_hint(text, columns)
        ) from error
    if not isinstance(formula, formulaic.SimpleFormula):
        raise FlairError(
            f"The formula {text!r} has a left side or several parts. Every species is a "
            "response, so give only a right side, like '~ ph + site'."
        )
    if hint := _quoting_hint(text, columns, only_if_ambiguous=True):
        raise FlairError(f"The formula {text!r} reads a column's name as arithmetic.{hint}")
    if not any(str(term) == "1" for term in formula):
        raise FlairError("The model needs its intercept. Remove '0 +' or '- 1' from the formula.")
    used: list[str] = []
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "lookup":
            used.append(factor.expr)
        elif factor.eval_method.value == "python":
            used += _check_expression(factor.expr)
    if unknown := [name for name in dict.fromkeys(used) if name not in columns]:
        lowered = {name.lower(): name for name in columns}
        close = difflib.get_close_matches(unknown[0].lower(), lowered, 1)
        raise FlairError(
            f"The formula uses {listing(unknown)}, which the covariates do not have. "
            + (f"Did you mean {lowered[close[0]]!r}? " if close else "")
            + (f"They have {listing(columns, 30)}." if columns else "Give them with --covariates.")
            + _quoting_hint(text, columns)
        )
    return formula, list(dict.fromkeys(used))


def quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _quoting_hint(text: str, columns: Collection[str], only_if_ambiguous: bool = False) -> str:
    bare = "".join(text.split("`")[::2])
    names = [name for name in columns if not name.isidentifier() and name in bare]
    if only_if_ambiguous:
        # 'body-site' is valid as it stands: body, without site.
        names = [name for name in names if "-" in name.strip("-") and f"'{name}'" not in bare]
        names = [name for name in names if f'"{name}"' not in bare]
    return f" Put the name in backticks: `{max(names, key=len)}`." if names else ""


def _check_expression(source: str) -> list[str]:
    aliases: dict[str, str] = {}
    try:
        tree = ast.parse(sanitize_variable_names(source, {}, aliases).strip(), mode="eval")
        return [aliases.get(name, name) for name in _names(tree.body, source)]
    except (SyntaxError, RecursionError) as error:
        raise _refusal(source) from error


def _names(node: ast.expr, source: str) -> list[str]:
    """The covariates in an expression of columns, numbers, arithmetic and known functions."""
    match node:
        case ast.Name(name):
            return [name]
        case ast.Constant(int() | float()):
            return []
        case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
            return _names(operand, source)
        case ast.BinOp(left, operator, right) if isinstance(operator, ARITHMETIC):
            names = _names(left, source) + _names(right, source)
            if names or not isinstance(operator, ast.Pow):  # 9**9**9 would never end
                return names
        case ast.Compare(left, _, rights):
            return [name for part in (left, *rights) for name in _argument(part, source)]
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return [name]
        case ast.Call(function, arguments, keywords) if ast.unparse(function) in FUNCTIONS - {"Q"}:
            settings = [*arguments[1:], *(keyword.value for keyword in keywords)]
            if ast.unparse(function) in EXPANDING:
                sizes = [*arguments[1:], *(k.value for k in keywords if k.arg in _SIZE_KEYWORDS)]
                if not all(map(_is_small, sizes)):
                    raise FlairError(f"{source!r} must ask for 1 to {MOST_COLUMNS} columns.")
            if all(keyword.arg and not keyword.arg.startswith("_") for keyword in keywords):
                return [n for part in (*arguments[:1], *settings) for n in _argument(part, source)]
    raise _refusal(source)


_SIZE_KEYWORDS = ("degree", "df", "harmonics")


def _is_small(node: ast.expr) -> bool:
    value: Any = getattr(node, "value", None)
    return isinstance(value, int) and 1 <= value <= MOST_COLUMNS


def _argument(node: ast.expr, source: str) -> list[str]:
    """An argument may also be text or a list, such as levels or knots."""
    if isinstance(node, ast.Constant) or ast.unparse(node) in ("contr.treatment", "contr.sum"):
        return []
    if isinstance(node, ast.List | ast.Tuple):
        return [name for item in node.elts for name in _argument(item, source)]
    return _names(node, source)


def _refusal(source: str) -> FlairError:
    return FlairError(
        f"The formula term {source!r} is not allowed. A formula may use covariates, numbers, "
        f"arithmetic, comparisons and these functions: {', '.join([*MATHEMATICS, *TRANSFORMS])}."
    )
