"""Taxa by rank, from lineage strings or from a column for each rank."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import names
from flair_dask.ingestion.sheet import Sheet
from flair_dask.values.columns import MISSING_TERM
from flair_dask.values.ranks import DEPTHS, MARKER, by_depth

# As one text, or already in its parts.
Lineage = str | tuple[str, ...]

_RANK_OF_LABEL = {
    **{rank: rank for rank in DEPTHS},
    **{rank[0]: rank for rank in names.RANKS},
    **{"sk": "domain", "superkingdom": "domain"},
}
_UNRANKED = ("no rank", "no_rank", "norank", "clade", "rootrank", "cellular root", "species group")
_LABEL = "|".join(["sk", "[a-z]", *DEPTHS, *_UNRANKED])
# Greengenes and GTDB, SINTAX, ranks spelled out, and SILVA 132.
_PREFIX = re.compile(rf"(?:({_LABEL})(?:__|:)|D_\d+__|__)", re.I)
_CONFIDENCE = re.compile(r"\s*\([\d.]+\)$")
_SEPARATOR = re.compile(rf"[;|]|,\s*(?=(?i:{_LABEL})(?:__|:))")
# Commas divide ranks only after single words, since an authority has one too: "Aus bus (L., 1758)".
_COMMA_LIST = re.compile(r"(?:[\w-]*(?:\([\d.]+\))?, ?)+(?:[^\W\d][^,]*)?")
_PYTHON_LIST = re.compile(r"""^\[['"]|['"], ['"]|['"]\]$""")
# A classifier says that it found no name by denying a result ("No significant match"), or with
# a word for its lack ("Fungi unclassified"). Whole words are needed, so Nomada and Unio are taxa.
_RESULT = (
    r"match|hit|assign|classif|identif|annotat|determin|resol|align|tax[aoi]|lineage|rank|name"
    r"|result|consensus|support|found|significan|confiden|similar|homolog|enough|ids?(?![a-z])"
)
_DENIAL = (
    rf"(not?|none|cannot|unable|failed|without|insufficient)[\W_](.*[\W_])?({_RESULT})[a-z]*"
    r"|not?(significant|blast|good)*(match(es)?|hits?|ids?|rank|results?|taxonomy"
    r"|(assign|classifi|identifi)(ed|ment|cation))"
    r"|(low|below|poor)[\W_](.*[\W_])?(confidence|identity|score|complexity|threshold|cutoff)"
)
_LACK = (
    r"un(assign|classifi|identifi|match|mapp|annotat|determin|resolv|defin|nam|align)(ed|able)"
    r"|unknown|ambiguous|indeterminate|multi-?affiliation"
)
_UNNAMED = re.compile(
    r"(?i)|[-*?]|na([ _]na)?|<na>|#?n/a|nan|none|null|other|root|unk|indet\.?|failed|dropped"
    rf"|{MISSING_TERM}|incompletetaxonomy|brokenrecord"
    rf"|([^;|,>]*[ _(\[<])?({_DENIAL}|{_LACK})(([_.:)\]>-]|,? (?!> *[A-Z]))[^;|]*)?"
)
_REMAINDER = re.compile(r"(?i)(others?|remainder|un(assigned|classified|known|mapped))([\W_].*)?")
_ROOT = re.compile(
    r"(?i)root|cellular.organisms|bacteria|archaea|eukary(ot)?a|virus(es)?|fungi|metazoa|animalia"
    r"|(viridi)?plantae"
)
_OTHER_RANK = re.compile(r"(sub|super)?(clade|group|type|variety)|(rank|level|taxonomy)\d+")
_AS_OFTEN_NOT_RANKS = ("realm", "cohort", "section", "strain", "group", "type", "variety")
# Not `barcode` or `amplicon`, which as often hold a sequence or its id.
_MARKER_HEADERS = (
    *(MARKER, "markers", "markername", "markercode", "markergene", "targetgene", "locus"),
    *("assay", "assayname", "primerset", "primerpair", "gene"),
)


def is_rank(key: str) -> bool:
    known = key in DEPTHS or _OTHER_RANK.fullmatch(key) is not None
    return known and key not in _AS_OFTEN_NOT_RANKS


def is_lineage(text: str) -> bool:
    """Separators alone do not make one: ids such as `Otu1;size=9` and `plot;2020;a` have them."""
    parts = _SEPARATOR.split(text)
    if (prefix := _PREFIX.match(text)) and prefix[0] != "__":
        second = len(parts) > 1 and _PREFIX.match(parts[1].strip())
        return bool(second) or (
            prefix[0][:-2] in ("k", "d", "sk", "D_0") and text[prefix.end() :] > "9"
        )
    if len(parts) > 1 and _ROOT.fullmatch(_CONFIDENCE.sub("", parts[0])):
        return True
    return text.count(";") > 2 and all(re.match(" ?[A-Z][a-z]{3}", part) for part in parts[:4])


def is_remainder(text: str) -> bool:
    """Whether this names the reads that got no lineage, or no more of one than its root."""
    return bool(_REMAINDER.fullmatch(text) or _ROOT.fullmatch(text))


def are_lineages(texts: Sequence[str] | np.ndarray | pd.Index) -> bool:
    telling = [text for text in texts[:100] if not (_UNNAMED.fullmatch(text) or is_remainder(text))]
    return 2 * sum(map(is_lineage, telling)) > len(telling)


def taxon(text: str) -> str:
    """The bare name, or "" for `g__`, NA, unclassified and the like."""
    text = _CONFIDENCE.sub("", text).strip(' "')
    if prefix := _PREFIX.match(text):
        text = text[prefix.end() :].strip(' "')
    return "" if _UNNAMED.fullmatch(text) else text


def marker_name(text: str) -> str:
    return "" if _UNNAMED.fullmatch(text) else text


def parts_of(lineage: str) -> list[str]:
    if lineage.startswith("['"):  # pandas writes BIOM's lists so
        lineage = _PYTHON_LIST.sub(";", lineage)[1:]
    if len(parts := _SEPARATOR.split(lineage)) > 1 or _UNNAMED.fullmatch(lineage):
        return parts
    return lineage.split("," if _COMMA_LIST.fullmatch(lineage) else ">")


def has_root(lineage: str) -> bool:
    """Whether it begins with a name such as Bacteria or Fungi."""
    return _ROOT.fullmatch(taxon(parts_of(lineage)[0])) is not None


def _by_rank(lineage: Lineage) -> dict[str, str]:
    """A prefix such as `p__` names its rank. Without one the rank is only a place in the list."""
    taxa = {}
    parts = (
        map(names.tidy, lineage) if isinstance(lineage, tuple) else parts_of(names.tidy(lineage))
    )
    for place, part in enumerate(parts, start=1):
        prefix = _PREFIX.match(part := part.strip(' ",'))
        label = ((prefix and prefix[1]) or "").lower()
        if label not in _UNRANKED and (name := taxon(part)):
            taxa[_RANK_OF_LABEL.get(label, f"rank_{place}")] = name
    return taxa


def lowest_ranks(lineages: np.ndarray) -> np.ndarray:
    """The rank at which each ends. Without prefixes, the seventh place is the species."""
    texts = pd.Series(lineages, dtype="string[pyarrow]")
    texts = texts.str.replace(r"(?:[;|] *(?:[A-Za-z]*__)?)+$", "", regex=True)
    last = texts.str.replace(r"^.*[;|] *", "", regex=True).str.lower()
    labels = last.str.replace(r"^(?:([a-z]+)(?:__|:))?.*$", r"\1", regex=True)
    by_place = texts.str.count("[;|]").map(dict(enumerate([*names.RANKS[1:], "strain"])))
    ranks = labels.astype(object).map(_RANK_OF_LABEL | {"t": "strain"})
    return np.where(labels == "", by_place.fillna(""), ranks.fillna("")).astype(object)


def split_lineages(lineages: Sequence[Lineage] | np.ndarray) -> pd.DataFrame:
    """(species, rank). The usual ranks are always there, so that blocks agree on their order."""
    codes, distinct = pd.factorize(np.fromiter(lineages, object, len(lineages)))
    taxa = [_by_rank(lineage) for lineage in distinct]
    others = sorted(set().union(*taxa) - {*names.RANKS})
    places = [int(rank[5:]) for rank in others if rank not in DEPTHS]
    ranks = by_depth([*names.RANKS, *(rank for rank in others if rank in DEPTHS)])
    ranks += [f"rank_{place + 1}" for place in range(max(places, default=0))]
    table = np.array([[found.get(rank, "") for rank in ranks] for found in taxa], object)
    return pd.DataFrame(table.reshape(-1, len(ranks))[codes], columns=ranks)


def as_lineage(value: Any) -> str:
    """A cell as text. BIOM holds a lineage as a list."""
    is_list = isinstance(value, list | tuple | np.ndarray)
    return ";".join(map(names.id_text, value)) if is_list else names.id_text(value)


def _rank_key(key: str) -> str:
    return key[:-4] if key.endswith("name") and key[:-4] in DEPTHS else key


def taxonomy_columns(keys: Sequence[str]) -> list[int]:
    """The columns of ranks, or else the one of lineages.

    Beside `genus_name`, OBITools' `genus` holds a taxon's number.
    """
    named = {_rank_key(key) for key in keys if _rank_key(key) != key}
    ranks = [at for at, key in enumerate(keys) if is_rank(_rank_key(key)) and key not in named]
    if named == {"species"}:  # a label, beside the rank or in place of it
        ranks = [at for at, key in enumerate(keys) if is_rank(key)]
    lineage = names.find_column(keys, names.LINEAGE_HEADERS)
    return ranks if len(ranks) > 1 or lineage is None else [lineage]


def marker_column(keys: Sequence[str], asked: str | None) -> int | None:
    """The column of markers; None if there is none, or if it is a rank and so is read anyway."""
    column = names.find_column(keys, _MARKER_HEADERS if asked is None else [names.key(asked)])
    return None if column is None or is_rank(keys[column]) else column


def headers_to_read(headers: Sequence[str], marker: str | None) -> dict[int, str]:
    """The columns of the taxonomy and the marker, with the header under which each is read."""
    keys = [*map(names.key, headers)]
    chosen = {at: headers[at] for at in taxonomy_columns(keys)}
    return chosen if (column := marker_column(keys, marker)) is None else chosen | {column: MARKER}


def check_distinct(ranks: list[str], owner: str) -> None:
    """Refuse two columns for one rank, since the second often holds confidences and not names."""
    if repeats := sorted({rank for rank in ranks if ranks.count(rank) > 1}):
        raise FlairError(
            f"{owner} has more than one column for the rank {listing(repeats)}. "
            "Rename or remove the repeats."
        )


def sheet_taxonomy(sheet: Sheet, columns: list[int]) -> dict[int, str]:
    """Those of the columns that hold the taxonomy, by header or else by content, with headers."""
    chosen = [columns[at] for at in taxonomy_columns([sheet.keys[column] for column in columns])]
    if len(chosen) < 2:
        for column in chosen + columns:
            if are_lineages(sheet.head.texts(column)):
                return {column: "taxonomy"}
    check_distinct([sheet.keys[column] for column in chosen], sheet.name)
    return {column: sheet.header[column] for column in chosen}


def taxonomy_frame(columns: Mapping[str, Any]) -> pd.DataFrame | None:
    """From the columns that `headers_to_read` chose, by header."""
    ranks, is_alone = {}, len(columns.keys() - {MARKER}) == 1
    for header, values in columns.items():
        key, texts = _rank_key(names.key(header)), np.array([*map(as_lineage, values)], object)
        codes, distinct = pd.factorize(texts)
        if header == MARKER:
            ranks[MARKER] = np.array([*map(marker_name, distinct)], object)[codes]
        elif is_alone and (key in names.LINEAGE_HEADERS or ";" in "".join(distinct)):
            ranks |= {str(rank): taxa.to_numpy() for rank, taxa in split_lineages(texts).items()}
        else:
            rank = key if key in names.RANKS or key != names.key(header) else header
            ranks[rank] = np.array([*map(taxon, distinct)], object)[codes]
    return pd.DataFrame({rank: ranks[rank] for rank in by_depth(ranks)}) if ranks else None


def taxonomy_among(
    columns: Mapping[str, Any], marker: str | None, span: slice
) -> pd.DataFrame | None:
    """The taxonomy of some species, from all that a file says about its species."""
    values, chosen = [*columns.values()], headers_to_read([*columns], marker)
    return taxonomy_frame({header: values[at][span] for at, header in chosen.items()})


def overlaid(own: pd.DataFrame | None, given: pd.DataFrame) -> pd.DataFrame:
    """`given`, with the marker of `own` if it has none, or the ranks if it has none of those."""
    if own is None:
        return given
    kept = [rank for rank in own if rank == MARKER or [*given] == [MARKER]]
    return given.assign(**{rank: own[rank].to_numpy() for rank in kept if rank not in given})
