"""Posterior draws, which workers write straight to the store.

Each chunk has its own random stream, so a draw is the same whenever and wherever it is made.
"""

from dataclasses import dataclass

import numpy as np
from dask.utils import format_bytes

from flair_dask.errors import DamageError, FlairError
from flair_dask.fitting.plan import DRAWS_PER_CHUNK, check_draws_fit, draw_chunk
from flair_dask.kernels.inference import draws
from flair_dask.kernels.numerics.layout import Layout
from flair_dask.model.calibration import Calibration
from flair_dask.options import check_whole
from flair_dask.progress.tracking import Progress
from flair_dask.runtime.cluster import Resources
from flair_dask.runtime.preflight import check_workers
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import fit_schema
from flair_dask.stores.arrays import StoredArray, spans
from flair_dask.stores.claim import amend, explaining_os_errors
from flair_dask.stores.groups import read_finished
from flair_dask.stores.job_report import reporting
from flair_dask.stores.location import Location
from flair_dask.stores.lock import locked
from flair_dask.stores.metadata import DrawCount, FitMetadata, FitOutcome, FitSetup, as_attributes

CHUNKS_PER_TASK = 4
# Larger graphs are sent in parts, which bounds the scheduler's memory.
DRAWS_PER_GRAPH = 1000
# For the check of the disk: each coordinate of θ is stored up to three times, in float64.
ESTIMATE_BYTES = 24


def add_draws(store: Location, draws: int, resources: Resources, show: bool) -> int:
    """Return how many draws the fit now holds. The store counts them once all are written."""
    draws = check_whole("draws", draws, 0)
    read_finished(store, "fit", FitMetadata)  # first, as locking would make folders
    with (
        explaining_os_errors(store),
        locked(store),
        Progress.opened(show) as progress,
        reporting(store, "draws", progress) as reporter,
    ):
        fit, work = read_finished(store, "fit", FitMetadata), store / fit_schema.WORK
        have, p, d = fit.draws, fit.species, len(fit.design.columns) + fit.k
        if draws <= have:
            progress.say(f"{store} already holds {have:,} draws.")
            return have
        if (work / "drawing.json").exists():
            progress.say(f"Resuming the unfinished draws in {store}.")
            reporter.resume()
        else:
            check_disk(store, draw_bytes(p, d, draws) - draw_bytes(p, d, have), draws)
        progress.expect("Drawing from the posterior")
        with resources.connect(p * d * (draws - have), progress) as client:
            worker = check_workers(client, work, [store], progress)
            check_draws_fit(p, d, fit.block_size, worker)
            (work / "drawing.json").write_json({"draws": draws})
            write_draws(Runner(client, progress, store), store, fit, fit, have, draws)
        amend(store, as_attributes(DrawCount(draws=draws)), store / fit_schema.POSTERIOR)
        work.remove()
    return draws


def draw_bytes(p: int, d: int, count: int) -> int:
    """The disk that the draws take. Chunks are stored whole, so the count is rounded up."""
    return 4 * p * d * DRAWS_PER_CHUNK * -(-count // DRAWS_PER_CHUNK)


def check_disk(store: Location, needed: int, count: int) -> None:
    free = store.free_bytes()
    if free is not None and needed > free:
        raise FlairError(
            f"The fit with {count:,} draws needs {format_bytes(needed)} more, but the disk that "
            f"holds {store} has {format_bytes(free)} free. Ask for fewer draws, free some space "
            "or choose another out."
        )


def write_draws(
    runner: Runner, store: Location, setup: FitSetup, outcome: FitOutcome, have: int, want: int
) -> None:
    """Add draws `have` … `want`. Other readers see them only once all are written."""
    calibration, seed = Calibration.of(setup, outcome, fit_schema.DESIGN.read(store)), setup.seed
    estimates, group = (
        fit_schema.Estimates.open(store, outcome.extras),
        store / fit_schema.POSTERIOR,
    )
    p, layout = setup.species, calibration.layout
    width = draw_chunk(p, layout.d)
    outputs = tuple(
        variable.create(group, (1, have, p, size), (1, DRAWS_PER_CHUNK, width, size)).resized(
            (1, want, p, size)
        )
        for variable, size in (
            (fit_schema.BETA_DRAWS, layout.q),
            (fit_schema.LOADING_DRAWS, layout.k),
        )
    )
    # Always write whole chunks. Otherwise a late task's half-filled last chunk could overwrite
    # draws that have been added since.
    padded = -(-want // DRAWS_PER_CHUNK) * DRAWS_PER_CHUNK
    whole = tuple(output.resized((1, padded, *output.shape[2:])) for output in outputs)
    if want > have:
        runner.progress.stage("Drawing from the posterior")
    kept = 0
    for first in range(have - have % DRAWS_PER_CHUNK, want if want > have else 0, DRAWS_PER_GRAPH):
        numbers = range(first, min(first + DRAWS_PER_GRAPH, want))
        starts = numbers[::DRAWS_PER_CHUNK]
        maps = calibration.draw_maps(seed, range(first, starts[-1] + DRAWS_PER_CHUNK))
        maps[:, :, layout.fixed] = maps[:, :, layout.fixed] @ calibration.to_user
        task = _Draws(estimates, whole, calibration.inflation, maps, first, have, want, seed)
        items = [
            (species, starts[part])
            for species in spans(p, width)
            for part in spans(len(starts), CHUNKS_PER_TASK)
        ]
        kept += runner.reduce("draws", _draw_chunks, task, items)
    if kept:
        runner.progress.say(f"Kept {kept:,} blocks of draws that were already written.")
    for output in outputs:
        output.publish()
    fit_schema.CHAIN.write(group, [0])
    fit_schema.DRAW.write(group, np.arange(want), (2**16,))


@dataclass(frozen=True)
class _Draws:
    estimates: fit_schema.Estimates
    outputs: tuple[StoredArray, ...]
    inflation: float
    maps: np.ndarray
    first: int
    have: int
    want: int
    seed: int


def _draw_chunks(task: _Draws, item: tuple[slice, range]) -> int:
    """Write some chunks of draws for some species; return how many were there already."""
    species, starts = item
    new = {
        start: slice(max(start, task.have), min(start + DRAWS_PER_CHUNK, task.want))
        for start in starts
    }
    missing = [
        start
        for start in starts
        if not all(_is_written(output, new[start], species) for output in task.outputs)
    ]
    if missing:
        theta = task.estimates.theta(species)
        root = draws.roots(task.inflation * task.estimates.covariance[species])
    for start in missing:
        rng = np.random.Generator(np.random.SFC64([task.seed, 2, species.start, start]))
        maps = task.maps[start - task.first :][:DRAWS_PER_CHUNK]
        drawn = draws.draw(
            rng, theta, root, maps, Layout(*(output.shape[-1] for output in task.outputs))
        )
        for output, values in zip(task.outputs, drawn, strict=True):
            if task.have > start:
                values[: task.have - start] = output[0, start : task.have, species]
            output[:, start : start + DRAWS_PER_CHUNK, species] = values[None]
    return len(starts) - len(missing)


def _is_written(output: StoredArray, numbers: slice, species: slice) -> bool:
    try:
        return not np.isnan(output[0, numbers.stop - 1, species]).any()
    except DamageError:
        return False
