"""How to read a table. The command line makes one flag of each field."""

from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any, Literal

from flair_dask.errors import FlairError, listing
from flair_dask.options import check_fields, identifying, option, option_text

# These are files, which count by their content and not by their name.
FILE_OPTIONS = ("sample_ids", "species_ids")
SHEET_OPTIONS = {"table": "sheet", "covariates": "covariate_sheet", "traits": "trait_sheet"}
# A prediction's species are the fit's, so these have nothing to choose.
NOT_FOR_PREDICTION = ("min_presences", "trait_sheet", "marker")
# In the order in which they are hashed. Never add to these.
_ALWAYS_RECORDED = (
    *("species_in", "empty", "min_count", "min_presences", "shared_samples", "label"),
    *("sample_column", "species_column", "count_column", "sheet", "covariate_sheet"),
    *("encoding", "decimal"),
)

RANKS = ("domain", "kingdom", "phylum", "class", "order", "family", "genus", "species")


@dataclass(frozen=True)
class ReadOptions:
    """A table's layout, where the file does not show it, and which counts and species to keep."""

    species_in: Literal["rows", "columns"] | None = option(
        None,
        str,
        "where the species are, if neither the format nor the covariates' ids say",
        choices=("rows", "columns"),
    )
    empty: Literal["absent", "unobserved"] | None = option(
        None, str, "what an empty cell of the table means", choices=("absent", "unobserved")
    )
    min_count: float = option(
        0.0, float, "the smallest count that is a presence (default: any above zero)"
    )
    min_presences: int = option(0, int, "drop species present in fewer samples than this")
    shared_samples: bool = option(False, bool, "drop the table's samples that have no covariates")
    label: str | None = option(None, str, "the label to read from a mothur .shared file")
    sample_column: str | None = option(None, str, "the table's column of sample ids")
    species_column: str | None = option(None, str, "the table's column of species ids")
    count_column: str | None = option(None, str, "a long table's column of counts")
    sheet: str | None = option(
        None, str, "the sheet, or the object in an R file, that holds the table"
    )
    covariate_sheet: str | None = option(
        None, str, "the sheet or R object that holds the covariates"
    )
    encoding: str | None = option(
        None, str, "the encoding of text files that are not Unicode, such as cp1251"
    )
    decimal: str | None = option(
        None, str, "the decimal mark, where 1,234 could be read two ways", choices=(".", ",")
    )
    sample_ids: str | None = option(
        None, str, "a file of sample ids, one a line, for a MatrixMarket or Zarr table"
    )
    species_ids: str | None = option(
        None, str, "a file of species ids, one a line, for a MatrixMarket or Zarr table"
    )
    ignore: tuple[str, ...] = option(
        (), str, "rows or columns that are not counts: names, or patterns like 'blank*'", many=True
    )
    keep: tuple[str, ...] = option(
        (), str, "rows or columns that are counts, whatever they look like", many=True
    )
    rank: str | None = option(
        None,
        str,
        "the rank to keep of a table that lists every ancestor (default: species)",
        choices=(*RANKS, "strain", "all"),
    )
    trait_sheet: str | None = option(None, str, "the sheet or R object that holds the traits")
    sum_to: str | None = option(
        None,
        str,
        "add the counts up to this rank of the taxonomy, such as genus, before any filter",
    )
    marker: str | None = option(
        None,
        str,
        "the taxonomy's column of markers, such as 16S and ITS (default: one named marker, "
        "target_gene, locus or assay)",
    )

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "ReadOptions":
        known = [each.name for each in fields(cls)]
        for name in keywords.keys() - known:
            close = get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Use {listing(known, len(known))}."
            raise FlairError(f"There is no option {name!r} for reading a table. {hint}")
        return cls(**keywords)

    @classmethod
    def for_prediction(cls, keywords: dict[str, Any]) -> "ReadOptions":
        for name in keywords.keys() & NOT_FOR_PREDICTION:
            raise FlairError(f"{name} is about the species of a fit. Leave it out of a prediction.")
        return cls.from_keywords(keywords)

    def __post_init__(self) -> None:
        check_fields(self)
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except LookupError:
                raise FlairError(
                    f"{option_text('encoding', self.encoding)} is not a text encoding. "
                    "Use a name such as cp1252, cp1251 or shift_jis."
                ) from None

    def identity(self) -> dict[str, Any]:
        values = identifying(self, _ALWAYS_RECORDED)
        return {name: value for name, value in values.items() if name not in FILE_OPTIONS}
