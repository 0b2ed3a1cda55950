"""From a formula's text to its fixed terms.

formulaic would run a factor as Python. So it gets a stand-in for each, and only combines the terms.
"""

import difflib
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product
from operator import mul
from typing import TypeAlias

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Factor, Operator, OrderedSet, Term

from flair_dask.errors import FlairError, listing
from flair_dask.model.formula import functions
from flair_dask.model.formula.expression import Call, Covariate, Expression, variables_in, walk
from flair_dask.values.formula_text import factors_of, is_name, pieces, quoted, tokens

LONGEST_FORMULA, MOST_TERMS = 20_000, 2000
RESERVED = {"Intercept", "1", "0"}

_Terms: TypeAlias = OrderedSet[Term]


@dataclass(frozen=True)
class Formula:
    """Each factor in `terms` is a label, to be looked up among the values of `expressions`."""

    terms: formulaic.SimpleFormula
    expressions: list[Expression]

    @property
    def variables(self) -> list[str]:
        """The covariates that it uses."""
        return variables_in(*(each.tree for each in self.expressions))

    @property
    def declared_factors(self) -> set[str]:
        return {*self.subjects(*functions.FACTORS)}

    def calls(self, *names: str) -> list[Call]:
        """Every call of these functions, at any depth."""
        nodes = walk(*(each.tree for each in self.expressions))
        return [node for node in nodes if isinstance(node, Call) and node.function in names]

    def subjects(self, *names: str) -> list[str]:
        """The covariates that these functions are applied to directly."""
        firsts = (call.arguments[0] for call in self.calls(*names))
        return [first.name for first in firsts if isinstance(first, Covariate)]

    def name_of(self, term: Term) -> str:
        """As formulaic prints it, with backticks only around a column that has a colon."""
        columns = self.variables
        name = ":".join(str(f) if f.expr in columns else f.expr for f in term.factors)
        return "Intercept" if name == "1" else name


def parse(text: str, columns: Collection[str], longest: int = LONGEST_FORMULA) -> Formula:
    """The checked formula. A dot in it stands for all the `columns`."""
    if len(text) > longest:
        raise FlairError(f"The formula is longer than {longest:,} characters. Shorten it.")
    outline, expressions = _outline(text, columns)
    if not isinstance(outline, formulaic.SimpleFormula):
        raise FlairError(
            f"The formula {text!r} has a left side or several parts. Every species is a "
            "response, so give only a right side, like '~ ph + site'."
        )
    if hint := _quoting_hint(text, columns, only_if_ambiguous=True):
        raise FlairError(f"The formula {text!r} reads a column's name as arithmetic.{hint}")
    if not any(str(term) == "1" for term in outline):
        raise FlairError("The model needs its intercept. Remove '0 +' or '- 1' from the formula.")
    used: dict[str, Expression] = {}

    def labelled(factor: Factor) -> Factor:
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            return factor
        expression = used.setdefault(factor.expr, expressions[factor.expr])
        return Factor(expression.label, eval_method="lookup")

    terms = [Term([labelled(factor) for factor in term.factors]) for term in outline]
    formula = Formula(formulaic.SimpleFormula(terms), [*used.values()])
    check_variables(formula.variables, text, columns)
    return formula


def variables_of(term: str, columns: Collection[str]) -> list[str]:
    """The covariates in one term, as a design names it."""
    found = (
        [part] if part in columns else parse(f"~ {part}", columns).variables
        for part in sorted(factors_of(term))
    )
    return [*dict.fromkeys(name for names in found for name in names)]


def without_dot(text: str, columns: Collection[str]) -> str:
    """The formula with these columns written out in place of a dot."""
    everything = " + ".join(map(quoted, columns)) or "1"
    try:
        found = pieces(text, open_groups=True)
    except ValueError:
        return text  # `parse` says what is wrong with it
    for at in (at for at, piece in enumerate(found) if piece == "."):
        before, after = "".join(found[:at]).strip(), "".join(found[at + 1 :]).strip()
        stands_alone = before in ("", "~") and after[:1] in ("", "+", "-")
        found[at] = everything if stands_alone else f"({everything})"
    return "".join(found)


