"""Ids as text, and the headers by which other tools say what a column holds."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from flair_dask import read_options
from flair_dask.errors import FlairError, listing

# Written as `key` gives them. Where a table has several, the first wins.
SAMPLE_HEADERS = (
    *("materialsampleid", "sampleid", "samplename", "sample", "samples", "eventid"),
    "sampname",
)
SITE_HEADERS = ("siteid", "site", "plotid", "plot", "stationid", "station")
FEATURE_HEADERS = (
    *("otuid", "featureid", "asvid", "zotuid", "speciesid", "taxonid", "observationid"),
    *("otu", "otus", "feature", "asv", "asvs", "zotu"),
)
SPECIES_HEADERS = (*FEATURE_HEADERS, "scientificname", "species", "speciesname", "taxon", "taxa")
TAXON_NUMBERS = ("taxonomyid", "taxid", "ncbitaxid", "cladetaxid", "ncbitaxonomyid")
ID_HEADERS = (*SAMPLE_HEADERS, *SPECIES_HEADERS, "id")
TOTALS = ("total", "totals", "sum", "grandtotal", "totalreads", "rowsums", "colsums")
UNNAMED_HEADERS = ("", "rownames", "unnamed0", "indexlevel0")
LINEAGE_HEADERS = ("taxonomy", "consensuslineage", "lineage", "taxon", "classification")
RANKS = read_options.RANKS

_PUNCTUATION = dict.fromkeys(map(ord, "#._:- \t\n\r\f\v\u00a0\u2007\u2009\u202f\u3000"))
_SEQUENCE = re.compile("[ACGTUN]{30,}", re.I)


def key(header: object) -> str:
    """A header without case or punctuation: `#Sample ID` and `sample_id` are one."""
    return str(header).translate(_PUNCTUATION).lower()


def keys(headers: Sequence[str] | np.ndarray) -> list[str]:
    """The key of each, in one pass over them all."""
    joined = key("\0".join(headers)).split("\0")
    return joined if len(joined) == len(headers) else [*map(key, headers)]


def find_column(keys: Sequence[str], wanted: Iterable[str]) -> int | None:
    """The position of the most wanted header."""
    return next((keys.index(name) for name in wanted if name in keys), None)


def tidy(text: str) -> str:
    """Without padding, and with one spelling of each accent and of the space."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\u00a0", " ")
    return text.strip()


def id_text(value: object) -> str:
    if isinstance(value, bytes):
        value = value.decode()
    if isinstance(value, str):
        return tidy(str(value))
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return "" if pd.isna(value) is True else str(value)


def as_ids(values: Iterable[object]) -> pd.Index:
    return pd.Index([id_text(value) for value in values], dtype=object)


def is_default(index: pd.Index) -> bool:
    """Whether pandas made up this index, so that it holds no ids."""
    counts_up = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    return counts_up and index.name is None


def is_row_numbers(ids: Sequence[str] | np.ndarray) -> bool:
    """Whether these are the rising numbers that R and pandas write in place of ids."""
    if not all(name.isdecimal() and name == str(int(name)) for name in ids):
        return False
    return bool((np.diff([int(name) for name in ids]) > 0).all())


def gives_way(named: pd.Index, first: pd.Index) -> bool:
    """Whether the first column should be the ids, as the one named so has gaps or repeats."""

    def could_be(ids: pd.Index) -> bool:
        return ids.is_unique and "" not in ids

    return not could_be(named) and could_be(first) and all(re.match(r"[^\W\d]", x) for x in first)


def check_ids(ids: pd.Index, kind: str, owner: str) -> None:
    """Refuse empty and repeated ids."""
    if (empty := np.flatnonzero(ids == "")).size:
        raise FlairError(f"In {owner}, {kind} number {empty[0] + 1} has no id. Give it one.")
    if ids.has_duplicates:
        raise FlairError(
            f"There are duplicate {kind} ids in {owner}: {listing(ids[ids.duplicated()].unique())}."
            f" Give each {kind} one id of its own."
        )


def is_sequence(text: str) -> bool:
    return _SEQUENCE.fullmatch(text) is not None


def is_mothur(keys: list[str]) -> bool:
    """Whether these are the headers of a .shared file: label, group and numOtus."""
    return keys[:2] == ["label", "group"] and "".join(keys[2:3]).startswith("num")
