"""Formulas as data. Formulaic would evaluate Python, so it sees only how the terms combine."""

import difflib
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from flair_dask.errors import FlairError, listing
from flair_dask.model.formula import operators, tokens
from flair_dask.model.formula.expression import Expression, column_named

LONGEST_FORMULA = 20_000
RESERVED = {"Intercept", "1", "0"}
_FACTOR = re.compile(
    rf"(?P<other>{tokens.TEXT}|%in%|(?:[0-9]+\.?|\.[0-9])[0-9]*(?!{tokens.WORD}))"
    rf"|{tokens.BACKTICKED}|(?:{tokens.WORD}\s*(?=[(\[])|(?={{))(?P<bracket>.)|{tokens.WORD}"
)
_STAND_IN = re.compile(r"_\d+_")


@dataclass(frozen=True)
class Formula:
    """Each factor in `terms` is a label, to be looked up among the values of `expressions`."""

    terms: formulaic.SimpleFormula
    expressions: list[Expression]

    @property
    def variables(self) -> list[str]:
        """The covariates that it uses."""
        return [*dict.fromkeys(name for each in self.expressions for name in each.variables)]

    @property
    def declared_factors(self) -> set[str]:
        return {name for each in self.expressions for name in each.declared_factors}

    def name_of(self, term: Term) -> str:
        """As formulaic prints it, with backticks only around a column that has a colon."""
        columns = self.variables
        name = ":".join(str(f) if f.expr in columns else f.expr for f in term.factors)
        return "Intercept" if name == "1" else name


def parse(text: str, columns: Collection[str], as_in_r: bool = True) -> Formula:
    """The checked formula. A dot in it stands for all the `columns`."""
    if len(text) > LONGEST_FORMULA:
        raise FlairError(f"The formula is longer than {LONGEST_FORMULA:,} characters. Shorten it.")
    outline, expressions = _outline(text, columns, as_in_r)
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
        for part in sorted(tokens.factors_of(term))
    )
    return [*dict.fromkeys(name for names in found for name in names)]


def without_dot(text: str, columns: Collection[str]) -> str:
    """The formula with these columns written out in place of a dot."""
    everything = " + ".join(map(tokens.quoted, columns)) or "1"
    try:
        dots = [span for span in _factor_spans(text) if text[span] == "."]
    except ValueError:
        return text  # `parse` says what is wrong with it
    for dot in reversed(dots):
        before, after = text[: dot.start], text[dot.stop :]
        stands_alone = before.strip() in ("", "~") and after.strip()[:1] in ("", "+", "-")
        text = before + (everything if stands_alone else f"({everything})") + after
    return text


def _factor_spans(text: str) -> Iterator[slice]:
    """Where each name, dot, call and expression in braces is."""
    end = 0
    while match := _FACTOR.search(text, end):
        is_open = match["bracket"]
        end = tokens.end_of_brackets(text, match.start("bracket")) if is_open else match.end()
        if not match["other"]:
            yield slice(match.start(), end)


def _expression(source: str, columns: Collection[str]) -> Expression:
    if re.fullmatch(f"{tokens.BACKTICKED}|{tokens.WORD}", source):
        return Expression.of_column(column_named(tokens.unquoted(source), columns))
    return Expression.read(source[1:-1] if source.startswith("{") else source, columns)


def _outline(
    text: str, columns: Collection[str], as_in_r: bool
) -> tuple[object, dict[str, Expression]]:
    """The terms, with a stand-in for each factor, and the expression that each stands for."""
    expressions: dict[str, Expression] = {}
    stand_ins: dict[str, str] = {}

    def stand_in(expression: Expression) -> str:
        name = stand_ins.setdefault(expression.label, f"_{len(stand_ins)}_")
        expressions.setdefault(name, expression)
        return name

    everything = [stand_in(Expression.of_column(name)) for name in columns]
    try:
        outline, end = "", 0
        for span in _factor_spans(text):
            source = text[span]
            name = "." if source == "." else stand_in(_expression(source, columns))
            outline, end = f"{outline}{text[end : span.start]} {name} ", span.stop
        context = {"__formulaic_variables_available__": everything}
        parser = operators.parser(as_in_r)
        return formulaic.Formula(
            outline + text[end:], _parser=parser, _context=context
        ), expressions
    except FlairError as error:
        raise FlairError(f"{error}{_quoting_hint(text, columns)}") from error
    except (FormulaicError, SyntaxError, RecursionError, TypeError, ValueError) as error:
        labels = {name: label for label, name in stand_ins.items()}
        reason = _STAND_IN.sub(lambda m: labels.get(m[0], m[0]), str(error).splitlines()[0])
        raise FlairError(
            f"Cannot read the formula {text!r}: {reason} Write it like '~ ph + site'."
            + _quoting_hint(text, columns)
        ) from error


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
    return f" Put the name in backticks: {tokens.quoted(max(names, key=len))}." if names else ""
