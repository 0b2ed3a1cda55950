"""How a table would be read, without writing a store."""

from typing import Any

from flair_dask.errors import listing
from flair_dask.ingestion.aliases import CovariatesLike, TableLike, TaxonomyLike
from flair_dask.ingestion.ingest import open_sources
from flair_dask.ingestion.sources import Sources
from flair_dask.ingestion.staging import loaded
from flair_dask.ingestion.table import Reading
from flair_dask.ingestion.tally import SurveyTally
from flair_dask.read_options import ReadOptions
from flair_dask.stores.survey import reads_text
from flair_dask.values.labels import without_spellings
from flair_dask.values.ranks import NamedRanks

_SHOWN = 4


def preview(
    table: TableLike,
    covariates: "CovariatesLike | None" = None,
    taxonomy: "TaxonomyLike | None" = None,
    **read_options: Any,
) -> str:
    """The whole table is read, so that what `ingest` would refuse is refused here too."""
    sources = Sources.of(table, covariates, taxonomy, ReadOptions.from_keywords(read_options))
    reading = Reading(sources.options)
    first_species: list[str] = []
    ranks = NamedRanks()
    species = presences = unobserved = 0
    has_reads = False
    with reading.resources:
        opened = open_sources(sources, reading)
        tally = SurveyTally(opened.samples, sources.min_count, reading.options.min_presences)
        for ids, y, taxa, found, reads in map(tally.add, opened.blocks):
            first_species += list(ids[: _SHOWN - len(first_species)])
            species += len(ids)
            presences += int(found.sum())
            unobserved += int((loaded(y) < 0).sum())
            has_reads |= reads is not None
            ranks.add(taxa)
        tally.refuse_if_empty(species)
    known = () if opened.covariates is None else without_spellings(opened.covariates).columns
    facts = {
        "layout": reading.orientation or "a survey store",
        "samples": f"{len(opened.samples):,}, beginning {listing(opened.samples[:_SHOWN])}",
        "species": f"{species:,}, beginning {listing(first_species)}",
        "presences": f"{presences:,}",
        "reads": reads_text(has_reads),
        "unobserved": f"{unobserved:,} cells",
        "covariates": listing(known, 12) or "none",
        "taxonomy": ", ".join(ranks.ordered()) or "none",
    }
    lines = [f"  {name:<12}{value}" for name, value in facts.items()]
    notes = [f"  - {note}" for note in (*reading.notes, *tally.notes(species, bool(opened.origin)))]
    return "\n".join(["Nothing was written. The table would be read as:", *lines, *notes])
