"""What the name of a row or column suggests about it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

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
_LINEAGE = ";"


def words(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(name)]


def is_measure(name: str) -> bool:
    """Whether the whole name is that of a measure: `pH`, `Species richness`, `depth_m`."""
    return names.key(name) in _MEASURES or (
        mentions_measure(name) and all(w in _MEASURES or w in _QUALIFIERS for w in words(name))
    )


def mentions_measure(name: str) -> bool:
    """With a number, as in `pH5` or `depth_10`, it more likely names a treatment."""
    if names.key(name) in _MEASURES or "%" in name:
        return True
    return not re.search(r"\d", name) and not _MEASURES.isdisjoint(words(name))


def is_label(name: str) -> bool:
    """`plot` and `Site no` are, and `plot_area` is not."""
    found = [word for word in words(name) if word not in ("no", "nr", "number", "name")]
    return bool(found) and found[-1] in _LABELS and "per" not in found


def is_binomial(name: str) -> bool:
    return _BINOMIAL.fullmatch(name) is not None


def is_digest(name: str) -> bool:
    return _DIGEST.fullmatch(name) is not None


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
    """How some names stand to the series, such as otu1, otu2, …, that most of them form."""

    members: np.ndarray  # of the main series
    siblings: np.ndarray  # of any series
    outsiders: np.ndarray  # of none, where most names are
    of_lineages: bool

    @classmethod
    def among(cls, labels: Sequence[str] | np.ndarray, voters: np.ndarray) -> "Series":
        """Only the `voters` say what the series are."""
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