def _outline(text: str, columns: Collection[str]) -> tuple[object, dict[str, Expression]]:
    """The terms, with a stand-in for each factor, and the expression that each stands for."""
    stand_ins: dict[str, str] = {}
    expressions: dict[str, Expression] = {}

    def stand_in(piece: str) -> str:
        first = tokens(piece)[0].strip()
        if re.fullmatch(r"[0-9]+\.?[0-9]*|\.[0-9]+", piece) or not (is_name(first) or first == "{"):
            return piece
        expression = Expression.read(piece, columns)
        name = stand_ins.setdefault(expression.label, f"_{len(stand_ins)}_")
        expressions.setdefault(name, expression)
        return f" {name} "

    try:
        outline = "".join(map(stand_in, pieces(without_dot(text, columns), open_groups=True)))
        return formulaic.Formula(outline, _parser=DefaultFormulaParser(_Operators())), expressions
    except FlairError as error:
        raise FlairError(f"{error}{_quoting_hint(text, columns)}") from error
    except (FormulaicError, SyntaxError, RecursionError, TypeError, ValueError) as error:
        labels = {name: label for label, name in stand_ins.items()}
        reason = re.sub(r"_\d+_", lambda m: labels.get(m[0], m[0]), str(error).splitlines()[0])
        raise FlairError(
            f"Cannot read the formula {text!r}: {reason} Write it like '~ ph + site'."
            + _quoting_hint(text, columns)
        ) from error


class _Operators(DefaultOperatorResolver):
    """formulaic's operators, with R's %in% and a limit on the terms that they make."""

    @property
    def operators(self) -> list[Operator]:
        return [*map(_adapted, super().operators)]


def _adapted(usual: Operator) -> Operator:
    symbol, precedence = usual.symbol, usual.precedence
    if symbol in ("^", "**"):
        combine = partial(_power, symbol)
    elif symbol in ("*", ":", "/"):
        combine = partial(_limited, usual.to_terms)
    elif symbol == "in":  # in R it binds between * and :
        combine, precedence = partial(_limited, _within), precedence + 50
    else:
        return usual
    return Operator(
        symbol, arity=2, precedence=precedence, associativity=usual.associativity, to_terms=combine
    )


def _limited(combine: Callable[[_Terms, _Terms], _Terms], left: _Terms, right: _Terms) -> _Terms:
    if len(left) * len(right) > 50 * MOST_TERMS or len(terms := combine(left, right)) > MOST_TERMS:
        raise FlairError(
            f"The formula's interactions make more than {MOST_TERMS:,} terms, and so too many "
            "columns. Cross fewer covariates, or lower the power."
        )
    return terms


def _interactions(left: _Terms, right: _Terms) -> _Terms:
    return OrderedSet(first * second for first, second in product(left, right))


def _within(nested: _Terms, parents: _Terms) -> _Terms:
    """R's %in%. formulaic's would add the parents themselves."""
    return _interactions(OrderedSet([reduce(mul, parents)]) if parents else parents, nested)


def _power(symbol: str, terms: _Terms, exponent: _Terms) -> _Terms:
    """Multiply one factor at a time. formulaic would list all 3¹² products of (a + b + c)^12."""
    text = " + ".join(map(str, exponent))
    if not text.isdecimal() or not int(text):
        raise ValueError(f"The right side of {symbol} must be a positive integer.")
    result = terms
    for _ in range(min(int(text), len(terms)) - 1):
        result = _limited(_interactions, result, terms)
    return result


def check_variables(used: list[str], text: str, columns: Collection[str]) -> None:
    if unknown := [name for name in used if name not in columns]:
        lowered = {name.lower(): name for name in columns}
        close = difflib.get_close_matches(unknown[0].lower(), lowered, 1)
        raise FlairError(
            f"The formula uses {listing(unknown)}, which the covariates do not have. "
            + (f"Did you mean {lowered[close[0]]!r}? " if close else "")
            + (f"They have {listing(columns, 30)}." if columns else "Give them with --covariates.")
            + _quoting_hint(text, columns)
        )
    if reserved := RESERVED.intersection(used):
        raise FlairError(
            f"A formula reads {listing(reserved)} as the intercept. Rename the column."
        )


def _quoting_hint(text: str, columns: Collection[str], only_if_ambiguous: bool = False) -> str:
    bare = "".join(text.split("`")[::2])
    names = [name for name in columns if not name.isidentifier() and name in bare]
    if only_if_ambiguous:
        # 'body-site' is valid as it stands: body, without site.
        names = [name for name in names if "-" in name.strip("-") and f"'{name}'" not in bare]
        names = [name for name in names if f'"{name}"' not in bare]
    return f" Put the name in backticks: {quoted(max(names, key=len))}." if names else ""
