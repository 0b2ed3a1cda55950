"""Scoring fits on cells or samples that they never saw."""

import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from distributed import Client

from flair_dask.analyses.prediction import Predictor
from flair_dask.analyses.sample_design import SampleDesign
from flair_dask.analyses.stored import StoredFit
from flair_dask.errors import FlairError, listing
from flair_dask.fitting.inputs import Inputs, design_of
from flair_dask.fitting.run import fit_into, most_factors
from flair_dask.fitting.species_inputs import SpeciesInputs
from flair_dask.kernels.inference import accuracy
from flair_dask.model.design import Design
from flair_dask.options import (
    LinkName,
    Options,
    PriorName,
    Settings,
    check_between,
    check_whole,
)
from flair_dask.progress import Progress
from flair_dask.readers.aliases import CovariatesLike, TableLike, TaxonomyLike
from flair_dask.readers.sources import Sources
from flair_dask.runtime.cluster import Cluster, Resources
from flair_dask.runtime.graph import add_each
from flair_dask.runtime.preflight import check_workers
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import survey_schema
from flair_dask.stores.arrays import StoredArray, spans
from flair_dask.stores.claim import claiming
from flair_dask.stores.location import Location, PathLike
from flair_dask.stores.survey import StoredSurvey, Survey
from flair_dask.stores.survey_tally import SpeciesBlock
from flair_dask.stores.survey_writer import write_survey
from flair_dask.validation.splits import Split, sample_folds, scored_groups, without_new_levels
from flair_dask.values.labels import as_labels

# Classes of species, by their presences in the whole table; the paper filters at 3 and 15.
CLASSES = {"0-2": 0, "3-14": 3, "15+": 15}
BLOCK_CELLS = 2**21
DEFAULT_FOLDS = 5


