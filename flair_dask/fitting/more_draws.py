"""Adding draws to a finished fit."""

from flair_dask.fitting import draws as sampling
from flair_dask.fitting.plan import check_draws_fit
from flair_dask.options import check_whole
from flair_dask.progress import Progress
from flair_dask.results.stored import StoredFit
from flair_dask.runtime.cluster import Resources
from flair_dask.runtime.preflight import check_workers
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import fit_schema
from flair_dask.stores.claim import explaining_os_errors
from flair_dask.stores.groups import consolidate, finished_attributes
from flair_dask.stores.location import Location
from flair_dask.stores.lock import locked


def grow_draws(store: Location, draws: int, resources: Resources, show: bool) -> StoredFit:
    """The fit stays readable throughout: its count of draws changes only when all are written."""
    draws = check_whole("draws", draws, 0)
    finished_attributes(store, fit_schema.KIND)  # before the lock, which makes folders
    with explaining_os_errors(store), locked(store), Progress.opened(show) as progress:
        fit = StoredFit(store)
        have, d, work = fit.attributes["draws"], fit.q + fit.k, store / fit_schema.WORK
        if draws <= have:
            progress.say(f"{store} already holds {have:,} draws.")
            return fit
        if (work / "drawing.json").exists():
            progress.say(f"Resuming the unfinished draws in {store}.")
        else:
            needed = sampling.draw_bytes(fit.p, d, draws) - sampling.draw_bytes(fit.p, d, have)
            sampling.check_disk(store, needed, draws)
        with resources.connect(fit.p * d * (draws - have), progress) as client:
            worker = check_workers(client, work, [store], progress)
            check_draws_fit(fit.p, d, fit.attributes["block_size"], worker)
            (work / "drawing.json").write_json({"draws": draws})
            runner, seed = Runner(client, progress, store), fit.options["seed"]
            sampling.write_draws(runner, store, fit.calibration, seed, have, draws)
        store.remove_drafts()
        consolidate(store, fit.attributes | {"draws": draws})
        work.remove()
    return StoredFit(store)
