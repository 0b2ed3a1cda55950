"""The abundance stage: what it needs, and its work from the presence scores to the store.

The part lies in a group of the fit's store, with the same arrays as a pooled fit has. Its factors
are the presence scores, and then its own.
"""

from dataclasses import replace

import numpy as np

from flair_dask.errors import FlairError, listing
from flair_dask.fitting.estimating import estimate
from flair_dask.fitting.job import Job
from flair_dask.fitting.libraries import Libraries
from flair_dask.fitting.likelihoods.abundance.finish import FINISHING
from flair_dask.fitting.likelihoods.abundance.likelihood import LogAbundance
from flair_dask.fitting.likelihoods.abundance.start import PANEL_PRESENCES, PANEL_SPECIES
from flair_dask.fitting.likelihoods.abundance.visited import PRESENCES_AT_ONCE
from flair_dask.fitting.plan import Plan, make_plan
from flair_dask.fitting.priors.pooled.footprint import PooledFootprint
from flair_dask.fitting.priors.pooled.model import PooledModel
from flair_dask.fitting.species_inputs import AboutSpecies
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.kernels.pooled.factor_scores import LEAST_SUPPORT
from flair_dask.kernels.published.start import without
from flair_dask.model.design import Design
from flair_dask.model.library_size import typical_levels, with_library_sizes
from flair_dask.runtime.memory import WorkerSize
from flair_dask.stores import fit_schema, groups, survey_schema
from flair_dask.stores.claim import amend
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import (
    AbundanceFacts,
    AbundancePart,
    FitMetadata,
    FitSetup,
    TableFacts,
    as_attributes,
)
from flair_dask.stores.reads import StoredReads
from flair_dask.stores.survey import StoredSurvey

# Each species costs the cube of its coordinates, and weaker factors add little to predictions.
MOST_PRESENCE_SCORES, MOST_OWN_FACTORS = 10, 5
MOST_MARKERS = 20
STAGES = (LogAbundance.title, FINISHING)


def reads_of(survey: StoredSurvey) -> StoredReads:
    if reads := StoredReads.open(survey.location):
        return reads
    if (header := groups.read_header(survey.location)) and (remedy := header.why_missing("reads")):
        raise FlairError(f"abundance needs the reads, which {survey.location} lacks. {remedy}")
    raise FlairError(
        "abundance needs the reads, but the table holds only presences and absences. Give counts "
        "or proportions, or leave out --abundance (abundance=)."
    )


def largest_layout(q: int, k: int, markers: int = 1) -> Layout:
    """The most coordinates of this part, after presences with q columns and k factors."""
    return Layout(q + markers + min(k, MOST_PRESENCE_SCORES), MOST_OWN_FACTORS)


def plan_abundance(job: Job, worker: WorkerSize, block: int | None = None) -> Plan:
    """The part's task sizes, planned for the most coordinates that it can come to have."""
    assert job.libraries
    if (markers := len(job.libraries.totals)) > MOST_MARKERS:
        raise FlairError(
            f"The taxonomy names {markers:,} markers ({listing(job.libraries.markers)}), and "
            f"abundance takes at most {MOST_MARKERS}. If they are no markers, rename that column."
        )
    plan, layout = job.plan, largest_layout(job.plan.q, job.plan.k, markers)
    footprint = PooledFootprint.of(job.design, job.species, len(job.survey.metadata.ranks))

    def round_bytes(plan: Plan) -> dict[str, int]:
        stages = footprint.round_bytes(plan, has_cells=False)
        # At worst every cell is a presence: its sample, its reads and their log.
        held = min(plan.n * plan.block, job.survey.metadata.presences)
        at_once = min(held, PRESENCES_AT_ONCE + plan.n)
        of_reads = 24 * held + at_once * (8 * layout.d + 100)
        return stages | {"abundance": stages.pop("columns") + of_reads}

    chosen = block or job.settings.options.block_size
    return make_plan((plan.n, plan.p), layout.q, layout.k, round_bytes, chosen, worker)


def abundance_bytes(
    table: TableFacts, presence: Layout, design: Design, species: AboutSpecies, rounds_kept: int
) -> int:
    """The disk that the stage takes."""
    layout = largest_layout(presence.q, presence.k)
    each = PooledFootprint.of(design, species, len(table.ranks)).checkpoint_bytes(layout)
    return table.species * ((rounds_kept + 1) * each + 16 * layout.q) + 8 * table.presences