def cross_validate(
    table: TableLike,
    covariates: "CovariatesLike | None" = None,
    formula: str | None = None,
    *,
    k: int | Iterable[int] | None = None,
    holdout: float = 0.2,
    folds: int | None = None,
    group: str | None = None,
    k_max: int = 20,
    link: LinkName = "logit",
    prior: PriorName | None = None,
    taxonomy: "TaxonomyLike | Literal[False] | None" = None,
    tree: PathLike | None = None,
    traits: "CovariatesLike | None" = None,
    trait_formula: str | None = None,
    min_presences: int = 0,
    seed: int = 0,
    options: Options | None = None,
    scratch: PathLike | None = None,
    client: Client | str | None = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    progress: bool = True,
    **read_options: Any,
) -> pd.DataFrame:
    """Score held-out predictions, beside a baseline that has the covariates but no factors.

    Each fit gets a table with the held-out part removed, so its starting values, its priors and
    its choice of k never see that part.

    Parameters
    ----------
    table, covariates, formula
        The survey and the model, as for `fit`.
    k
        One number of factors, several to compare, or None to let each fit choose.
    holdout
        The share of presences, and of absences, to hide.
    folds, group
        Hold out whole samples instead, and predict them from their covariates alone. Samples
        with one value in the column `group` share a fold. With `group` alone there are five
        folds, or one for each group if there are fewer.
    k_max, link, prior, taxonomy, tree, traits, trait_formula, min_presences, options
        As for `fit`.
    seed
        Decides what is held out, and seeds each fit.
    scratch
        A folder for the temporary stores, where the workers of a remote cluster can see them.
    client, workers, memory_limit, progress
        As for `fit`.
    **read_options
        How to read the table, as for `ingest`.

    Returns
    -------
    pandas.DataFrame
        A row for each `model`, `k` and `prevalence` class, with `cells`, `presences`, `auc`,
        `log_loss` and `tjur_r2`. Where folds choose different values of k, their median is given.
        With group, space or time terms, `groups` says whether the scored samples come from known
        groups or new ones. If a factor's level lies in one fold alone, its samples are left out of
        the scores, and `unscored_samples` counts them.

    Examples
    --------
    >>> scores = fd.cross_validate(survey, formula="~ x1 + x2", k=2)
    >>> auc = scores.query("prevalence == 'all'").set_index("model")["auc"]
    >>> print(auc["flair"] > auc["baseline"])
    True
    """
    asked = list(k) if isinstance(k, Iterable) and not isinstance(k, str) else [k]
    if not asked:
        raise FlairError("k lists no values. Give at least one, or leave it out.")
    ranks = [0, *(None if rank is None else check_whole("k", rank, 1) for rank in asked)]
    inputs = Inputs.of(
        table, covariates, taxonomy, tree, traits, min_presences=min_presences, **read_options
    )
    settings = inputs.settings(
        formula=formula,
        k_max=k_max,
        link=link,
        prior=prior,
        use_taxonomy=taxonomy is not False,
        trait_formula=trait_formula,
        calibration="none",
        draws=0,
        seed=seed,
        options=options or Options(),
    )
    inputs.check_formula(formula)
    resources = Resources(client, workers, memory_limit)
    with (
        Progress.opened(progress) as report,
        _scratch_folder(scratch) as folder,
        Cluster(resources, report) as cluster,
    ):
        if resources.client is not None:
            check_workers(cluster.client(0), folder, [], report)
        survey, frame = inputs.load(folder / "survey.zarr", cluster)
        design = design_of(survey, frame, formula)
        models = [
            replace(settings, formula=design.formula, k=rank) for rank in dict.fromkeys(ranks)
        ]
        labelled = as_labels(frame, [group]) if group and group in frame else design.covariates
        splits = _splits(labelled, holdout, folds, group, settings.seed)
        splits, unscored = _scorable(splits, design)
        if unscored:
            report.say(
                f"{unscored:,} samples have a level that no other fold has, and are not scored."
            )
        _check_splits(splits, design, models, survey.shape[1])
        if scored := scored_groups(design.random_terms, splits):
            report.say(f"Scoring {scored}.")
        connected = cluster.client(survey.shape[0] * survey.shape[1])
        study = _Study(
            StoredSurvey.open(survey.path),
            design.covariates,
            folder,
            Runner(connected, report),
            inputs.species,
        )
        results = [study.score(split, models, i, len(splits)) for i, split in enumerate(splits)]
    found = pd.DataFrame([row for model in zip(*results, strict=True) for row in _rows(model)])
    found = found.assign(groups=scored) if scored else found
    return found.assign(unscored_samples=unscored) if unscored else found


@contextmanager
def _scratch_folder(parent: PathLike | None) -> Iterator[Location]:
    name = f"cross-validation-{uuid.uuid4().hex}"
    folder = Location.temporary(name) if parent is None else Location.of(parent) / name
    try:
        yield folder
    finally:
        folder.remove()


def _splits(
    covariates: pd.DataFrame, holdout: float, folds: int | None, group: str | None, seed: int
) -> list[Split]:
    if folds is None and group is None:
        everyone = np.arange(len(covariates))
        return [Split(everyone, everyone, check_between("holdout", holdout, 0, 1), seed)]
    if folds is None:
        folds = min(DEFAULT_FOLDS, max(covariates.get(group, covariates.index).nunique(), 2))
    return sample_folds(covariates, check_whole("folds", folds, 2), group, seed)


def _scorable(splits: list[Split], design: Design) -> tuple[list[Split], int]:
    """The splits that have samples to score, and how many samples are left out."""
    kept = [without_new_levels(split, design.covariates[design.factors]) for split in splits]
    if not any(len(split.test) for split in kept):
        raise FlairError(
            f"No fold can be predicted from the others, as each has its own levels of "
            f"{listing(design.factors)}. Group by another column, or write it as (1 | name)."
        )
    unscored = sum(
        len(before.test) - len(after.test) for before, after in zip(splits, kept, strict=True)
    )
    return [split for split in kept if len(split.test)], unscored


