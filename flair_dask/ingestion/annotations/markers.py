"""The marker, such as 16S or ITS, from which each species' reads come."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from flair_dask.errors import FlairError
from flair_dask.ingestion import names
from flair_dask.ingestion.annotations.lineages import marker_name
from flair_dask.ingestion.table import Reading, SpeciesBlock
from flair_dask.options import option_text
from flair_dask.values.ranks import MARKER, is_ordered

_USUAL_MARKERS = 8


def with_markers(blocks: Iterable[SpeciesBlock], reading: Reading) -> Iterator[SpeciesBlock]:
    """With the markers first in the taxonomy, each in one spelling."""
    asked, are_ids = reading.options.marker, None
    spellings: dict[str, str] = {}
    for block in blocks:
        taxonomy = pd.DataFrame() if block.taxonomy is None else block.taxonomy
        column = names.find_column(names.keys([*taxonomy]), names.keys([asked or MARKER, MARKER]))
        if column is None:
            if asked is not None:
                raise FlairError(
                    f"Neither the taxonomy nor the table has the column of "
                    f"{option_text('marker', asked)}. Check its spelling, or give a "
                    f"{option_text('taxonomy')} with a column that holds each species' marker."
                )
            yield block
            continue
        header = taxonomy.columns[column]
        codes, written = pd.factorize(taxonomy[header].to_numpy(object))
        # A rank, such as the kingdom, can stand for the marker and remains a rank.
        moved = [MARKER] if is_ordered(header) else [MARKER, header]
        taxonomy = taxonomy.drop(columns=moved, errors="ignore")
        if are_ids is None:  # a column `locus` may name each sequence
            are_ids = asked is None and len(written) > max(_USUAL_MARKERS, len(codes) / 2)
        if are_ids:
            reading.note("The column of markers differs for most species, so it was not used.")
        else:
            markers = [spellings.setdefault(names.key(name), name) for name in written]
            taxonomy.insert(0, MARKER, np.array(markers, object)[codes])
        yield replace(block, taxonomy=taxonomy)


class RecordedMarkers:
    """The markers of a long table, which has one in each record."""

    def __init__(self) -> None:
        self._of_sample: dict[int, set[str]] = defaultdict(set)
        self._of_species: dict[int, dict[str, str]] = defaultdict(dict)

    def add(self, samples: np.ndarray, species: np.ndarray, texts: np.ndarray) -> None:
        codes, written = pd.factorize(texts)
        for code, text in enumerate(written):
            if name := marker_name(text):
                key = names.key(name)
                for sample in np.unique(samples[codes == code]).tolist():
                    self._of_sample[sample].add(key)
                for number in np.unique(species[codes == code]).tolist():
                    self._of_species[number].setdefault(key, name)

    def of_species(self, count: int, reading: Reading) -> list[str]:
        """Blank if no sample has two markers, since each sample's total is then one marker's."""
        if all(len(keys) == 1 for keys in self._of_sample.values()):
            return [""] * count
        found = [sorted(self._of_species[number].values()) for number in range(count)]
        if mixed := ["+".join(markers) for markers in found if len(markers) > 1]:
            reading.note(
                f"{len(mixed):,} species have records of several markers, which were added up "
                f"under a marker such as {mixed[0]!r}. To keep them apart, give each its own id."
            )
        return [*map("+".join, found)]
