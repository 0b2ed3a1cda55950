"""Before the first round: reading the table, planning the tasks, and refusing what would fail."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace

from flair_dask.errors import FlairError
from flair_dask.fitting.choosing import GroupFinder, choose_prior
from flair_dask.fitting.draws import ESTIMATE_BYTES, check_disk, draw_bytes
from flair_dask.fitting.inputs import Inputs, design_of
from flair_dask.fitting.job import Job, Problem
from flair_dask.fitting.libraries import Libraries
from flair_dask.fitting.likelihoods.abundance.stage import abundance_bytes, plan_abundance, reads_of
from flair_dask.fitting.likelihoods.abundance.transformed import refuse_transformed
from flair_dask.fitting.plan import make_plan
from flair_dask.fitting.priors import PRIORS
from flair_dask.fitting.species_inputs import AboutSpecies
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.numerics.links import Link
from flair_dask.model.design import Design
from flair_dask.options import Settings
from flair_dask.runtime.cluster import Cluster
from flair_dask.runtime.memory import WorkerSize
from flair_dask.runtime.preflight import check_workers
from flair_dask.runtime.process import tuned_process
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import fit_schema
from flair_dask.stores.claim import Claim
from flair_dask.stores.groups import read_header
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import (
    EffortFacts,
    FitSetup,
    TableFacts,
)
from flair_dask.stores.survey import StoredSurvey, Survey
from flair_dask.stores.survey_schema import Y

ROUNDS_KEPT = 3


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


@contextmanager
def prepared(
    claim: Claim, inputs: Inputs, settings: Settings, cluster: Cluster, earlier: FitSetup | None
) -> Iterator[tuple[Job, FitSetup, WorkerSize]]:
    """Read the table, and refuse whatever would stop a later stage."""
    if cluster.resources.client is not None and inputs.is_slow_to_load:
        check_workers(cluster.client(0), claim.location / fit_schema.WORK, [], cluster.progress)
    if settings.abundance and isinstance(inputs.sources.table, Survey):
        reads_of(StoredSurvey.open(inputs.sources.table.path))
    scratch = claim.location / fit_schema.INGESTED
    if settings.abundance and (left := read_header(scratch)) and left.why_missing("reads"):
        scratch.remove()  # so that the table is ingested again, with its reads
    survey, covariates = inputs.load(scratch, cluster)
    with tuned_process():
        design = design_of(survey, covariates, settings.formula)
        stored = StoredSurvey.open(survey.path)
        check_table(stored, settings)
        species = inputs.species.match(stored, settings.trait_formula)
        # A fit that is resumed, or that gains abundance, keeps the model that it has.
        finder, groups = GroupFinder(stored, covariates), earlier.added_groups if earlier else []
        if not earlier and settings.may_add_groups:
            groups = finder.find(design)
        design, groups = finder.add(design, groups)
        prior, reason = settings.prior, ""
        if earlier:
            prior, reason = earlier.prior, earlier.prior_reason
        elif prior is None:
            prior, reason = choose_prior(stored, design)
        settings = replace(settings, prior=prior)
        job, setup, worker = _planned(
            claim.location, stored, design, species, settings, cluster, earlier
        )
        setup = replace(setup, prior_reason=reason, added_groups=groups)
        for group in groups:
            cluster.progress.say(group.note)
        yield job, setup, worker


def check_table(survey: StoredSurvey, settings: Settings) -> None:
    table = survey.metadata
    if not table.presences:
        raise FlairError(
            "The table has no presences, so there is nothing to fit. Check it, and --min-count."
        )
    if settings.abundance:
        refuse_transformed(survey, reads_of(survey))
    elif not table.has_absences:
        remedy = "If its absences are empty cells, add --empty absent (empty='absent')."
        if table.has_reads:
            remedy = (
                "To model the amounts, add --abundance (abundance=True). If small counts are "
                "noise, --min-count (min_count=) makes them absences."
            )
        raise FlairError(f"The table has no absences, so presence says nothing. {remedy}")


def _planned(
    store: Location,
    survey: StoredSurvey,
    design: Design,
    species: AboutSpecies,
    settings: Settings,
    cluster: Cluster,
    earlier: FitSetup | None,
) -> tuple[Job, FitSetup, WorkerSize]:
    assert settings.prior
    table, prior, progress = survey.metadata, PRIORS[settings.prior], cluster.progress
    (n, p), q = (table.samples, table.species), len(design.columns)
    layout = Layout(q, most_factors(settings, (n, p), q))
    footprint = prior.footprint(design, species, settings.use_taxonomy * len(table.ranks))
    if not earlier:
        each = ESTIMATE_BYTES * layout.d + 4 * layout.entries + n // 8  # Y takes a bit a cell
        each += ROUNDS_KEPT * footprint.checkpoint_bytes(layout)
        needed = p * each + draw_bytes(p, layout.d, settings.draws)
        if settings.abundance:
            needed += abundance_bytes(table, layout, design, species, ROUNDS_KEPT)
        check_disk(store, needed, settings.draws)
    cautions = [*design.cautions(), *species.notes]
    for caution in cautions:
        progress.say(caution)
    client = cluster.client(n * p)
    work = store / fit_schema.WORK
    worker = check_workers(client, work, [survey.location], progress)
    # Checkpoints are chunked by block, so a resumed fit keeps the size that it began with.
    block = earlier.block_size if earlier else settings.options.block_size
    plan = make_plan((n, p), q, layout.k, footprint.round_bytes, block, worker)
    runner = Runner(client, progress, store)
    libraries = Libraries.of(runner, survey)
    setup = FitSetup(
        **{each.name: getattr(table, each.name) for each in fields(TableFacts)},
        options=settings.flat(),
        seed=settings.seed,
        design=design.encoding(),
        cautions=cautions,
        block_size=plan.block,
        min_count=table.min_count,
        effort=libraries.effort_facts(runner, design) if libraries else EffortFacts(),
    )
    y, link = Y.open(survey.location), Link(settings.link)
    problem = Problem(y, design.x, link, settings.options, plan.batch)
    job = Job(problem, settings, plan, runner, survey, store, design, species, libraries)
    if settings.abundance:
        plan_abundance(job, worker)
    return job, setup, worker
