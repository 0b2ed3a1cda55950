"""Covariates as a formula shows them to be meant, and refusals of what it would misread."""

import re
from collections.abc import Iterator

import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.model.formula import functions
from flair_dask.model.formula.expression import Call, Covariate, variables_in
from flair_dask.model.formula.parsing import Formula
from flair_dask.values import dates
from flair_dask.values.columns import is_text, missing_terms, similar_levels
from flair_dask.values.formula_text import quoted
from flair_dask.values.labels import as_labels

AS_DATES = "Write the dates like 2021-03-15."


def as_meant(
    covariates: pd.DataFrame, formula: Formula, labels: set[str], times: set[str]
) -> pd.DataFrame:
    """Labels as their text, time spans as days, and 20210315 as a date.

    `labels` and `times` are the columns that the random terms take as such.
    """
    covariates = as_labels(covariates, labels | formula.declared_factors)
    times = times | {*formula.subjects("season")}
    # In `date > 20210601` it must stay the number that it is compared with.
    in_arithmetic = variables_in(*formula.calls("arithmetic", "comparison"))
    changed = {}
    for name in times | ({*formula.variables} - formula.declared_factors):
        column = covariates[name]
        may_be_dates = name not in in_arithmetic and (name in times or column.dtype.kind in "iuf")
        if (days := dates.span_days(column)) is not None:
            changed[name] = days
        elif may_be_dates and (found := dates.compact_dates(column)) is not None:
            changed[name] = found
    return covariates.assign(**changed)


def refuse_misreadings(covariates: pd.DataFrame, formula: Formula) -> None:
    for name in formula.subjects("season"):
        _check_days(covariates[name])
    for call in formula.calls("C"):
        _check_reference(call, covariates)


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
    logarithms = (name for name in functions.ELEMENTWISE if "log" in name)
    return {*variables_in(*formula.calls(*logarithms))}


def is_named(name: object, pattern: str) -> bool:
    """Whether the pattern is in a column's name, with `decimalLat` read as `decimal_lat`."""
    return bool(re.search(pattern, re.sub("(?<=[a-z])(?=[A-Z])", "_", str(name)).lower()))


def _check_days(column: pd.Series) -> None:
    """Days may run on over several years, so only what looks like another unit is refused."""
    if column.dtype.kind not in "iuf":
        return
    name, values = quoted(str(column.name)), column.dropna()
    is_whole, low, high = (values % 1 == 0).all(), values.min(), values.max()
    if high <= 53 and is_named(column.name, "week|(?<![a-z])wk|^woy$"):
        unit, remedy = "weeks", f"Write season(7 * {name} - 3)."
    elif (is_whole and low >= 0 and high <= 12) or (
        high <= 120 and is_named(column.name, "^(?!.*day).*month")
    ):
        unit, remedy = "months", f"Write season(30.4 * {name} - 15)."
    elif low >= 1900 and high <= 2100:
        unit, remedy = "years", AS_DATES
    elif high >= 1e7 or dates.are_packed(column):
        unit, remedy = "dates or times", AS_DATES
    else:
        return
    raise FlairError(
        f"season({name}) needs dates or days of the year, but {listing(values.unique(), 3)} look "
        f"like {unit}. {remedy} If they are days, write season(I({name}))."
    )


def _check_reference(call: Call, covariates: pd.DataFrame) -> None:
    """In R contr.treatment takes the number of levels, and `base` is a position among them."""
    subject, *settings = call.arguments
    for setting in (*settings, *call.keywords.values()):
        match setting:
            case Call("contr.treatment", [int() | float() as n, *_]):
                written = f"{n}"
            case Call("contr.treatment", [], {"base": int(n)}):
                column = covariates[subject.name] if isinstance(subject, Covariate) else pd.Series()
                is_numeric = not functions.is_categorical(column)
                if is_numeric and sorted(column.dropna().unique())[n - 1 : n] == [n]:
                    continue
                written = f"base={n}"
            case _:
                continue
        raise FlairError(
            f"In R, the {n} in contr.treatment({written}) is not the name of a level. Write "
            f"Treatment({n}) to compare with the level {n}, or contr.treatment('name') for a level "
            "that is text. With neither, the first level is the reference."
        )
