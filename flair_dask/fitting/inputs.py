"""What the user gave, turned into a survey store and its covariates."""

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import pandas as pd

from flair_dask.errors import FlairError, listing
from flair_dask.fitting.ingesting import ClusterWorkers
from flair_dask.fitting.species_inputs import SpeciesInputs
from flair_dask.ingestion.aliases import CovariatesLike, TableLike, TaxonomyLike
from flair_dask.ingestion.annotations.covariates import read_covariate_table
from flair_dask.ingestion.files import is_path
from flair_dask.ingestion.formats.portable import is_lazy
from flair_dask.ingestion.formats.stored_survey import spelled_covariates
from flair_dask.ingestion.ingest import matched_covariates, write_sources
from flair_dask.ingestion.sources import Sources
from flair_dask.model import effort
from flair_dask.model.design import DEPTH, Design
from flair_dask.model.formula import meanings
from flair_dask.model.formula import parsing as formulas
from flair_dask.model.terms.syntax import check_columns, split
from flair_dask.options import PriorName, Settings, option_text
from flair_dask.read_options import ReadOptions
from flair_dask.runtime.cluster import Cluster
from flair_dask.stores import survey_schema
from flair_dask.stores.groups import read_header
from flair_dask.stores.location import Location, PathLike
from flair_dask.stores.metadata import Attributes, SurveyMetadata
from flair_dask.stores.survey import StoredSurvey, Survey
from flair_dask.stores.survey_tally import no_reads_text
from flair_dask.values.labels import without_spellings


@dataclass(frozen=True)
class Inputs:
    sources: Sources
    species: SpeciesInputs = SpeciesInputs()  # noqa: RUF009  (frozen)

    @classmethod
    def of(
        cls,
        table: TableLike,
        covariates: "CovariatesLike | None",
        taxonomy: "TaxonomyLike | Literal[False] | None",
        tree: PathLike | None,
        traits: "CovariatesLike | None",
        **read_options: Any,
    ) -> "Inputs":
        given = None if taxonomy is False else taxonomy
        options = ReadOptions.from_keywords(read_options)
        # The traits count by their content, and are no part of the survey.
        sources = Sources.of(table, covariates, given, replace(options, trait_sheet=None))
        return cls(sources, SpeciesInputs.read(tree, traits, options))

    def settings(self, prior: PriorName | None, **others: Any) -> Settings:
        """The fit's settings, with the pooled prior if the input needs it."""
        if others["trait_formula"] is not None and not self.species.traits:
            raise FlairError("trait_formula needs the traits. Give them with --traits (traits=).")
        formula = others["formula"]
        random = split(formula)[1] if isinstance(formula, str) else []
        needs = [*(f"term {term}" for term in random[:1]), *self.species.identity()]
        if prior == "independent" and needs:
            raise FlairError(
                f"Only the pooled prior can use the {' and the '.join(needs)}. Leave out "
                "--prior (prior=), or give 'pooled'."
            )
        return Settings(prior="pooled" if needs and prior is None else prior, **others)

    def identity(self) -> Attributes:
        """Identify the input by its content, so that a run can resume after the files move."""
        options = self.sources.options
        return {
            "input": self.sources.fingerprint(),
            "min_count": options.min_count,
            "min_presences": options.min_presences,
            **self.species.identity(),
        }

    def check_formula(self, formula: str | None) -> None:
        """Catch a mistake in the formula before a large table is read."""
        if formula and self.sources.covariates is not None:
            frame = read_covariate_table(self.sources.covariates, self.sources.options)
            (fixed, random), columns = split(formula), [*dict.fromkeys([*frame.columns, DEPTH])]
            formulas.parse(fixed, columns)
            check_columns(random, columns)

    def load(self, scratch: Location, cluster: Cluster) -> tuple[Survey, pd.DataFrame]:
        """The survey and its covariates. A survey store is used in place unless it must change."""
        sources, survey, progress = self.sources, self.sources.table, cluster.progress
        if not (isinstance(survey, Survey) and self.is_used_in_place):
            # A run that was refused may have left the survey of another input.
            left = read_header(scratch)
            is_other = left is not None and left.identity != sources.identity()
            lend = partial(ClusterWorkers, lambda: cluster, "running")
            survey = write_sources(sources, scratch, is_other, progress, lend, is_scratch=True)
        elif sources.covariates is not None:
            return survey, matched_covariates(survey, sources.covariates, progress)
        return survey, spelled_covariates(survey)

    @property
    def is_used_in_place(self) -> bool:
        """Whether a survey store would need no change."""
        return self.sources.taxonomy is None and self.sources.options == ReadOptions()

    @property
    def is_slow_to_load(self) -> bool:
        """Whether `load` has a file or a lazy array to read, which can take long."""
        return is_path(self.sources.table) or is_lazy(self.sources.table)


