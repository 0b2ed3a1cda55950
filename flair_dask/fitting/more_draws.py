"""Adding draws to a finished fit."""

from flair_dask.fitting.draws import check_disk, draw_bytes, write_draws
from flair_dask.fitting.plan import check_draws_fit
from flair_dask.options import check_whole
from flair_dask.progress.tracking import Progress
from flair_dask.runtime.cluster import Resources
from flair_dask.runtime.preflight import check_workers
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import fit_schema
from flair_dask.stores.claim import explaining_os_errors
from flair_dask.stores.completeness import check_chunks
from flair_dask.stores.groups import consolidate, read_attributes, read_finished
from flair_dask.stores.job_report import reporting
from flair_dask.stores.location import Location
from flair_dask.stores.lock import locked
from flair_dask.stores.metadata import DrawCount, FitMetadata, as_attributes
from flair_dask.stores.permit import revoke_permits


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
        revoke_permits(store)
        check_chunks(store / fit_schema.POSTERIOR)
        # The other attributes stay as the version that made the fit wrote them.
        consolidate(store, (read_attributes(store) or {}) | as_attributes(DrawCount(draws=draws)))
        work.remove()
    return draws
