"""The covariates of new samples, read as the fitted ones were: one row cannot show its type."""

from collections.abc import Iterable

import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.model.formula.functions import is_categorical, with_used_levels
from flair_dask.values import dates
from flair_dask.values.labels import near_misses, spelling_of, without_spellings


def respelled(new: pd.DataFrame, fitted: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """With labels in the fit's spelling, where they are sure to be the same ones."""
    changed = {}
    for name in filter(new.__contains__, names):
        column, known = new[name], fitted[name]
        if is_categorical(known) and spelling_of(name) in new:
            texts, levels = new[spelling_of(name)], known.astype(str)
            # Where the fit has both 1.1 and 1.10, the number says nothing.
            numbers = pd.to_numeric(pd.Series(levels.unique()), errors="coerce").dropna()
            is_text = texts.isin(levels) | numbers.duplicated().any()
            if is_text.any():
                changed[name] = texts.where(
                    is_text, column.astype(str).str.removesuffix(".0").mask(column.isna())
                )
        elif known.dtype.kind == "M" and (found := dates.compact_dates(column)) is not None:
            changed[name] = found
        elif known.dtype.kind == "f" and (days := dates.span_days(column)) is not None:
            changed[name] = days
    return without_spellings(new).assign(**changed)


def like_fitted(fitted: pd.Series, new: pd.Series) -> pd.Series:
    if is_categorical(fitted):
        return _as_levels(fitted, new)
    try:
        if fitted.dtype.kind == "M":
            if new.dtype.kind in "biuf":
                raise ValueError("it holds numbers")
            return pd.to_datetime(new, format="ISO8601")
        if new.dtype.kind in "mM":
            raise ValueError("it holds dates or time spans")
        return pd.to_numeric(new.astype(object))
    except (ValueError, TypeError) as error:
        kind = "dates such as 2024-03-31" if fitted.dtype.kind == "M" else "numbers"
        raise FlairError(f"The covariate {new.name!r} must hold {kind}: {error}") from error


def _as_levels(fitted: pd.Series, new: pd.Series) -> pd.Series:
    levels = {str(level): level for level in fitted.unique()}
    if new.dtype.kind == "f":
        levels |= {str(float(text)): level for text, level in levels.items() if text.isdigit()}
    text = new.astype(str)
    if unseen := sorted(set(text) - set(levels)):
        meant = near_misses(unseen[:1], [*map(str, fitted.unique())]).values()
        raise FlairError(
            f"The covariate {new.name!r} has the level {listing(unseen)}, which the fit never "
            f"saw. {f'Did you mean {listing(meant)}? ' * bool(meant)}"
            f"Use one of {listing(fitted.unique(), 20)}."
        )
    return text.map(levels).astype(with_used_levels(fitted).dtype)