def design_of(survey: Survey, covariates: pd.DataFrame, formula: str | None) -> Design:
    """The design, which is refused if a covariate is a species or a total of the same table."""
    depth, names = survey.depth, [*without_spellings(covariates)]
    fixed = formulas.without_dot(split(formula or "~ .")[0], names)
    parsed = formulas.parse(fixed, [*dict.fromkeys([*names, DEPTH])])
    used, table = parsed.variables, StoredSurvey.open(survey.path).metadata
    if DEPTH in used and DEPTH not in covariates:
        _check_depth(depth, table, fixed)
    elif DEPTH in meanings.logged(parsed) and _are_reads(depth, table):
        _check_depth_column(covariates[DEPTH], depth)
    # Only a table that is given as its own covariates has every species among them.
    is_own = len(names) >= survey.shape[1] and survey.species.isin(names).all()
    if is_own and (both := _species_among(covariates.filter(used), survey)):
        raise FlairError(
            f"{listing(both)} would be both covariates and species, as one table holds both. "
            f"Name every column that is no species in {option_text('ignore')}, and give a formula."
        )
    return Design.build(covariates, formula, depth.to_numpy())


def _species_among(covariates: pd.DataFrame, survey: Survey) -> list[str]:
    """The columns that have a species' name, and are above zero just where it is present."""
    numbers = covariates.select_dtypes(["number", "bool"])
    shared = numbers.columns.intersection(survey.species)
    y = survey_schema.Y.open(Location.of(survey.path)).take(survey.species.get_indexer(shared), 1)
    return [*shared[((numbers[shared].fillna(0).to_numpy(float) > 0) == (y > 0)).all(axis=0)]]


def _are_reads(depth: pd.Series, table: SurveyMetadata) -> bool:
    """Whether the table has counts. A total of presences is richness, and not effort."""
    totals = depth[depth > 0]
    has_fractions, is_even = (totals % 1).any(), totals.max() < 1.05 * totals.min()
    # Shares add up to 1, 100 or a million, but for rounding and the species that were left out.
    are_shares = (has_fractions or is_even) if totals.max() < 105 else (has_fractions and is_even)
    return not are_shares and totals.sum() > table.presences + table.dropped_presences


def _check_depth_column(column: pd.Series, totals: pd.Series) -> None:
    if not effort.holds_reads(column, totals):
        raise FlairError(
            "The log of depth could mean two things here: each sample's total reads, or the "
            f"covariates' own column 'depth' ({listing(column.dropna().unique(), 3)}), which does "
            "not hold them. Rename that column, to depth_m for example. Then log(depth) is the "
            "reads, and log(depth_m) the column."
        )


def _check_depth(depth: pd.Series, table: SurveyMetadata, formula: str) -> None:
    if not _are_reads(depth, table):
        raise FlairError(
            "The formula uses depth, each sample's total reads, but the table holds presences or "
            "proportions, whose totals say nothing about effort. Leave depth out, or give the "
            "reads as a column of the covariates."
        )
    if (depth == 0).any() and re.search(r"log(2|10)?\(\s*depth\s*\)", formula):
        raise FlairError(
            f"log(depth) is not finite. {no_reads_text(depth.index[depth == 0])} "
            "To keep them, write log1p(depth)."
        )
