"""Running a fit: claiming `out`, planning the tasks, and each stage in turn."""

from dataclasses import fields

from flair_dask.errors import FlairError
from flair_dask.fitting.draws import ESTIMATE_BYTES, check_disk, draw_bytes, write_draws
from flair_dask.fitting.finish import are_estimates_intact, finish
from flair_dask.fitting.inputs import Inputs, design_of
from flair_dask.fitting.job import Job, Problem
from flair_dask.fitting.labels import write_labels
from flair_dask.fitting.plan import make_plan
from flair_dask.fitting.priors import PRIORS
from flair_dask.fitting.recalibrating import ADJUSTABLE, recalibrate
from flair_dask.fitting.rounds import run_rounds
from flair_dask.fitting.species_inputs import AboutSpecies
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.links import Link
from flair_dask.model.design import Design
from flair_dask.options import Settings
from flair_dask.runtime.cluster import Cluster
from flair_dask.runtime.preflight import check_workers
from flair_dask.runtime.process import tuned_process
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import fit_schema
from flair_dask.stores.claim import Claim, claiming
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import (
    DrawCount,
    FitOutcome,
    FitSetup,
    TableFacts,
)
from flair_dask.stores.survey import StoredSurvey
from flair_dask.stores.survey_schema import Y

ROUNDS_KEPT = 3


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
    ingested = fit_schema.INGESTED
    with claiming(out, "fit", identity, overwrite, ingested, ADJUSTABLE, progress) as claim:
        work = claim.location / fit_schema.WORK
        if claim.state == "reused":
            progress.say(f"Reusing {out}, which already holds this fit.")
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
                can_adjust = claim.can_adjust and not claim.recall(FitSetup)
                if not (can_adjust and recalibrate(out, claim, settings, cluster)):
                    _fit_table(claim, inputs, settings, cluster)
            claim.finish(DrawCount(draws=settings.draws))
        work.remove()


def expected_stages(settings: Settings) -> list[str]:
    """The stages to show as still to come. Those that depend on the table show once they begin."""
    is_pooled = settings.prior == "pooled"
    stages = {
        "Choosing k": settings.k is None and not is_pooled,
        "Starting from the SVD": True,
        "Finding the mode": not is_pooled,
        "Learning the pooled prior": is_pooled,
        "Finding the uncertainty": True,
        "Drawing from the posterior": settings.draws > 0,
    }
    return [name for name, is_expected in stages.items() if is_expected]


def _fit_table(claim: Claim, inputs: Inputs, settings: Settings, cluster: Cluster) -> None:
    if cluster.resources.client is not None and inputs.is_slow_to_load:
        check_workers(cluster.client(0), claim.location / fit_schema.WORK, [], cluster.progress)
    survey, covariates = inputs.load(claim.location / fit_schema.INGESTED, cluster)
    with tuned_process():
        design = design_of(survey, covariates, settings.formula)
        stored = StoredSurvey.open(survey.path)
        species = inputs.species.match(stored, settings.trait_formula)
        _run(claim, stored, design, species, settings, cluster)


def most_factors(settings: Settings, shape: tuple[int, int], q: int) -> int:
    """k if it is given, else `k_max` as far as the table allows."""
    n, p = shape
    limit = min(n - q - 2, p - 1)
    if limit < 1 or (settings.k or 0) > limit:
        remedy = f"Use k = {limit} or less." if limit > 0 else "The table is too small to fit."
        raise FlairError(
            f"k = {settings.k or 1} is too large for {n:,} samples, {p:,} species and {q} design "
            f"columns: it needs more than k + {q + 1} samples and more than k species. {remedy}"
        )
    return min(settings.k_max, limit) if settings.k is None else settings.k


def _run(
    claim: Claim,
    survey: StoredSurvey,
    design: Design,
    species: AboutSpecies,
    settings: Settings,
    cluster: Cluster,
) -> None:
    table, prior, progress = survey.metadata, PRIORS[settings.prior], cluster.progress
    (n, p), q = (table.samples, table.species), len(design.columns)
    layout = Layout(q, most_factors(settings, (n, p), q))
    if table.presences in (0, n * p - table.unobserved):
        raise FlairError(
            "Every observed cell of the table is the same, so there is nothing to fit. "
            "Check the table and --min-count."
        )
    footprint = prior.footprint(design, species, settings.use_taxonomy * len(table.ranks))
    if not (earlier := claim.recall(FitSetup)):
        each = ESTIMATE_BYTES * layout.d + 4 * layout.entries + n // 8  # Y takes a bit a cell
        each += ROUNDS_KEPT * footprint.checkpoint_bytes(layout)
        needed = p * each + draw_bytes(p, layout.d, settings.draws)
        check_disk(claim.location, needed, settings.draws)
    cautions = [*design.cautions(), *species.notes]
    for caution in cautions:
        progress.say(caution)
    client = cluster.client(n * p)
    work = claim.location / fit_schema.WORK
    worker = check_workers(client, work, [survey.location], progress)
    # Checkpoints are chunked by block, so a resumed fit keeps the size that it began with.
    block = earlier.block_size if earlier else settings.options.block_size
    plan = make_plan((n, p), q, layout.k, footprint.round_bytes, block, worker)
    setup = FitSetup(
        **{each.name: getattr(table, each.name) for each in fields(TableFacts)},
        options=settings.flat(),
        seed=settings.seed,
        design=design.encoding(),
        cautions=cautions,
        block_size=plan.block,
        min_count=table.min_count,
    )
    claim.record(setup)
    y, link = Y.open(survey.location), Link(settings.link)
    problem = Problem(y, design.x, link, settings.options, plan.batch)
    runner = Runner(client, progress, claim.location)
    job = Job(problem, settings, plan, runner, survey, claim.location, design, species)
    _stages(job, setup, claim)


def _stages(job: Job, setup: FitSetup, claim: Claim) -> None:
    """Each stage records its result in the claim, so that a second run skips it."""
    settings = job.settings
    if (outcome := claim.recall(FitOutcome)) and are_estimates_intact(job, outcome):
        job.runner.progress.say("Resuming with the draws: the estimates are finished.")
    else:
        model = PRIORS[settings.prior].model(job, claim)
        state = run_rounds(model)
        claim.record(outcome := finish(job, setup, state, model.solution(state)))
    write_labels(job, outcome.k)
    write_draws(job.runner, job.store, setup, outcome, 0, settings.draws)
