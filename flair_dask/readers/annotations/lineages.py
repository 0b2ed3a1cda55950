"""Taxa by rank, from lineage strings or from a column for each rank."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.readers import names

_RANK_OF_LETTER = {rank[0]: rank for rank in names.RANKS} | {"sk": "domain"}
# Greengenes and GTDB, SINTAX, and SILVA 132.
_PREFIX = re.compile(r"(?:(sk|[a-z])(?:__|:)|D_\d+__|__)", re.I)
_CONFIDENCE = re.compile(r"\s*\([\d.]+\)$")
_SEPARATOR = re.compile(r"[;|]|,\s*(?=[a-z](?:__|:))")
_UNNAMED = re.compile(
    r"(?i)(|na|n/a|nan|none|null|other|root|unassigned|unknown|unidentified|no blast hit"
    r"|(.*[ _])?unclassified)"
)
_OTHER_RANK = re.compile(r"(sub|super|infra)\w+|division|clade|tribe|(rank|level|taxonomy)\d+")


def is_rank(key: str) -> bool:
    return key in names.RANKS or (_OTHER_RANK.fullmatch(key) is not None and key != "subject")


def taxon(text: str) -> str:
    """The bare name, or "" for `g__`, NA, unclassified and the like."""
    text = _CONFIDENCE.sub("", text).strip(' "')
    if prefix := _PREFIX.match(text):
        text = text[prefix.end() :].strip()
    return "" if _UNNAMED.fullmatch(text) else text


def _by_rank(lineage: str) -> dict[str, str]:
    """A prefix such as `p__` names its rank. Without one the rank is only a place in the list."""
    taxa = {}
    for place, part in enumerate(_SEPARATOR.split(lineage), start=1):
        prefix = _PREFIX.match(part := part.strip(' "'))
        letter = (prefix and prefix[1]) or ""
        if name := taxon(part):
            taxa[_RANK_OF_LETTER.get(letter.lower(), f"rank_{place}")] = name
    return taxa


def split_lineages(lineages: Sequence[str] | np.ndarray) -> pd.DataFrame:
    """(species, rank). The usual ranks are always there, so that blocks agree on their order."""
    codes, distinct = pd.factorize(np.asarray(lineages, object))
    taxa = [_by_rank(lineage) for lineage in distinct]
    places = [int(rank[5:]) for rank in set().union(*taxa) if rank not in names.RANKS]
    ranks = [*names.RANKS, *(f"rank_{place + 1}" for place in range(max(places, default=0)))]
    table = np.array([[found.get(rank, "") for rank in ranks] for found in taxa], object)
    return pd.DataFrame(table.reshape(-1, len(ranks))[codes], columns=ranks)


def as_lineage(value: Any) -> str:
    """BIOM holds a lineage as a list."""
    is_list = isinstance(value, list | tuple | np.ndarray)
    return ";".join(map(names.id_text, value)) if is_list else names.id_text(value)


def taxonomy_columns(keys: Sequence[str]) -> list[int]:
    """The columns of ranks, or else the one of lineages."""
    ranks = [column for column, key in enumerate(keys) if is_rank(key)]
    lineage = names.find_column(keys, names.LINEAGE_HEADERS)
    return ranks if len(ranks) > 1 or lineage is None else [lineage]


def taxonomy_frame(columns: Mapping[str, Any]) -> pd.DataFrame | None:
    """From the columns that `taxonomy_columns` chose, by header."""
    ranks = {}
    for header, values in columns.items():
        key, texts = names.key(header), np.array([*map(as_lineage, values)], object)
        codes, distinct = pd.factorize(texts)
        if len(columns) == 1 and (key in names.LINEAGE_HEADERS or ";" in "".join(distinct)):
            return split_lineages(texts)
        ranks[key if key in names.RANKS else header] = np.array([*map(taxon, distinct)], object)[
            codes
        ]
    return pd.DataFrame(ranks) if ranks else None


def taxonomy_among(columns: Mapping[str, Any], span: slice) -> pd.DataFrame | None:
    """The taxonomy of some species, from all that a file says about its species."""
    headers = list(columns)
    chosen = [headers[column] for column in taxonomy_columns([*map(names.key, headers)])]
    return taxonomy_frame({header: columns[header][span] for header in chosen})
