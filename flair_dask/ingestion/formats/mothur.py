"""mothur's .shared files: a table for each label, with a row for each sample."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.ingestion.formats.orientation import refuse_other_orientation
from flair_dask.ingestion.formats.spill import Spill
from flair_dask.ingestion.formats.wide import read_by_sample
from flair_dask.ingestion.sheet import Batch, Sheet, read_ids
from flair_dask.ingestion.table import Reading, Table
from flair_dask.options import option_text

_LABEL, _GROUP, _SIZE, _FIRST_OTU = range(4)


def read_mothur(sheet: Sheet, reading: Reading) -> Table:
    refuse_other_orientation(sheet.name, "columns", reading)
    batches = _of_one_label(sheet, reading.options.label)
    if (first := next(batches, None)) is None:
        raise FlairError(f"{sheet.name} has a header but no rows. Check that it is not cut off.")
    # Coarser labels have fewer OTUs than the header names.
    size = int(np.nan_to_num(first.counts(np.array([_SIZE]))[0, 0]))
    columns = np.arange(_FIRST_OTU, min(_FIRST_OTU + size, len(sheet.header)))
    species = pd.Index(sheet.header, dtype=object)[columns]
    checked = (
        _of_size(batch, sheet, len(columns)) for part in ([first], batches) for batch in part
    )
    rows = ((read_ids(batch, _GROUP, "sample"), batch.counts(columns)) for batch in checked)
    return read_by_sample(rows, species, Spill(reading), reading)


def _of_one_label(sheet: Sheet, wanted: str | None) -> Iterator[Batch]:
    found: dict[str, None] = {}
    for batch in sheet.batches():
        labels = batch.texts(_LABEL)
        found |= dict.fromkeys(label for label in labels if label != sheet.header[_LABEL])
        if (chosen := labels == (wanted or next(iter(found), None))).any():
            yield batch[chosen]
    if wanted not in found if wanted else len(found) > 1:
        fault = f"has no label {wanted!r}, only" if wanted else "has several labels:"
        raise FlairError(
            f"{sheet.name} {fault} {listing(found, 12)}. Choose one with {option_text('label')}."
        )


def _of_size(batch: Batch, sheet: Sheet, size: int) -> Batch:
    wrong = batch.counts(np.array([_SIZE]))[:, 0] != size
    wrong |= batch.texts(_FIRST_OTU + size - 1) == ""
    wrong |= batch.texts(_FIRST_OTU + size) != ""
    if wrong.any():
        raise FlairError(
            f"The counts on {batch.place(int(wrong.argmax()))} do not agree in number with its "
            f"{sheet.header[_SIZE]} or with the header. Check that the file is not cut off."
        )
    return batch
