"""Running a fit: claiming `out`, and each stage in turn."""

import json

import numpy as np

from flair_dask._version import __version__
from flair_dask.fitting.draws import write_draws
from flair_dask.fitting.estimating import estimate
from flair_dask.fitting.inputs import Inputs
from flair_dask.fitting.job import Job
from flair_dask.fitting.likelihoods.abundance.stage import (
    STAGES,
    add_abundance,
    check_same_reads,
    fit_abundance,
)
from flair_dask.fitting.likelihoods.presence.finish import are_estimates_intact
from flair_dask.fitting.likelihoods.presence.likelihood import Presence
from flair_dask.fitting.preparing import prepared
from flair_dask.fitting.priors import PRIORS
from flair_dask.fitting.recalibrating import ADJUSTABLE, recalibrate
from flair_dask.options import Settings
from flair_dask.runtime.cluster import Cluster
from flair_dask.stores import fit_schema, groups, survey_schema
from flair_dask.stores.arrays import StoredArray, spans
from flair_dask.stores.claim import Claim, claiming
from flair_dask.stores.groups import read_attributes, read_finished
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import (
    AbundancePart,
    Attributes,
    DrawCount,
    FitMetadata,
    FitOutcome,
    FitSetup,
    parsed,
)
from flair_dask.stores.survey import StoredSurvey, Survey
from flair_dask.stores.survey_covariates import write_covariates

NAMES_PER_CHUNK = 2**15


def fit_into(
    out: Location,
    inputs: Inputs,
    settings: Settings,
    cluster: Cluster,
    overwrite: bool = False,
) -> None:
    progress = cluster.progress
    inputs.check_formula(settings.formula)
    identity = inputs.identity() | settings.identity()
    only_adds_abundance = settings.abundance and _lacks_only_abundance(out, identity)
    ingested = fit_schema.INGESTED
    with claiming(out, "fit", identity, overwrite, ingested, ADJUSTABLE, progress) as claim:
        work = claim.location / fit_schema.WORK
        if claim.state == "reused":
            _reuse(claim, inputs, settings, cluster)
        else:
            if claim.state == "resumed":
                progress.say(f"Resuming the unfinished fit in {claim.location}.")
            elif claim.state == "restarted":
                progress.say(
                    f"Another version left the fit in {claim.location} unfinished, so its rounds "
                    "start again."
                )
            progress.expect(*expected_stages(settings))
            with cluster.in_use():
                # A recorded setup means that the old store has already been found damaged.
                can_adjust = claim.can_adjust or only_adds_abundance
                is_kept = can_adjust and not claim.recall(FitSetup)
                is_kept = is_kept and recalibrate(out, claim, settings, cluster)
                if settings.abundance or not is_kept:
                    _fit_table(claim, inputs, settings, cluster, is_kept)
            claim.finish(DrawCount(draws=settings.draws))
        work.remove()


def expected_stages(settings: Settings) -> list[str]:
    """The stages to show as still to come. Those that depend on the table show once they begin."""
    is_pooled, is_published = settings.prior == "pooled", settings.prior == "independent"
    stages = {
        "Choosing k": settings.k is None and is_published,
        "Starting from the SVD": True,
        "Finding the mode": is_published,
        "Learning the pooled prior": is_pooled,
        "Finding the uncertainty": True,
        "Drawing from the posterior": settings.draws > 0,
        **dict.fromkeys(STAGES, settings.abundance),
    }
    return [name for name, is_expected in stages.items() if is_expected]


def _lacks_only_abundance(out: Location, identity: Attributes) -> bool:
    """Whether abundance can simply be added. If so, even --overwrite keeps the estimates."""
    fit = parsed(read_attributes(out) or {}, FitMetadata)
    if not (fit and fit.complete and fit.package_version == __version__):
        return False
    return not fit.abundance and fit.identity == json.loads(json.dumps(identity))


def _reuse(claim: Claim, inputs: Inputs, settings: Settings, cluster: Cluster) -> None:
    out, table = claim.location, inputs.sources.table
    fit = read_finished(out, "fit", FitMetadata) if settings.abundance else None
    if fit and not fit.abundance:
        cluster.progress.say(f"Adding abundance to {out}, whose presence results are kept.")
        cluster.progress.expect(*STAGES)
        with cluster.in_use(), prepared(claim, inputs, settings, cluster, fit) as (job, _, worker):
            add_abundance(job, fit, worker)
        return
    if fit and fit.abundance and isinstance(table, Survey) and inputs.is_used_in_place:
        check_same_reads(StoredSurvey.open(table.path), fit.abundance, out)
    cluster.progress.say(f"Reusing {out}, which already holds this fit.")
    if (version := claim.header.package_version) != __version__:
        cluster.progress.say(
            f"flair-dask {version} made it. To fit it with this version's defaults and "
            "corrections, add --overwrite (overwrite=True)."
        )


def _fit_table(
    claim: Claim, inputs: Inputs, settings: Settings, cluster: Cluster, has_estimates: bool
) -> None:
    """Each stage records its result in the claim, so that a second run skips it."""
    with prepared(claim, inputs, settings, cluster, claim.recall(FitSetup)) as (job, setup, worker):
        if not has_estimates:
            claim.record(setup)
            cluster.progress.expect(*expected_stages(job.settings))
            _fit_presences(job, setup, claim)
        if settings.abundance:
            claim.record(AbundancePart(abundance=fit_abundance(job, setup, worker)))


def _fit_presences(job: Job, setup: FitSetup, claim: Claim) -> None:
    settings = job.settings
    if (outcome := claim.recall(FitOutcome)) and are_estimates_intact(job, outcome):
        job.runner.progress.say("Resuming with the draws: the estimates are finished.")
    else:
        model = PRIORS[setup.prior].model(job, claim)
        claim.record(outcome := estimate(job, setup, model, Presence()))
    write_labels(job, outcome.k)
    if job.libraries:
        job.libraries.write(job.store)
        if setup.effort.common_depths and not settings.abundance:  # that stage copies them
            job.libraries.copy_reads(job.runner, job.store)
    write_draws(job.runner, job.store, setup, outcome, 0, settings.draws)


def write_labels(job: Job, k: int) -> None:
    design = job.design
    posterior = job.store / fit_schema.POSTERIOR
    groups.write_group(posterior)
    for group in (job.store, posterior):
        fit_schema.COVARIATE.write(group, design.columns)
        fit_schema.FACTOR.write(group, np.arange(1, k + 1))
    survey_schema.SAMPLE.write(job.store, survey_schema.SAMPLE.read(job.survey.location))
    write_covariates(job.store / fit_schema.COVARIATES, design.covariates)

    wanted = [(survey_schema.SPECIES, job.store), (survey_schema.SPECIES, posterior)]
    if job.survey.metadata.ranks:
        survey_schema.RANK.write(job.store, job.survey.metadata.ranks)
        wanted.append((survey_schema.TAXONOMY, job.store))
    copies = []
    for variable, group in wanted:
        source = variable.open(job.survey.location)
        chunks = (min(NAMES_PER_CHUNK, job.plan.p), *source.shape[1:])
        copies.append((source, variable.create(group, source.shape, chunks)))
    job.runner.reduce_light("labels", _copy, copies, spans(job.plan.p, NAMES_PER_CHUNK))


def _copy(copies: list[tuple[StoredArray, StoredArray]], span: slice) -> int:
    for source, target in copies:
        target[span] = source[span]
    return 1
