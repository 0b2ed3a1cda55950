"""Changing a finished fit's calibration or draws, without reading the table or running rounds."""

from dataclasses import replace

from flair_dask.errors import DamageError
from flair_dask.fitting.calibrating import CALIBRATED, write_calibrated
from flair_dask.fitting.draws import ESTIMATE_BYTES, check_disk, draw_bytes, write_draws
from flair_dask.fitting.plan import Plan, check_draws_fit
from flair_dask.fitting.priors import PRIORS
from flair_dask.options import Settings
from flair_dask.runtime.cluster import Cluster
from flair_dask.runtime.preflight import check_workers
from flair_dask.runtime.process import tuned_process
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import fit_schema, reads
from flair_dask.stores.arrays import spans
from flair_dask.stores.chunks import copy_chunk
from flair_dask.stores.claim import Claim
from flair_dask.stores.completeness import stored_nodes
from flair_dask.stores.groups import read_finished, write_group
from flair_dask.stores.location import Location
from flair_dask.stores.metadata import FitOutcome, FitSetup, RankChoice, as_attributes

# The options that the rounds do not depend on.
ADJUSTABLE = ("calibration", "draws")
CHUNKS_PER_TASK = 32
_REMADE = {
    *(each.name for each in (*CALIBRATED, fit_schema.BETA_DOF, fit_schema.INTERVAL_COVARIANCE)),
    *(
        f"{fit_schema.POSTERIOR}/{each.name}"
        for each in (fit_schema.BETA_DRAWS, fit_schema.LOADING_DRAWS, fit_schema.DRAW)
    ),
}


def recalibrate(old: Location, claim: Claim, settings: Settings, cluster: Cluster) -> bool:
    """Fill the claimed store from the `old` one. False if that is damaged, and must be refitted."""
    cluster.progress.say(f"Keeping the estimates in {old}, which need no new rounds.")
    try:
        with tuned_process():
            _recalibrate(old, claim, settings, cluster)
    except DamageError as error:
        if not error.url.startswith(f"{old}/"):
            raise
        cluster.progress.say(f"{error.url} is damaged or missing, so the table is fitted again.")
        claim.clear()
        return False
    return True


def _recalibrate(old: Location, claim: Claim, settings: Settings, cluster: Cluster) -> None:
    setup = read_finished(old, "fit", FitSetup)
    setup = replace(setup, options=replace(settings, prior=setup.prior).flat())
    outcome, new = read_finished(old, "fit", FitOutcome), claim.location
    plan = Plan(
        setup.samples, setup.species, len(setup.design.columns), outcome.k, setup.block_size
    )
    p, d = plan.p, plan.layout.d
    if claim.state != "resumed":
        needed = p * (ESTIMATE_BYTES * d + 8 * plan.layout.entries) + draw_bytes(
            p, d, settings.draws
        )
        check_disk(new, needed, settings.draws)
    client = cluster.client(p * d * max(settings.draws, d))
    worker = check_workers(client, new / fit_schema.WORK, [old], cluster.progress)
    check_draws_fit(p, d, plan.block, worker)
    runner = Runner(client, cluster.progress, new)
    runner.progress.stage("Copying the estimates")
    _copy_estimates(runner, old, new, keeps_reads=bool(setup.effort.common_depths))
    runner.progress.stage("Finding the uncertainty")
    outcome = PRIORS[setup.prior].recalibrated(runner, new, plan, settings.calibration, outcome)
    write_calibrated(runner, new, setup, outcome, plan.runs)
    write_draws(runner, new, setup, outcome, 0, settings.draws)
    claim.recorded |= as_attributes(setup, read_finished(old, "fit", RankChoice), outcome)


def _copy_estimates(runner: Runner, old: Location, new: Location, keeps_reads: bool) -> None:
    chunks = []
    left_out = {fit_schema.ABUNDANCE} if keeps_reads else {fit_schema.ABUNDANCE, reads.GROUP}
    for path, metadata, keys in stored_nodes(old):
        if path in _REMADE or path.partition("/")[0] in left_out:
            continue
        if metadata["node_type"] == "group":
            write_group(new / path, metadata["attributes"])
        else:
            (new / path / "zarr.json").write_json(metadata)
            chunks += [f"{path}/{key}" for key in keys]
    parts = [chunks[part] for part in spans(len(chunks), CHUNKS_PER_TASK)]
    runner.reduce("copy", _copy, (old, new), parts)


def _copy(stores: tuple[Location, Location], chunks: list[str]) -> int:
    for chunk in chunks:
        copy_chunk(*(store / chunk for store in stores))
    return len(chunks)
