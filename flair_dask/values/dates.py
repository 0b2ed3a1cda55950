"""Dates, wherever their spelling leaves no doubt about day and month."""

import re

import pandas as pd
from pandas.api.types import is_string_dtype

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"(?:[T ]\s*\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?:\s*[AP]M)?)?"
_ZONE = r"\s*(?:Z|UTC|[-+]\d\d:?\d\d)"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_CLOCK}(?:{_ZONE})?", re.I)
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}|\d\d){_CLOCK}", re.I)
_NAMED_MONTH = re.compile(
    rf"(?:\d\d?[- ]{_MONTH}[- ,]+(?:\d{{4}}|\d\d)|{_MONTH} \d\d?,? \d{{4}}){_CLOCK}", re.I
)
_SPAN = r"-?\d+ days?,? \+?\d\d?:\d\d:\d\d(?:\.\d+)?"  # as pandas and Python print one
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def is_date(text: str) -> bool:
    return any(form.fullmatch(text) for form in (_YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH))


def parse_dates(column: pd.Series) -> pd.Series | None:
    """The column as local times; None unless every value is a date that reads one way."""
    texts = column.dropna().unique()
    if not len(texts) or not all(isinstance(text, str) and is_date(text) for text in texts):
        return None
    day_first = _day_first([match for text in texts if (match := _YEAR_LAST.fullmatch(text))])
    if day_first is None:
        return None
    ordered = [_year_first(text, day_first) for text in texts]
    dates = pd.to_datetime(ordered, format="mixed", errors="coerce")
    if dates.hasnans or dates.min() < pd.Timestamp.min or dates.max() > pd.Timestamp.max:
        return None
    return column.map(pd.Series(dates.as_unit("ns"), texts))


def serial_dates(column: pd.Series) -> pd.Series | None:
    """From a spreadsheet's day numbers; None unless all fall between 1950 and 2100."""
    if column.dtype.kind not in "iuf" or not column.notna().any():
        return None
    if not column.dropna().between(18264, 73051).all():
        return None
    seconds = pd.to_timedelta((column.astype(float) * 86400).round(), unit="s")
    return (pd.Timestamp("1899-12-30") + seconds).astype("M8[ns]")


def compact_dates(column: pd.Series) -> pd.Series | None:
    """From 20210315, with or without a time; None unless all are dates from 1900 to 2100."""
    digits = _digits(column)
    form = _COMPACT.get(len(digits.iloc[0])) if len(digits) else None
    if form is None or not _are_dates(digits, form):
        return None
    dates = pd.to_datetime(digits, format=form).astype("M8[ns]")
    return column.astype(object).map(dates).astype("M8[ns]")


def are_packed(column: pd.Series) -> bool:
    """Whether numbers are dates run together in any order: 202103, 210315 or 15032021."""
    if column.dtype.kind not in "iuf" or not len(digits := _digits(column)):
        return False
    width = digits.str.len().max()
    forms = {6: ("%Y%m", "%y%m%d"), 7: ("%Y%j",), 8: ("%Y%m%d", "%d%m%Y", "%m%d%Y")}
    # A slip in a few does not make numbers of the rest.
    return any(_are_dates(digits.str.zfill(width), form, 0.9) for form in forms.get(width, ()))


def _digits(column: pd.Series) -> pd.Series:
    """The text of each distinct value; empty unless all are whole numbers."""
    values = pd.Index(column.dropna().unique(), dtype=object)
    texts = pd.Series([str(value).removesuffix(".0") for value in values], values, object)
    return texts if all(map(str.isdecimal, texts)) else texts.iloc[:0]


def _are_dates(digits: pd.Series, form: str, share: float = 1) -> bool:
    years = pd.to_datetime(digits, format=form, errors="coerce").dt.year
    is_full = digits.str.len() == len(pd.Timestamp("2000-01-01").strftime(form))
    return bool((years.between(1900, 2100) & is_full).mean() >= share)


def span_days(column: pd.Series) -> pd.Series | None:
    """Time spans in days; None for anything else."""
    if is_string_dtype(column.dtype) and _all_match(column, _SPAN):
        column = pd.to_timedelta(column)
    return column / pd.Timedelta(days=1) if column.dtype.kind == "m" else None


def are_spans(column: pd.Series) -> bool:
    """Whether this is text such as `3 days`, which may as well name a treatment."""
    return _all_match(column, r"-?[\d.]+ (?:sec|min|hour|day|week)s?") and column.nunique() > 2


def _all_match(column: pd.Series, pattern: str) -> bool:
    values = column.dropna().unique()
    return len(values) > 0 and all(re.fullmatch(pattern, str(value)) for value in values)


def _day_first(dates: list[re.Match[str]]) -> bool | None:
    """Whether the day comes before the month; None if the dates do not show it."""
    if any(len(date[4]) == 2 and date[2] != "/" for date in dates):
        return None  # 24-03-12 may begin with its year, and 1.2.10 may be a code
    first, second = (any(int(date[part]) > 12 for date in dates) for part in (1, 3))
    if first or second:
        return None if first and second else first
    return all(date[2] == "." or int(date[1]) == int(date[3]) for date in dates) or None


def _year_first(text: str, day_first: bool) -> str:
    if date := _YEAR_LAST.fullmatch(text):
        day, month = (date[1], date[3]) if day_first else (date[3], date[1])
        year = date[4] if len(date[4]) == 4 else ("19" if int(date[4]) > 68 else "20") + date[4]
        return f"{year}-{month}-{day}{text[date.end(4) :]}"
    # The local day is what sets the season, so a time zone is dropped and not applied.
    return re.sub(rf"(?i)(?<=:\d\d)(\.\d+)?{_ZONE}$", r"\1", text)
