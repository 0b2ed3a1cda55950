"""Fitting one model to each split of a survey, and predicting what the fits never saw."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

import numpy as np
import pandas as pd

from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.prediction.probabilities import Predictor
from flair_dask.analyses.prediction.sample_design import SampleDesign
from flair_dask.fitting.inputs import Inputs
from flair_dask.fitting.run import fit_into
from flair_dask.fitting.species_inputs import SpeciesInputs
from flair_dask.ingestion.sources import Sources
from flair_dask.ingestion.table import Reading, SpeciesBlock, Table
from flair_dask.ingestion.writer import write_survey
from flair_dask.options import Settings
from flair_dask.runtime.cluster import Cluster, Resources
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import StoredArray, spans
from flair_dask.stores.claim import claiming
from flair_dask.stores.location import Location
from flair_dask.stores.reads import StoredReads
from flair_dask.stores.survey import StoredSurvey, Survey
from flair_dask.validation.splits import Split

BLOCK_CELLS = 2**21


def scored_blocks(survey: StoredSurvey) -> list[slice]:
    """The species of each task. Which cells are hidden depends on these."""
    n, p = survey.metadata.samples, survey.metadata.species
    return spans(p, 2 ** max((BLOCK_CELLS // n).bit_length() - 1, 8))


@dataclass(frozen=True)
class Fold:
    """A fit to a split's training part, and its test samples as that fit sees them."""

    split: Split
    fit: StoredFit
    points: SampleDesign


@dataclass(frozen=True)
class HeldOut:
    """The splits of the whole table, and one model's fits to them. It travels with the tasks.

    With no `folds`, the model is each species' prevalence in the training part.
    """

    splits: list[Split]
    folds: list[Fold]
    y: StoredArray
    presences: StoredArray

    @property
    def k(self) -> int:
        """The median, where the folds chose their own."""
        return sorted(fold.fit.k for fold in self.folds)[len(self.folds) // 2] if self.folds else 0

    @property
    def model(self) -> str:
        if not self.folds:
            return "prevalence"
        return "flair" if self.k else "baseline"

    def cells(self, block: slice) -> tuple[np.ndarray, np.ndarray]:
        """(sample, species) outcomes and probabilities; −1 and NaN where nothing was held out."""
        whole = self.y[:, block]
        y, probability = np.full(whole.shape, -1, np.int8), np.empty(whole.shape)
        for split, fold in zip_longest(self.splits, self.folds):
            y[split.test] = split.testing(whole, block.start)
            if fold:
                predictor = Predictor.of(fold.fit).for_species(block)
                probability[split.test] = predictor.probability(fold.points)
            else:
                seen = split.training(whole, block.start)
                # Jeffreys' half a presence and half an absence keep it from 0 and 1.
                probability[split.test] = ((seen > 0).sum(axis=0) + 0.5) / ((seen >= 0).sum(0) + 1)
        probability[y < 0] = np.nan
        return y, probability


def fit_stages(label: str, k: int | None, splits: int) -> list[str]:
    rank = "open" if k is None else k
    return [f"{label}k = {rank}, split {number} of {splits}" for number in range(1, splits + 1)]


@dataclass(frozen=True)
class DividedSurvey:
    """The survey and its splits, with the covariates as one formula reads them."""

    survey: StoredSurvey
    covariates: pd.DataFrame
    splits: list[Split]
    folder: Location
    runner: Runner
    species: SpeciesInputs
    keeps_reads: bool = False

    @contextmanager
    def fitted(self, model: Settings, label: str) -> Iterator[HeldOut]:
        """The fits are kept until one pass over the species has scored them all."""
        folder, folds = self.folder / f"fits-{model.k}", []
        progress, stages = self.runner.progress, fit_stages(label, model.k, len(self.splits))
        for number, (split, survey) in enumerate(zip(self.splits, self._surveys, strict=True), 1):
            progress.stage(stages[number - 1])
            store = folder / f"{number}.zarr"
            inputs = Inputs(Sources(survey), self.species)
            fit_into(store, inputs, model, Cluster(Resources(self.runner.client), progress.part()))
            fit = StoredFit(store)
            if split.share:
                points = SampleDesign.fitted(fit)
            else:
                points = SampleDesign.new(fit, self.covariates.iloc[split.test])
            folds.append(Fold(split, fit, points))
        yield replace(self.prevalence, folds=folds)
        folder.remove()

    @property
    def prevalence(self) -> HeldOut:
        whole = (survey_schema.Y, survey_schema.PRESENCES)
        return HeldOut(self.splits, [], *(each.open(self.survey.location) for each in whole))

    @cached_property
    def _surveys(self) -> list[Survey]:
        return [
            self._training_survey(split, self.folder / f"survey-{number}.zarr")
            for number, split in enumerate(self.splits, 1)
        ]

    def _training_survey(self, split: Split, out: Location) -> Survey:
        source, ranks = self.survey.location, self.survey.metadata.ranks
        y, names = survey_schema.Y.open(source), survey_schema.SPECIES.open(source)
        reads = StoredReads.open(source) if self.keeps_reads else None
        depth = survey_schema.DEPTH.read(source)[split.train] if reads else None

        def training_block(block: slice) -> SpeciesBlock:
            cells = split.training(y[:, block], block.start)
            counts = reads[block].T.toarray()[split.train] if reads else cells
            taxa = None
            if ranks:
                taxa = pd.DataFrame(survey_schema.TAXONOMY.open(source)[block], columns=ranks)
            return SpeciesBlock(
                names[block] if self.survey.metadata.has_species_ids else None,
                np.where(cells < 0, np.float32("nan"), counts),
                taxa,
            )

        frame = self.covariates.iloc[split.train]
        with claiming(out, "survey", {}, overwrite=False) as claim:
            blocks = map(training_block, scored_blocks(self.survey))
            table = Table(frame.index.astype(object), blocks, covariates=frame, depth=depth)
            write_survey(claim, table, Reading())
        return Survey(out)
