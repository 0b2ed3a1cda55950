"""Which axis of a table holds the species. The shape is never taken as a sign."""

import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.option_fields import option_text
from flair_dask.readers.alignment import respelling_hint
from flair_dask.readers.table import Reading


def species_in_rows(
    name: str, rows: pd.Index, columns: pd.Index, by_format: str | None, reading: Reading
) -> bool:
    """Ask the option, the covariates' ids and the format, in that order.

    `rows` may be only the first of the row ids. An axis without ids is a RangeIndex.
    """
    if reading.options.species_in:
        return reading.options.species_in == "rows"
    known = reading.known_samples
    labelled = [ids for ids in (rows, columns) if not isinstance(ids, pd.RangeIndex)]
    matching = [ids for ids in labelled if known is not None and ids.isin(known).any()]
    if len(matching) == 1:
        # A few numbers can match by chance, so it takes more to overrule the format.
        overrules = len(labelled) == 2 and matching[0].isin(known).mean() > 0.5
        if overrules or not by_format:
            return matching[0] is columns
    if by_format:
        return by_format == "rows"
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


def refuse_other_orientation(name: str, species_in: str, reading: Reading) -> None:
    """For formats that fix where the species are."""
    if (asked := reading.options.species_in) not in (None, species_in):
        raise FlairError(
            f"The format of {name} puts species in {species_in}. "
            f"Leave out {option_text('species_in', asked)}."
        )
