"""Scoring fits on cells or samples that they never saw."""

import hashlib
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import chain
from typing import Any, Literal

import pandas as pd
from distributed import Client

from flair_dask.analyses.prediction.prediction_store import keeping_held_out
from flair_dask.errors import FlairError
from flair_dask.fitting.choosing import GroupFinder, choose_prior
from flair_dask.fitting.inputs import Inputs, design_of
from flair_dask.fitting.preparing import check_table, most_factors
from flair_dask.ingestion.aliases import CovariatesLike, TableLike, TaxonomyLike
from flair_dask.model.design import Design
from flair_dask.options import LinkName, Options, PriorName, Settings, check_choice, check_whole
from flair_dask.progress.tracking import Progress
from flair_dask.runtime.cluster import Cluster, Resources
from flair_dask.runtime.preflight import check_workers
from flair_dask.runtime.tasks import Runner
from flair_dask.stores.job_report import CROSS_VALIDATION, reporting
from flair_dask.stores.location import Location, PathLike
from flair_dask.stores.survey import StoredSurvey
from flair_dask.stores.survey_covariates import digest_covariates
from flair_dask.validation import scoring
from flair_dask.validation.folds import DividedSurvey, fit_stages, scored_blocks
from flair_dask.validation.splits import (
    Split,
    group_codes,
    independent_units,
    make_splits,
    scorable,
    scored_groups,
)


