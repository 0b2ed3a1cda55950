"""Labels: their text where they were read as numbers or dates, and their near misses."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable

import pandas as pd

# Only a formula shows whether 1.10 is a number or a plot. Until then a frame carries the text, or
# "spelling", in a further column, whose name ends in a character that no header can hold.
_SPELLING = "\0"
MOST_COMPARED = 2000
_COORDINATE = re.compile(
    r"(decimal|utm|coords?|point|pos|grid|cell|centroid)?"
    r"([xy]|lon(g|gitude)?|lng|lat(itude)?|(east|north)(ing)?)(coord(inate)?s?|k?m|dd|deg|utm|wgs84)?"
    r"|utm[en]|coords[xy]?\d|coordinates|geometry"
)


def spelling_of(name: str) -> str:
    """The name of the column that holds another's text."""
    return name + _SPELLING


def is_spelling(name: object) -> bool:
    return str(name).endswith(_SPELLING)


def without_spellings(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.drop(columns=[*filter(is_spelling, frame.columns)])


def merges_labels(values: pd.Series, texts: pd.Series) -> bool:
    """Whether texts such as 1.1 and 1.10, or 01 and 1, have become one number."""
    if values.dtype.kind not in "iuf":
        return False
    return len({re.sub(r"[.,]0$", "", text) for text in texts.dropna().unique()}) > values.nunique()


def with_needed_spellings(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with only the spellings that tell apart labels which are equal as numbers."""
    spelled = (name for name in frame.columns if spelling_of(name) in frame)
    needed = {
        spelling_of(name)
        for name in spelled
        if merges_labels(frame[name], frame[spelling_of(name)])
    }
    return frame.drop(columns=[*{*filter(is_spelling, frame.columns)} - needed])


def as_labels(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """These columns as their text, where numbers would merge labels. No spellings are left."""
    frame = with_needed_spellings(frame)
    texts = {name: frame[spelling_of(name)] for name in names if spelling_of(name) in frame}
    return without_spellings(frame).assign(
        **{name: column.astype("category") for name, column in texts.items()}
    )


def near_misses(labels: Iterable[str], known: Collection[str]) -> dict[str, str]:
    """The known label that each may have been meant as. Site 21 is no slip for site 12."""
    by_key = {_plain(label): label for label in known}
    by_numbers: dict[tuple[str, ...], list[str]] = {}
    for key in by_key:
        by_numbers.setdefault(_numbers(key), []).append(key)
    found, compared = {}, 0
    for label in labels:
        keys = [key for key in map(_plain, _readings(label)) if key in by_key]
        if not keys and compared < MOST_COMPARED:
            rivals = by_numbers.get(_numbers(_plain(label)), [])
            compared += 1 + len(rivals) // 20
            keys = [key for key in rivals if _is_mistyped(_plain(label), key)]
        if keys:
            found[label] = by_key[keys[0]]
    return found


def is_coordinate(name: str) -> bool:
    """Whether the name is one such as `x`, `POINT_Y`, `decimalLatitude` or `utm_e`."""
    return _COORDINATE.fullmatch(re.sub(r"[\W_]", "", name.lower())) is not None


def similar_column(name: str, columns: Iterable[str]) -> str | None:
    """A column that may be meant by the name, such as `Site`, `sites` or `site_id` for `site`."""
    wanted = _plain(name)
    for column in columns:
        key = _plain(column)
        stems = {re.sub("(s|id|name|code|no)$", "", each) for each in (key, wanted)}
        if column != name and (len(stems) == 1 or _is_mistyped(key, wanted)):
            return column
    return None


def _plain(label: str) -> str:
    """Without case, accents, punctuation, leading zeros or a time of midnight."""
    text = unicodedata.normalize("NFKD", label.replace(" 00::00::00", "").replace(" 00:00:00", ""))
    parts = re.findall(r"\d+|[^\W\d_]", text.casefold())
    return "".join(f"{part.lstrip('0')}." if part.isdigit() else part for part in parts)


def _numbers(key: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\d*\.", key))


def _readings(label: str) -> list[str]:
    """With the dates that 06/02/2021 or 20210206 may be."""
    year_last = r"\b(\d\d?)[-/.](\d\d?)[-/.](?:20)?(\d\d)\b"
    return [
        label,
        re.sub(year_last, r"20\3-\2-\1", label),
        re.sub(year_last, r"20\3-\1-\2", label),
        re.sub(r"\b(\d{4})(\d\d)(\d\d)\b", r"\1-\2-\3", label),
    ]


def _is_mistyped(key: str, other: str) -> bool:
    """Whether two labels are nearly alike. Those of a series, as pondA and pondB, are not."""
    if key[:-1] == other[:-1] or min(len(key), len(other)) < 4 or _numbers(key) != _numbers(other):
        return False
    return difflib.SequenceMatcher(None, key, other).ratio() > 0.8
