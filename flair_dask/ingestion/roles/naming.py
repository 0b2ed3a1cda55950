"""What the name of a row or column suggests about it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from flair_dask.ingestion import names
from flair_dask.ingestion.annotations import lineages

# Things that are measured or recorded about a sample, a sequence or a match.
_MEASURES = frozenset(
    """
    id ids no nr num number code key index taxid accession barcode serial
    year month day date time hour week season doy age replicate rep batch plate run
    years months days hours
    latitude longitude lat lon lng easting northing altitude elevation elev depth slope aspect
    distance area volume weight mass size length len width height effort duration
    ph temperature temp salinity conductivity oxygen moisture humidity rainfall precipitation
    turbidity nitrate phosphate nitrogen carbon concentration conc precision uncertainty accuracy
    identity ident pident pid similarity evalue score bitscore coverage qcov qcovs qlen slen
    mismatch mismatches gaps gapopen confidence bootstrap support probability quality gc cloud
    total totals subtotal sum mean average avg median sd stdev min max minimum maximum
    count counts abundance reads nread nreads frequency freq percent percentage pct perc proportion
    richness diversity shannon simpson chao chao1 evenness incidence prevalence occupancy spread
    occurrence occurrences occupied detections nsample nsamples
    comment comments note notes remark remarks status description definition
    cover canopy wind pressure velocity flow chlorophyll biomass density library yield
    site plot station location habitat treatment group
    """.split()  # noqa: SIM905
)
# Words that go with a measure, and say nothing alone.
_QUALIFIERS = frozenset(
    """
    m cm mm km c g kg mg l ml ng ul bp deg psu n e of in per the all best top hit value decimal
    sample samples species taxa taxon tax otu otus asv asvs seq sequence sequences read query
    lab soil water air annual relative rel observed found present grand row column ncbi
    """.split()  # noqa: SIM905
)
# What a survey's units are called.
_LABELS = frozenset(
    """
    plot subplot site station block transect quadrat trap core pond nest cage tank pen tree unit
    group subject individual animal replicate rep batch plate run id code label barcode tag
    """.split()  # noqa: SIM905
)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_BEFORE_NUMBER = re.compile(r"(\D*)\d")
_BEFORE_LETTER = re.compile(r"(|.*[a-z]{2}|.*[ _.-])[A-Z]")
_BINOMIAL = re.compile(r"[A-Z][a-z]+[ _.](?:[a-z]+(?:a|ae|i|is|us|um|[ae]ns|oides)|sp)(?:[ _.].*)?")
_DIGEST = re.compile("[0-9a-f]{32,64}")
_LINEAGE = ";"  # the stem of all lineages
_OBITOOLS = re.compile(r"(?:merged_)?sample: ?(.+)", re.I)
# The suffixes of a sample's counts and of the column beside them: Bracken, KrakenTools and Pavian.
_PAIRS = {"num": "frac", "all": "lvl", "cladereads": "taxonreads"}
_ALL_SAMPLES = "tot"


def words(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(name)]


def is_measure(name: str) -> bool:
    """Whether the whole name is that of a measure: `pH`, `Species richness`, `depth_m`."""
    return names.key(name) in _MEASURES or (
        mentions_measure(name) and all(w in _MEASURES or w in _QUALIFIERS for w in words(name))
    )


def mentions_measure(name: str) -> bool:
    """Whether any word is a measure. With a number, as in `pH5`, it is likelier a treatment."""
    if names.key(name) in _MEASURES or "%" in name:
        return True
    return not re.search(r"\d", name) and not _MEASURES.isdisjoint(words(name))


def is_label(name: str) -> bool:
    """Whether the name is that of a label: `plot` and `Site no` are, and `plot_area` is not."""
    found = [word for word in words(name) if word not in ("no", "nr", "number", "name")]
    return bool(found) and found[-1] in _LABELS and "per" not in found


def is_binomial(name: str) -> bool:
    return _BINOMIAL.fullmatch(name) is not None


def is_digest(name: str) -> bool:
    return _DIGEST.fullmatch(name) is not None


def marked_samples(header: Sequence[str], known: pd.Index | None) -> dict[int, str]:
    """The columns that a program has marked as counts, with the sample of each; often none."""
    text = "\n".join(header).lower()  # one search of a million names, before any loop over them
    marked = _matching(header, _OBITOOLS) if "sample:" in text else {}
    for pair in _PAIRS.items():
        if not marked and all(end in text for end in pair):
            counts, others = (_matching(header, re.compile(f"(?i)(.+)[_. ]{end}")) for end in pair)
            paired = set(others.values()) - {_ALL_SAMPLES}
            if 4 * len(others) > len(header) - 6:
                marked = {at: sample for at, sample in counts.items() if sample in paired}
    if known is not None and known.isin([header[at] for at in marked]).any():
        return {at: header[at] for at in marked}
    return marked


def _matching(header: Sequence[str], pattern: re.Pattern[str]) -> dict[int, str]:
    return {at: found[1] for at, name in enumerate(header) if (found := pattern.fullmatch(name))}


def _stem(name: str) -> str | None:
    """What the names of a series share: `otu` for `otu12`, `pond` for `pondC`."""
    if lineages.is_lineage(name):
        return _LINEAGE
    if is_digest(name) or names.is_sequence(name):
        return "#"
    found = _BEFORE_NUMBER.match(name) or _BEFORE_LETTER.fullmatch(name)
    return found[1] if found else None


@dataclass(frozen=True)
class Series:
    """For each name, whether it belongs to a series such as otu1, otu2, …."""

    members: np.ndarray  # of the main series
    siblings: np.ndarray  # of any series
    outsiders: np.ndarray  # of no series, although most names are in one
    of_lineages: bool

    @classmethod
    def among(cls, labels: Sequence[str] | np.ndarray, voters: np.ndarray) -> "Series":
        """The series are found among the labels where `voters` is true."""
        stems = [_stem(label) for label in labels]
        sizes = Counter(stem for stem, votes in zip(stems, voters, strict=True) if votes)
        del sizes[None]
        main, size = max(sizes.items(), key=lambda item: item[1], default=(None, 0))
        if sizes[_LINEAGE] > 1:
            main = _LINEAGE
        elif size < 2 or 3 * size < voters.sum():
            main = None
        siblings = np.array([sizes[stem] > 1 for stem in stems], bool)
        is_usual = main == _LINEAGE or (siblings & voters).sum() >= max(3, voters.sum() / 2)
        # Beside a short series, another numbered name may just begin a series of its own.
        is_long = main == _LINEAGE or (main is not None and size > 4)
        unlike = np.array([is_long or stem is None for stem in stems], bool)
        members = np.array([main is not None and stem == main for stem in stems], bool)
        return cls(members, siblings, is_usual & ~siblings & unlike, main == _LINEAGE)
