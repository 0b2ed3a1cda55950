"""What a formula shows its covariates to be, and where it would fit something else."""

import ast
import re
from collections.abc import Iterator

import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.model.formula import functions
from flair_dask.model.formula.expression import Column, function_name
from flair_dask.model.formula.parsing import Formula
from flair_dask.model.formula.tokens import quoted
from flair_dask.model.terms.syntax import Term
from flair_dask.values import dates
from flair_dask.values.columns import is_text, missing_terms, similar_levels
from flair_dask.values.labels import as_labels

_LATITUDE = re.compile(r"(?:^|[\W_]|decimal)lat(?:itude|dd|deg)?(?![a-z])|^(?:y|north(?:ing)?)$")
_LONGITUDE = re.compile(
    r"(?:^|[\W_]|decimal)(?:lon|long|lng|longitude)(?:dd|deg)?(?![a-z])|^(?:x|east(?:ing)?)$"
)
_AS_DATES = "Write the dates like 2021-03-15."


def as_meant(covariates: pd.DataFrame, formula: Formula, random: list[Term]) -> pd.DataFrame:
    """Labels as their text, time spans as days, and 20210315 as a date."""
    groups = {name for term in random for name in term.groups}
    covariates = as_labels(covariates, groups | formula.declared_factors)
    times = {name for term in random if term.kind == "serial" for name in term.coordinates}
    times |= {*_subjects(formula, "season")}
    # In `date > 20210601` it must stay the number that it is compared with.
    in_arithmetic = {
        node.name
        for outer in _nodes(formula)
        if isinstance(outer, ast.BinOp | ast.Compare)
        for node in ast.walk(outer)
        if isinstance(node, Column)
    }
    changed = {}
    for name in times | ({*formula.variables} - formula.declared_factors):
        column = covariates[name]
        may_be_dates = name not in in_arithmetic and (name in times or column.dtype.kind in "iuf")
        if (days := dates.span_days(column)) is not None:
            changed[name] = days
        elif may_be_dates and (found := dates.compact_dates(column)) is not None:
            changed[name] = found
    return covariates.assign(**changed)


def refuse_misreadings(covariates: pd.DataFrame, formula: Formula, random: list[Term]) -> None:
    for name in _subjects(formula, "season"):
        _check_days(covariates[name])
    for node in _nodes(formula):
        if isinstance(node, ast.Call) and function_name(node) == "C":
            _check_reference(node, covariates)
    for term in random:
        if term.kind == "serial" and dates.are_packed(column := covariates[term.coordinates[0]]):
            raise FlairError(
                f"{term} would take {listing(column.unique(), 3)} as plain numbers, but they "
                f"look like dates or months. {_AS_DATES} If they are numbers, subtract the first."
            )
        if term.degrees:
            first, second = term.coordinates
            if _is_named(first, _LATITUDE) or _is_named(second, _LONGITUDE):
                raise FlairError(
                    f"{term} seems to have the latitude first. Longitude comes first: write "
                    f"space({quoted(second)}, {quoted(first)}, degrees=True), or rename them."
                )


def label_cautions(column: pd.Series) -> Iterator[str]:
    name = column.name
    for group in similar_levels(column):
        yield (
            f"The levels {listing(group)} of {name!r} differ only in case or spaces, and are "
            "fitted as different levels. If they are one, make them the same and fit again."
        )
    if terms := missing_terms(column):
        yield (
            f"In {name!r}, {listing(terms)} ({column.isin(terms).sum():,} rows) is fitted as a "
            "level like any other. If it means a missing value, fill those rows in or drop them."
        )
    if is_text(column) and dates.are_spans(column):
        yield (
            f"{name!r} holds text such as {listing(column.unique(), 2)}, and is fitted as a "
            "factor. For a trend with time, write plain numbers."
        )


def logged(formula: Formula) -> set[str]:
    """The covariates that are inside a logarithm."""
    calls = (node for node in _nodes(formula) if isinstance(node, ast.Call))
    logs = (call for call in calls if "log" in (function_name(call) or ""))
    return {node.name for call in logs for node in ast.walk(call) if isinstance(node, Column)}


def _nodes(formula: Formula) -> Iterator[ast.AST]:
    return (node for each in formula.expressions for node in ast.walk(each.tree))


def _subjects(formula: Formula, function: str) -> Iterator[str]:
    """The covariates that it is applied to as they stand."""
    for node in _nodes(formula):
        match node:
            case ast.Call(ast.Name(name), [Column() as column, *_]) if name == function:
                yield column.name


def _is_named(name: str, pattern: re.Pattern[str]) -> bool:
    return bool(pattern.search(re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower()))


def _check_days(column: pd.Series) -> None:
    """Days may run on over several years, so only what looks like another unit is refused."""
    if column.dtype.kind not in "iuf":
        return
    name, values = quoted(str(column.name)), column.dropna()
    is_whole, low, high = (values % 1 == 0).all(), values.min(), values.max()
    if high <= 53 and _is_named(str(column.name), re.compile("week|(?<![a-z])wk|^woy$")):
        unit, remedy = "weeks", f"Write season(7 * {name} - 3)."
    elif (is_whole and low >= 0 and high <= 12) or (
        high <= 120 and _is_named(str(column.name), re.compile("^(?!.*day).*month"))
    ):
        unit, remedy = "months", f"Write season(30.4 * {name} - 15)."
    elif low >= 1900 and high <= 2100:
        unit, remedy = "years", _AS_DATES
    elif high >= 1e7 or dates.are_packed(column):
        unit, remedy = "dates or times", _AS_DATES
    else:
        return
    raise FlairError(
        f"season({name}) needs dates or days of the year, but {listing(values.unique(), 3)} look "
        f"like {unit}. {remedy} If they are days, write season(I({name}))."
    )


def _check_reference(call: ast.Call, covariates: pd.DataFrame) -> None:
    """In R contr.treatment takes the number of levels, and `base` is a position among them."""
    subject = call.args[0]
    for setting in (*call.args[1:], *(keyword.value for keyword in call.keywords)):
        match setting:
            case ast.Call(ast.Name("contr.treatment"), [ast.Constant(int() | float() as n), *_]):
                pass
            case ast.Call(ast.Name("contr.treatment"), [], [ast.keyword(_, ast.Constant(int(n)))]):
                column = covariates[subject.name] if isinstance(subject, Column) else pd.Series()
                is_numeric = not functions.is_categorical(column)
                if is_numeric and sorted(column.dropna().unique())[n - 1 : n] == [n]:
                    continue
            case _:
                continue
        raise FlairError(
            f"In R, the {n} in {ast.unparse(setting)} is not the name of a level. Write "
            f"Treatment({n}) to compare with the level {n}, or contr.treatment('name') for a level "
            "that is text. With neither, the first level is the reference."
        )
