"""Where the analyses of a finished store run: on a cluster, or on local threads."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from flair_dask.errors import FlairError
from flair_dask.progress.tracking import Progress
from flair_dask.runtime.graph import Executor, default_client, is_in_task
from flair_dask.stores.location import Location
from flair_dask.stores.stamps import Stamps

if TYPE_CHECKING:
    from distributed import Client

    from flair_dask.runtime.cluster import Cluster


class Placement:
    """Decides where an analysis runs.

    If the user chose the `client`, it is used, or an error says why it cannot be. Any other, such
    as Dask's default client, is used only while its workers can do the work. `distributed` is slow
    to import, so it is imported only once there is a client.
    """

    def __init__(
        self, client: "Client | Cluster | str | None" = None, *, is_chosen: bool = False
    ) -> None:
        self.client, self.is_chosen = client, is_chosen

    @classmethod
    def chosen(cls, client: "Client | Cluster | str | None") -> "Placement":
        if client is not None:
            from flair_dask.runtime.cluster import Cluster

            with Cluster.opened(client, None, None, Progress()):
                pass  # this refuses anything that is not a client, and does not connect yet
        return cls(client, is_chosen=client is not None)

    @contextmanager
    def executor(
        self, source: Location, cells: int, out: Location | None = None
    ) -> Iterator[Executor]:
        """For tasks that read `source`, which has so many cells, and may write to `out`."""
        with ExitStack() as stack:
            client = None if is_in_task.get() else self._usable_client(stack, source, cells, out)
            if client is None:
                yield Executor(out)
            else:
                from flair_dask.runtime.tasks import Runner

                yield Runner(client, Progress(), out)

    def _usable_client(
        self, stack: ExitStack, source: Location, cells: int, out: Location | None
    ) -> "Client | None":
        default = default_client()
        if self.client is None and default is None:
            return None
        from flair_dask.runtime.cluster import Cluster
        from flair_dask.runtime.preflight import check_inputs, check_workers
        from flair_dask.runtime.tasks import talking_to_scheduler

        for wanted in filter(None, (self.client, default)):
            try:
                cluster = stack.enter_context(Cluster.opened(wanted, None, None, Progress()))
                if not (cluster.is_started or cluster.resources.is_chosen):
                    continue  # do not start a cluster that nobody asked for
                client = cluster.client(cells)
                with talking_to_scheduler():
                    if not (self.is_chosen or client.nthreads()):
                        continue
                check_workers(client, out, [source], Progress())
                check_inputs(client, Stamps.take([source / "zarr.json"]))
            except FlairError:
                if self.is_chosen:
                    raise
            else:
                return client
        return None
