"""One factor of a formula, such as `log(depth)`, read into a tree that is walked and never run."""

import ast
import copy
import operator
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

from flair_dask.errors import FlairError
from flair_dask.model.formula import functions, tokens

MOST_COLUMNS = 100
OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.FloorDiv: operator.floordiv,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_SIZE_KEYWORDS = ("degree", "df", "harmonics")
_PIECE = re.compile(
    rf"{tokens.TEXT}|(?P<quoted>{tokens.BACKTICKED})"
    rf"|(?P<word>{tokens.WORD})(?=\s*(?P<then>\(|=(?!=))?)|\^"
)
_R_CONSTANTS = {"TRUE": "True", "FALSE": "False"}


class Column(ast.expr):
    """A covariate in the tree. Python's own names cannot hold every column's name."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name


@dataclass(frozen=True)
class Expression:
    """`label` begins the names of its design columns. A call's `func` is a name in `FUNCTIONS`."""

    label: str
    tree: ast.expr

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(name, Column(name))

    @classmethod
    def read(cls, source: str, columns: Collection[str]) -> "Expression":
        python, words = _as_python(source, columns)
        try:
            tree = ast.parse(f"({python})", mode="eval").body
            label = _label(tree, words)
            tree = _Resolver(words).visit(tree)
            _check_values(tree, source)
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise _refusal(source) from error
        return cls(label, tree)

    @property
    def variables(self) -> list[str]:
        return [*_variables(self.tree)]

    @property
    def declared_factors(self) -> list[str]:
        """The covariates that it turns into factors as they stand."""
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        subjects = (call.args[0] for call in calls if function_name(call) in functions.FACTORS)
        return [subject.name for subject in subjects if isinstance(subject, Column)]


def function_name(call: ast.Call) -> str | None:
    return call.func.id if isinstance(call.func, ast.Name) else None


def column_named(name: str, columns: Collection[str]) -> str:
    """The micro sign and the Greek mu look alike, so either finds a column that has the other."""
    if name in columns:
        return name
    plain = unicodedata.normalize("NFKC", name)
    alike = [column for column in columns if unicodedata.normalize("NFKC", column) == plain]
    return alike[0] if len(alike) == 1 else name


@dataclass(frozen=True)
class _Word:
    name: str
    is_column: bool
    is_quoted: bool = False


def _as_python(source: str, columns: Collection[str]) -> tuple[str, dict[str, _Word]]:
    """The text with a stand-in for each name, so that none is a keyword or hides a function."""
    words: dict[str, _Word] = {}

    def replace(match: re.Match[str]) -> str:
        text = match[0]
        if text == "^":
            return "**"  # in the text, so that it binds as tightly as a power does
        if match["quoted"]:
            word = _Word(column_named(tokens.unquoted(text), columns), True, is_quoted=True)
        elif not match["word"] or match["then"] == "=" or re.match(r"[.0-9]\d|[0-9]", text):
            return text
        elif text in ("True", "False", "None") or (text in _R_CONSTANTS and text not in columns):
            return _R_CONSTANTS.get(text, text)
        elif match["then"] or text in functions.CONTRASTS:
            word = _Word(text, is_column=False)
        else:
            word = _Word(column_named(text, columns), is_column=True)
        words[stand_in := f"_{len(words)}"] = word
        return f" {stand_in} "

    return _PIECE.sub(replace, source), words


def _label(tree: ast.expr, words: dict[str, _Word]) -> str:
    """Spaced as Python prints it. Stored fits name their coefficients this way."""
    quoted = {word.name for word in words.values() if word.is_quoted}
    tree = copy.deepcopy(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and (word := words.get(node.id)):
            is_quoted = word.is_column and word.name in quoted
            node.id = tokens.backticked(word.name) if is_quoted else word.name
    return ast.unparse(tree)


class _Resolver(ast.NodeTransformer):
    """Puts columns and functions in the place of their stand-ins."""

    def __init__(self, words: dict[str, _Word]) -> None:
        self.words = words

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if (word := self.words.get(node.id)) is None:
            raise ValueError(node.id)
        return Column(word.name) if word.is_column else ast.Name(word.name, ast.Load())

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return Column(name)
        for keyword in node.keywords:
            if keyword.arg in ("data", "values") and not node.args:
                return ast.Call(
                    node.func, [keyword.value], [k for k in node.keywords if k is not keyword]
                )
        return node


def _variables(node: ast.AST) -> Iterator[str]:
    if isinstance(node, Column):
        yield node.name
    for child in ast.iter_child_nodes(node):
        yield from _variables(child)


def _check_values(node: ast.expr, source: str) -> None:
    """Let through columns, numbers, arithmetic, comparisons and known functions of them."""
    match node:
        case Column() | ast.Constant(int() | float()):
            parts = []
        case ast.UnaryOp(sign, operand) if type(sign) in OPERATORS:
            parts = [operand]
        case ast.BinOp(left, sign, right) if type(sign) in OPERATORS:
            parts = [left, right]
        case ast.Compare(left, signs, rights) if all(type(sign) in OPERATORS for sign in signs):
            parts = [part for part in (left, *rights) if not isinstance(part, ast.Constant)]
        case ast.Call(ast.Name(name), [subject], []) if name in functions.ELEMENTWISE:
            parts = [subject]
        case ast.Call(ast.Name(name), [subject, *settings], named) if name in functions.TRANSFORMS:
            _check_settings(settings, named, source)
            sizes = [*settings, *(each.value for each in named if each.arg in _SIZE_KEYWORDS)]
            if name in functions.EXPANDING and not all(map(_is_small, sizes)):
                raise FlairError(f"{source!r} must ask for 1 to {MOST_COLUMNS} columns.")
            parts = [subject]
        case ast.Call(ast.Name(name)) if name in functions.ELEMENTWISE:
            raise FlairError(
                f"The formula term {source!r} is not allowed: {name} takes one argument."
                + " For another base, use log2 or log10." * name.endswith("log")
            )
        case _:
            raise _refusal(source)
    for part in parts:
        _check_values(part, source)


def _check_settings(settings: list[ast.expr], named: list[ast.keyword], source: str) -> None:
    """A setting may also be text, a list or a contrast, and is the same for every sample."""
    if not all(each.arg and not each.arg.startswith("_") for each in named):
        raise _refusal(source)
    for node in (*settings, *(each.value for each in named)):
        match node:
            case ast.Constant():
                pass
            case ast.Name(name) if name in functions.CONTRASTS:
                pass
            case ast.List(items) | ast.Tuple(items):
                _check_settings(items, [], source)
            case ast.Call(ast.Name(name), items, keywords) if name in functions.SETTINGS:
                _check_settings(items, keywords, source)
            case _:
                _check_values(node, source)
                for name in _variables(node):
                    raise FlairError(
                        f"The formula term {source!r} is not allowed: only a function's first "
                        f"argument may use a covariate. If {name!r} is a level, put it in quotes."
                    )


def _is_small(node: ast.expr) -> bool:
    value: Any = getattr(node, "value", None)
    return isinstance(value, int) and 1 <= value <= MOST_COLUMNS


def _refusal(source: str) -> FlairError:
    known = ", ".join([*functions.MATHEMATICS, *functions.TRANSFORMS, "Q"])
    return FlairError(
        f"The formula term {source!r} is not allowed. A formula may use covariates, numbers, "
        f"arithmetic, comparisons and these functions: {known}."
    )
