"""Which axis of a table holds the species. The shape is never taken as a sign."""

import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion import names
from flair_dask.ingestion.alignment import mostly_among, respelling_hint
from flair_dask.ingestion.annotations import lineages
from flair_dask.ingestion.table import Reading
from flair_dask.options import option_text


def species_in_rows(
    name: str, rows: pd.Index, columns: pd.Index, by_format: str | None, reading: Reading
) -> bool:
    """Ask the option, the covariates' ids and the format, in that order.

    `rows` may be only the first of the row ids. An axis without ids is a RangeIndex.
    """
    labelled = [ids for ids in (rows, columns) if not isinstance(ids, pd.RangeIndex)]
    known = _recognised_samples(labelled, reading)
    if reading.options.species_in:
        return _settled(reading.options.species_in, "as asked", reading)
    matching = [ids for ids in labelled if known is not None and ids.isin(known).any()]
    if len(matching) == 1:
        # A few numbers can match by chance, so it takes more to overrule the format.
        overrules = len(labelled) == 2 and matching[0].isin(known).mean() > 0.5
        if overrules or not by_format:
            where = "rows" if matching[0] is columns else "columns"
            return _settled(where, "by the covariates' sample ids", reading)
    if by_format:
        return _settled(by_format, "by the table's form", reading)
    if known is None or not labelled:
        evidence = "no sample ids in the covariates settle it."
    elif matching:
        evidence = "the covariates' sample ids appear on both axes."
    else:
        evidence = f"neither axis has the covariates' sample ids ({listing(known, 3)})."
        evidence += respelling_hint([name for ids in labelled for name in ids[:1000]], known)
    if len(labelled) == 2:
        evidence += f" Its rows begin {listing(rows[:2])} and its columns {listing(columns[:2])}."
    raise FlairError(
        f"{name} does not say whether its species are rows or columns, and {evidence} "
        f"Give {option_text('species_in', 'rows')} or {option_text('species_in', 'columns')}."
    )


def _settled(species_in: str, why: str, reading: Reading) -> bool:
    reading.orientation = f"species in {species_in}, {why}"
    return species_in == "rows"


def _recognised_samples(axes: list[pd.Index], reading: Reading) -> pd.Index | None:
    """The covariates' ids, or another of their columns if only that one is in the table."""
    known = reading.known_samples
    if known is not None and not any(ids.isin(known).any() for ids in axes):
        others = reading.other_sample_ids
        matching = (other for other in others for ids in axes if mostly_among(other, ids[:4096]))
        reading.known_samples = next(matching, known)
    return reading.known_samples


def species_axis_by_ids(rows: pd.Index, columns: pd.Index) -> str | None:
    """Sequences and lineages are never the ids of samples."""
    axes = {"columns": columns, "rows": rows}
    axes = {where: ids[:100] for where, ids in axes.items() if ids.dtype.kind == "O" and len(ids)}
    for where, ids in axes.items():
        if 2 * sum(map(names.is_sequence, ids)) > len(ids) or lineages.are_lineages(ids):
            return where
    # QIIME's bar plots have more columns of metadata than of phyla.
    return next((at for at, ids in axes.items() if sum(map(lineages.is_lineage, ids)) > 1), None)


def refuse_other_orientation(name: str, species_in: str, reading: Reading) -> None:
    """For formats that fix where the species are."""
    if (asked := reading.options.species_in) not in (None, species_in):
        raise FlairError(
            f"The format of {name} puts species in {species_in}. "
            f"Leave out {option_text('species_in', asked)}."
        )
    _settled(species_in, "as the format has them", reading)
