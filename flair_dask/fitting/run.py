"""A fit from its claim on `out` to its last stage."""

import time
from functools import cache, partial

import numpy as np

from flair_dask.displays import Activity
from flair_dask.errors import FlairError
from flair_dask.fitting import draws as sampling
from flair_dask.fitting.finish import are_estimates_intact, finish
from flair_dask.fitting.inputs import Inputs
from flair_dask.fitting.job import Expand, Job, Problem
from flair_dask.fitting.labels import write_labels
from flair_dask.fitting.panel import gather_panel
from flair_dask.fitting.plan import make_plan
from flair_dask.fitting.priors.independent import Independent
from flair_dask.fitting.priors.lineages import number_lineages
from flair_dask.fitting.priors.pooled import Pooled
from flair_dask.fitting.rank import jic_curve
from flair_dask.fitting.rounds import Model, alternate
from flair_dask.fitting.twins import merge_twins
from flair_dask.kernels.links import Link
from flair_dask.model.calibration import Calibration
from flair_dask.model.design import Design
from flair_dask.options import Settings
from flair_dask.progress import Progress
from flair_dask.runtime.cluster import Resources
from flair_dask.runtime.preflight import check_workers
from flair_dask.runtime.process import tuned_process
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import fit_schema
from flair_dask.stores.claim import Claim, claiming
from flair_dask.stores.location import Location
from flair_dask.stores.survey import Survey
from flair_dask.stores.survey_schema import Y

REPORT_SECONDS = 2.0


def fit_into(
    out: Location,
    inputs: Inputs,
    settings: Settings,
    resources: Resources,
    progress: Progress,
    overwrite: bool = False,
) -> None:
    inputs.check_formula(settings.formula)
    with claiming(out, fit_schema.KIND, inputs.identity() | settings.flat(), overwrite) as claim:
        work = claim.location / fit_schema.WORK
        if claim.state == "reused":
            progress.say(f"Reusing {out}, which already holds this fit.")
        else:
            if claim.state == "resumed":
                progress.say(f"Resuming the unfinished fit in {claim.location}.")
            with progress.watched_by(_StoredProgress(work / fit_schema.PROGRESS)):
                if resources.client is not None and inputs.is_file:
                    with resources.connect(0, Progress()) as client:
                        check_workers(client, work, [], progress)
                survey, covariates = inputs.load(work / "survey.zarr", progress)
                with tuned_process():
                    design = Design.build(covariates, settings.formula, survey.depth.to_numpy())
                    _run(claim, survey, design, settings, resources, progress)
            claim.finish(draws=settings.draws)
        work.remove()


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
    survey: Survey,
    design: Design,
    settings: Settings,
    resources: Resources,
    progress: Progress,
) -> None:
    (n, p), q, pooled = survey.shape, len(design.columns), settings.prior == "pooled"
    k = most_factors(settings, survey.shape, q)
    if survey._attributes["presences"] in (0, n * p - survey._attributes["unobserved"]):
        raise FlairError(
            "Every observed cell of the table is the same, so there is nothing to fit. "
            "Check the table and --min-count."
        )
    if claim.state == "new":
        needed = sampling.estimate_bytes(p, q + k, pooled) + sampling.draw_bytes(
            p, q + k, settings.draws
        )
        sampling.check_disk(claim.location, needed, settings.draws)
    for caution in design.cautions():
        progress.say(caution)
    with resources.connect(n * p, progress) as client:
        worker = check_workers(
            client, claim.location / fit_schema.WORK, [survey._location], progress
        )
        # Checkpoints are chunked by block, so a resumed fit keeps the size that it began with.
        block = claim.attributes.get("block_size", settings.options.block_size)
        plan = make_plan(survey.shape, q, k, pooled, block, worker)
        claim.record(
            samples=n,
            species=p,
            presences=survey._attributes["presences"],
            unobserved=survey._attributes["unobserved"],
            fingerprint=survey._attributes["fingerprint"],
            ranks=survey._attributes["ranks"],
            options=settings.flat(),
            seed=settings.seed,
            design=design.encoding(),
            cautions=design.cautions(),
            block_size=plan.block,
            most_factors=k,
        )
        y, link = Y.open(survey._location), Link(settings.link)
        problem = Problem(y, design.x, link, settings.options, plan.batch)
        runner, ranks = Runner(client, progress, claim.location), survey._attributes["ranks"]
        job = Job(problem, settings, plan, runner, survey._location, ranks, claim.location)
        _stages(job, design, claim)


def _stages(job: Job, design: Design, claim: Claim) -> None:
    """Each stage records its result in the claim, so that a second run skips it."""
    settings = job.settings
    if "rho" in claim.attributes and are_estimates_intact(job):
        job.runner.progress.say("Resuming with the draws: the estimates are finished.")
    else:
        model, merged, expand = _model(job, claim)
        claim.record(**finish(job, model, alternate(merged, model), expand, design.to_user))
    write_labels(job, design, claim.attributes["k"])
    calibration = Calibration(
        settings.calibration, claim.attributes["rho"], design.x, design.to_user
    )
    sampling.write_draws(job.runner, job.store, calibration, settings.seed, 0, settings.draws)


def _model(job: Job, claim: Claim) -> tuple[Model, Job, Expand]:
    """The model, the job with twins merged that it runs on, and the way back to all species."""
    panel = cache(partial(gather_panel, job))
    lineages, tree = number_lineages(job)
    merged, lineages, expand = merge_twins(job, lineages)
    if job.settings.prior == "pooled":
        return Pooled(merged, panel, lineages, tree), merged, expand
    k = job.plan.k
    if job.settings.k is None:
        if "jic" not in claim.attributes:
            claim.record(jic=jic_curve(job, panel()))
        k = int(np.argmin(claim.attributes["jic"])) + 1
        job.runner.progress.say(f"Chose k = {k} by the joint information criterion.")
    return Independent(merged, k, panel, job.problem.options.max_rounds), merged, expand


class _StoredProgress:
    """Keeps the stage in the store, where `flair-dask summary` reads it from elsewhere."""

    def __init__(self, file: Location) -> None:
        self.file = file
        self._last = ("", 0)
        self._written = 0.0

    def __call__(self, activity: Activity) -> None:
        now, position = time.time(), (activity.stage, len(activity.objectives))
        if position != self._last or now - self._written > REPORT_SECONDS:
            self._last, self._written = position, now
            report = {"stage": activity.stage, "blocks": activity.blocks(), "time": now}
            self.file.write_json(report | {"objectives": activity.objectives})
