"""Ingest, and the cluster that the readers may use for it.

Dask's scheduler takes as long to import as a small table takes to read, so it is imported late.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from typing import TYPE_CHECKING

from flair_dask.ingestion.ingest import write_sources
from flair_dask.ingestion.sources import Sources
from flair_dask.progress.tracking import Progress
from flair_dask.stores import survey_staging
from flair_dask.stores.location import Location
from flair_dask.stores.permit import revoke_permits
from flair_dask.stores.stamps import Stamps
from flair_dask.stores.survey import Survey
from flair_dask.stores.workers import Item, Result, Shared, Tag, Workload

if TYPE_CHECKING:
    from distributed import Client

    from flair_dask.runtime.cluster import Cluster
    from flair_dask.runtime.waves import Waves

# A table is read on a cluster only if one process would need at least this many seconds. That
# depends on whether the cluster is running, has been asked for, or would have to start unasked.
LEAST_SECONDS = {"running": 0.25, "asked": 4.0, "unasked": 12.0}


def ingest_into(
    out: Location,
    sources: Sources,
    overwrite: bool,
    progress: Progress,
    client: "Client | str | None" = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
) -> Survey:
    with ExitStack() as stack:

        @cache
        def cluster() -> "Cluster":
            from flair_dask.runtime.cluster import Cluster, Resources

            return stack.enter_context(Cluster(Resources(client, workers, memory_limit), progress))

        occasion = "unasked"
        if (client, workers, memory_limit) != (None, None, None):
            cluster()  # refuses bad arguments, whatever the size of the table
            occasion = "asked" if client is None else "running"
        lend = partial(ClusterWorkers, cluster, occasion)
        return write_sources(sources, out, overwrite, progress, lend)


class ClusterWorkers:
    """The `Workers` for one survey store."""

    def __init__(self, cluster: Callable[[], "Cluster"], occasion: str, store: Location) -> None:
        self._cluster, self._occasion, self._store = cluster, occasion, store
        self.staging, self.stamps = store / survey_staging.FOLDER, Stamps()
        self._is_decided = False
        self._waves: Waves | None = None

    @property
    def are_enlisted(self) -> bool:
        return self._waves is not None

    def are_worth(self, seconds: float) -> bool:
        return seconds >= LEAST_SECONDS[self._occasion]

    def enlist(self, workload: Workload) -> bool:
        if not self._is_decided and self.are_worth(workload.seconds):
            from dask.system import CPU_COUNT

            from flair_dask.runtime.waves import checked_waves

            self._is_decided = True
            if self._occasion != "unasked" or CPU_COUNT > 1:
                self.stamps = Stamps.take(workload.inputs)
                self._waves = checked_waves(self._cluster(), workload, self.stamps, self._store)
        return self.are_enlisted

    def stream(
        self,
        name: str,
        function: Callable[[Shared, Item], Result],
        shared: Shared,
        items: Iterable[tuple[Tag, Item]],
    ) -> Iterator[tuple[Tag, Result]]:
        assert self._waves
        return self._waves.stream(name, function, shared, items)

    def dismiss(self) -> None:
        if self._waves:
            self._waves.settle()
        if self._waves or self.staging.children():  # an earlier run may have left files
            revoke_permits(self._store)
        self.staging.remove()