def _check_splits(splits: list[Split], design: Design, models: list[Settings], p: int) -> None:
    for number, split in enumerate(splits, 1):
        try:
            trained = Design.build(design.covariates.iloc[split.train], design.formula)
            trained.encode(design.covariates.iloc[split.test])
        except FlairError as error:
            raise FlairError(
                f"Fold {number} cannot be predicted from the others. {error} Every term must "
                "vary among the other folds' samples, and splines must extrapolate."
            ) from error
        for model in models:
            most_factors(model, (len(split.train), p), len(trained.columns))


@dataclass(frozen=True)
class _Study:
    survey: StoredSurvey
    covariates: pd.DataFrame
    folder: Location
    runner: Runner
    species: SpeciesInputs

    @property
    def blocks(self) -> list[slice]:
        n, p = self.survey.metadata.samples, self.survey.metadata.species
        return spans(p, 2 ** max((BLOCK_CELLS // n).bit_length() - 1, 8))

    def score(
        self, split: Split, models: list[Settings], number: int, count: int
    ) -> list[tuple[int, accuracy.Tally]]:
        progress, folder = self.runner.progress, self.folder / str(number)
        training = Inputs(
            Sources(self._training_survey(split, folder / "survey.zarr")), self.species
        )
        results = []
        for model in models:
            progress.stage(
                f"Split {number + 1} of {count}, k = {'open' if model.k is None else model.k}"
            )
            store = folder / f"fit-{model.k}.zarr"
            fit_into(store, training, model, Cluster(Resources(self.runner.client), Progress()))
            fit = StoredFit(store)
            points = (
                SampleDesign.fitted(fit)
                if split.share
                else SampleDesign.new(fit, self.covariates.iloc[split.test])
            )
            stored = (
                variable.open(self.survey.location)
                for variable in (survey_schema.Y, survey_schema.PRESENCES)
            )
            task = _Scoring(Predictor.of(fit), points, split, *stored)
            results.append(
                (fit.k, self.runner.reduce("score", _tally, task, self.blocks, add_each))
            )
            store.remove()
        folder.remove()
        return results

    def _training_survey(self, split: Split, out: Location) -> Survey:
        source, ranks = self.survey.location, self.survey.metadata.ranks
        y, names = survey_schema.Y.open(source), survey_schema.SPECIES.open(source)

        def training_block(block: slice) -> SpeciesBlock:
            cells = split.training(y[:, block], block.start)
            taxa = (
                pd.DataFrame(survey_schema.TAXONOMY.open(source)[block], columns=ranks)
                if ranks
                else None
            )
            return SpeciesBlock(
                names[block] if self.survey.metadata.has_species_ids else None,
                np.where(cells < 0, np.float32("nan"), cells),
                taxa,
            )

        frame = self.covariates.iloc[split.train]
        with claiming(out, "survey", {}, overwrite=False) as claim:
            blocks = map(training_block, self.blocks)
            write_survey(claim, frame.index, blocks, covariates=frame, progress=Progress())
        return Survey(out)


@dataclass(frozen=True)
class _Scoring:
    predictor: Predictor
    points: SampleDesign
    split: Split
    y: StoredArray
    presences: StoredArray


def _tally(task: _Scoring, block: slice) -> accuracy.Tally:
    y = task.split.testing(task.y[:, block], block.start)
    probability = task.predictor.tile(task.points, block)[0]
    classes = np.searchsorted(list(CLASSES.values()), task.presences[block], "right") - 1
    samples, species = np.nonzero(y >= 0)
    cells = (y[samples, species], probability[samples, species], classes[species])
    return accuracy.tally(*cells, len(CLASSES))


def _rows(results: tuple[tuple[int, accuracy.Tally], ...]) -> Iterator[dict[str, Any]]:
    ranks, tallies = zip(*results, strict=True)
    k = sorted(ranks)[len(ranks) // 2]
    totals = accuracy.Tally(*map(sum, zip(*tallies, strict=True)))  # type: ignore[arg-type]
    classes = {"all": slice(None)} | {name: slice(i, i + 1) for i, name in enumerate(CLASSES)}
    for name, chosen in classes.items():
        labels = {"model": "flair" if k else "baseline", "k": k, "prevalence": name}
        yield labels | accuracy.scores(totals, chosen)