def cross_validate(
    table: TableLike,
    covariates: "CovariatesLike | None" = None,
    formula: str | Sequence[str] | None = None,
    *,
    k: int | Iterable[int] | None = None,
    holdout: float | None = None,
    folds: int | None = None,
    group: str | None = None,
    by: Literal["prevalence", "species"] = "prevalence",
    predictions: PathLike | None = None,
    overwrite: bool = False,
    k_max: int = 20,
    link: LinkName = "logit",
    prior: PriorName | None = None,
    find_groups: bool = True,
    taxonomy: "TaxonomyLike | Literal[False] | None" = None,
    tree: PathLike | None = None,
    traits: "CovariatesLike | None" = None,
    trait_formula: str | Sequence[str] | None = None,
    abundance: bool = False,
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
    """Score held-out predictions, beside a baseline with no factors, and prevalence alone.

    Each fit gets a table with the held-out part removed, so its starting values, its priors and
    its choice of k never see that part.

    Parameters
    ----------
    table, covariates, formula
        The survey and the model, as for `fit`. A list of formulas is scored on the same splits.
    k
        One number of factors, several to compare, or None to let each fit choose.
    holdout
        The share of presences, and of absences, to hide; by default 0.2.
    folds, group
        Hold out whole samples instead, and predict them from their covariates alone. Samples
        with one value in the column `group`, or in each column of "site:plot", share a fold. With
        `group` alone there are five folds, or one for each group if there are fewer. If a formula
        lacks a group term that it needs, all formulas get it, and unless `holdout` or `group` is
        given its groups are held out whole.
    by
        Score each class of "prevalence", or each of the "species".
    predictions
        Keep the held-out probabilities in this Zarr store. It takes one formula and one k.
    overwrite
        Replace other predictions in that store.
    k_max, link, prior, find_groups, taxonomy, tree, traits, trait_formula, min_presences, options
        As for `fit`.
    abundance
        Fit that part too, and add `log_reads_rmse`: the root mean square error of the natural log
        reads, in the held-out presences.
    seed
        Decides what is held out, and seeds each fit.
    scratch
        A folder for the temporary stores, where the workers of a remote cluster can see them.
        `status` and `watch` take this path, where a small report on the job is left.
    client, workers, memory_limit, progress
        As for `fit`.
    **read_options
        How to read the table, as for `ingest`.

    Returns
    -------
    pandas.DataFrame
        A row for each `model`, `k` and `prevalence` class, with `cells`, `presences`, `auc`,
        `log_loss` and `tjur_r2`. The models are "flair", a "baseline" with no factors, and last
        each species' "prevalence", which has no covariates either. Where folds choose different
        values of k, their median is given. With group, space or time terms, `groups` says whether
        the scored samples come from known groups or new ones. If a factor's level lies in one fold
        alone, its samples are left out of the scores, and `unscored_samples` counts them.

        With `by="species"`, `species` and its `presences` in the whole table take the place of
        `prevalence`, `cells` and `presences`. A list of formulas adds `formula`. By class it also
        adds `excess_loss`, the log loss above that of the best formula and k of the same `model`,
        and its paired standard error `excess_loss_se`, for which a group of samples counts as one.

    Examples
    --------
    >>> scores = fd.cross_validate(survey, formula="~ x1 + x2", k=2, holdout=0.2)
    >>> auc = scores.query("prevalence == 'all'").set_index("model")["auc"]
    >>> print(auc["flair"] > auc["baseline"])
    True
    >>> ranked = fd.cross_validate(survey, formula=["~ x1 + x2", "~ x1"], k=2, group="group")
    >>> best = ranked.query("model == 'flair' and prevalence == 'all' and excess_loss == 0")
    >>> best["formula"].item()
    '~ x1 + x2'
    """
    check_choice("by", by, ("prevalence", "species"))
    formulas, ranks = _listed("formula", formula), _listed("k", k)
    ranks = [0, *(None if rank is None else check_whole("k", rank, 1) for rank in ranks)]
    if predictions is not None and (len(formulas), len(ranks)) != (1, 2):
        raise FlairError(
            "The predictions of only one model can be kept. Give one formula and at most one k."
        )
    inputs = Inputs.of(
        table, covariates, taxonomy, tree, traits, min_presences=min_presences, **read_options
    )
    asked = [
        inputs.settings(
            formula=each,
            k_max=k_max,
            link=link,
            prior=prior,
            find_groups=find_groups,
            use_taxonomy=taxonomy is not False,
            trait_formula=trait_formula,
            abundance=abundance,
            calibration="none",
            draws=0,
            seed=seed,
            options=options or Options(),
        )
        for each in formulas
    ]
    # If one formula needs the pooled prior all get it, so that they differ in nothing else.
    settings = max(asked, key=lambda each: each.prior == "pooled")
    for each in formulas:
        inputs.check_formula(each)
    resources = Resources(client, workers, memory_limit)
    with ExitStack() as stack:
        report = stack.enter_context(Progress.opened(progress))
        folder = stack.enter_context(_scratch_folder(scratch))
        stack.enter_context(reporting(folder, CROSS_VALIDATION, report))
        cluster = stack.enter_context(Cluster(resources, report))
        if resources.client is not None:
            check_workers(cluster.client(0), folder, [], report)
        survey, frame = inputs.load(folder / "survey.zarr", cluster)
        stored = StoredSurvey.open(survey.path)
        check_table(stored, settings)
        designs = [design_of(survey, frame, each) for each in formulas]
        if settings.may_add_groups:
            designs, found = _with_groups(GroupFinder(stored, frame), designs, report)
            if found and holdout is None and group is None:
                group, frame = found
                folds = folds and min(folds, int(group_codes(frame, group).max()) + 1)
        settings = _with_prior(settings, stored, designs, report)
        splits = make_splits(frame, holdout, folds, group, settings.seed)
        splits, unscored = scorable(splits, designs)
        if unscored:
            report.say(
                f"{unscored:,} samples have a level that no other fold has, and are not scored."
            )
        for design in designs:
            _check_splits(splits, design, [replace(settings, k=k) for k in ranks], survey.shape[1])
        groups = [scored_groups(design.random_terms, splits) for design in designs]
        for scored in filter(None, dict.fromkeys(groups)):
            report.say(f"Scoring {scored}.")
        runner = Runner(cluster.client(survey.shape[0] * survey.shape[1]), report)
        kept, results = None, []
        if predictions is not None:
            digest = _digest(stored, inputs, designs[0], splits, replace(settings, k=ranks[1]))
            width, target = scored_blocks(stored)[0].stop, Location.of(predictions)
            kept = stack.enter_context(keeping_held_out(stored, width, digest, target, overwrite))
        count = len(designs)
        labels = [f"Formula {i + 1} of {count}, " for i in range(count)] if count > 1 else [""]
        stages = (fit_stages(label, rank, len(splits)) for label in labels for rank in ranks)
        report.expect(*chain.from_iterable(stages))
        for number, (design, label) in enumerate(zip(designs, labels, strict=True), 1):
            place = folder / str(number)
            data = DividedSurvey(
                stored, design.covariates, splits, place, runner, inputs.species, abundance
            )
            for rank in ranks:
                model = replace(settings, formula=design.formula, k=rank)
                with data.fitted(model, label) as held_out:
                    results.append(scoring.score(data, held_out, by, None if rank == 0 else kept))
                    if abundance:
                        errors = scoring.log_reads_rmse(data, held_out, by)
                        results[-1].table["log_reads_rmse"] = errors
            place.remove()
        results.append(scoring.score(data, data.prevalence, by, None))
    tables = [result.table for result in results]
    numbers = [*(number for number in range(len(designs)) for _ in ranks), len(designs)]
    formulas, groups = [*formulas, "~ 1"], [*groups, groups[-1]]
    for each, number in zip(tables, numbers, strict=True):
        if any(groups):
            each["groups"] = groups[number]
        if unscored:
            each["unscored_samples"] = unscored
        if _is_list(formula):
            each["formula"] = formulas[number]
    scores = pd.concat(tables, ignore_index=True)
    if _is_list(formula) and by == "prevalence":
        return scores.join(scoring.excess_loss(results, independent_units(frame, group, designs)))
    return scores


def _with_groups(
    finder: GroupFinder, designs: list[Design], report: Progress
) -> tuple[list[Design], tuple[str, pd.DataFrame] | None]:
    """Each design with the group terms that any needs, so that they differ in nothing else.

    Also return the coarsest of those groups, if any, and covariates that label every sample.
    """
    needed = {tuple(each.columns): each for design in designs for each in finder.find(design)}
    found = [finder.add(design, [*needed.values()]) for design in designs]
    added = {tuple(each.columns): (design, each) for design, some in found for each in some}
    for _, each in added.values():
        report.say(each.note)
    fixed = {name for design in designs for name in design.variables}
    # The groups of a fixed factor cannot be held out, as their levels would have no coefficient.
    units = [
        (":".join(name), each[0].covariates)
        for name, each in added.items()
        if name[-1] not in fixed
    ]
    coarsest = min(units, key=lambda unit: group_codes(unit[1], unit[0]).max(), default=None)
    return [design for design, _ in found], coarsest


def _with_prior(
    settings: Settings, survey: StoredSurvey, designs: list[Design], report: Progress
) -> Settings:
    """The settings of every fold's fit, which leave nothing to choose."""
    prior = settings.prior
    if prior is None:
        choices = [choose_prior(survey, design) for design in designs]
        prior, reason = max(choices, key=lambda choice: choice[0] == "pooled")
        report.say(f"The prior is {prior!r}, because {reason}.")
    return replace(settings, prior=prior, find_groups=False)


def _is_list(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _listed(name: str, value: Any) -> list[Any]:
    """One value or several, without repeats."""
    values = list(value) if _is_list(value) else [value]
    if not values:
        raise FlairError(f"{name} lists no values. Give at least one, or leave it out.")
    return [each for number, each in enumerate(values) if each not in values[:number]]


def _digest(
    survey: StoredSurvey, inputs: Inputs, design: Design, splits: list[Split], model: Settings
) -> str:
    """A hash of all that decides the held-out predictions."""
    facts = (survey.metadata.fingerprint, design.formula, inputs.species.identity())
    digest = hashlib.sha256(repr((*facts, model.identity())).encode())
    digest.update(digest_covariates(design.covariates))
    for split in splits:
        digest.update(split.test.tobytes() + repr(split.share).encode())
    return digest.hexdigest()


@contextmanager
def _scratch_folder(parent: PathLike | None) -> Iterator[Location]:
    name = f"{CROSS_VALIDATION}-{uuid.uuid4().hex}"
    folder = Location.temporary(name) if parent is None else Location.of(parent) / name
    try:
        yield folder
    finally:
        folder.remove()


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