def fit_abundance(presence: Job, setup: FitSetup, worker: WorkerSize) -> AbundanceFacts:
    """Fit the reads, once the presence estimates are in the store. A second run resumes."""
    survey, store, libraries = presence.survey, presence.store, presence.libraries
    assert libraries
    reads, part = libraries.reads, store / fit_schema.ABUNDANCE
    work = presence.work / fit_schema.ABUNDANCE / (survey.metadata.reads_digest or "")[:16]
    # Checkpoints are chunked by block, so a resumed stage keeps the size that it began with.
    plan = plan_abundance(presence, worker, (work / "block.json").read_json())
    (work / "block.json").write_json(plan.block)

    levels = _typical_levels(presence, libraries)
    design = with_library_sizes(presence.design, libraries.totals, levels, libraries.markers)
    scores = _held_scores(design.x, fit_schema.FACTORS.read(store))
    x = np.hstack([design.x, scores])
    is_baseline = presence.settings.k == 0  # a cross-validation's baseline has no factors at all
    own = 0 if is_baseline else max(min(MOST_OWN_FACTORS, plan.n - x.shape[1] - 2, plan.p - 1), 0)
    # The paper's ρ belongs to the presences.
    calibration = presence.settings.calibration
    calibration = "entrywise" if calibration == "rho" else calibration
    settings = replace(
        presence.settings, k=None if own else 0, prior="pooled", calibration=calibration
    )
    job = replace(
        presence,
        problem=replace(presence.problem, x=x),
        settings=settings,
        plan=replace(plan, q=x.shape[1], k=own),
        store=part,
        design=design,
        scratch=work,
    )
    setup = replace(setup, options=settings.flat(), design=design.encoding(), block_size=plan.block)
    likelihood = LogAbundance(reads, setup.size_columns(presence.problem.q))
    outcome = estimate(job, setup, PooledModel(job, likelihood), likelihood)

    libraries.copy_reads(job.runner, store)
    fit_schema.label_abundance(part, design.columns, outcome.k)
    groups.write_group(part)
    return AbundanceFacts(
        design=setup.design,
        block_size=plan.block,
        calibration=calibration,
        presence_scores=scores.shape[1],
        reads_digest=survey.metadata.reads_digest,
        outcome=outcome,
    )


def _typical_levels(job: Job, libraries: Libraries) -> np.ndarray:
    """(marker, sample), from each marker's commonest species."""
    presences, items = survey_schema.PRESENCES.read(job.survey.location), []
    for marker, totals in enumerate(libraries.totals):
        own = np.flatnonzero((libraries.codes == marker) & (presences > 1))
        own = own[np.argsort(-presences[own], kind="stable")[:PANEL_SPECIES]]
        items.append((np.sort(own[presences[own].cumsum() <= PANEL_PRESENCES]), totals))
    task = (libraries.reads, job.plan.block, job.settings.seed)
    return np.array(job.runner.map("abundance-levels", _levels_of_marker, task, items))


def _levels_of_marker(
    task: tuple[StoredReads, int, int], item: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    (reads, block, seed), (positions, totals) = task, item
    return typical_levels(reads.take(positions, block), totals, seed)


def _held_scores(x: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """What the strongest presence scores add to the design, uncorrelated and of unit variance."""
    n, q = x.shape
    strongest = factors[:, : max(min(MOST_PRESENCE_SCORES, (n - q - 2) // 2), 0)]
    vectors, sizes, turn = np.linalg.svd(without(x, strongest), full_matrices=False)
    is_kept = sizes**2 > LEAST_SUPPORT * n
    # With nothing to drop, each column stays as near as it can to its presence factor.
    return np.sqrt(n) * (vectors @ turn if is_kept.all() else vectors[:, is_kept])


def add_abundance(job: Job, fit: FitMetadata, worker: WorkerSize) -> None:
    """Add the part to a finished fit. It is listed only when complete, so stopping is safe."""
    store, x = job.store, fit_schema.DESIGN.read(job.store)
    is_same = x.shape == job.design.x.shape and np.allclose(x, job.design.x, atol=1e-6)
    if not is_same or job.survey.metadata.fingerprint != fit.fingerprint:
        raise FlairError(
            f"flair-dask {fit.package_version} read the table or the formula of {store} otherwise "
            "than this version does, so abundance cannot be added. Fit again with --overwrite."
        )
    added = as_attributes(AbundancePart(abundance=fit_abundance(job, fit, worker)))
    amend(store, added | {"options": fit.options | {"abundance": True}})


def check_same_reads(survey: StoredSurvey, facts: AbundanceFacts, store: Location) -> None:
    """Refuse other reads with the same presences, which the fit's identity cannot tell apart."""
    if survey.metadata.reads_digest != facts.reads_digest:
        raise FlairError(
            f"{store} holds a fit of the same presences with other reads. Choose another out, or "
            "replace it with --overwrite (overwrite=True)."
        )
