"""Checks on the workers before any work is sent to them."""

import time
import uuid
from collections.abc import Sequence

from distributed import Client
from distributed.system import MEMORY_LIMIT

from flair_dask._version import __version__
from flair_dask.errors import FlairError, listing
from flair_dask.progress.tracking import Progress
from flair_dask.runtime.graph import version_mismatch
from flair_dask.runtime.memory import WorkerSize
from flair_dask.runtime.tasks import WorkerCheck, talking_to_scheduler
from flair_dask.stores.location import Location
from flair_dask.stores.permit import SHARE_THE_STORES
from flair_dask.stores.stamps import Stamps

# For each worker: its version, what it cannot do, its memory limit and its threads.
Reports = dict[str, tuple[str, str, int, int]]
POLL_SECONDS = 0.2


class UnsharedError(FlairError):
    """A worker does not find what the client finds."""

    def __init__(self, fault: str) -> None:
        super().__init__(f"{fault}. {SHARE_THE_STORES}")
        self.fault = fault


def check_workers(
    client: Client, folder: Location | None, inputs: Sequence[Location], progress: Progress
) -> WorkerSize:
    """Wait for a worker, and check that all can write any `folder` and read `inputs`.

    Return the memory and threads to plan for.
    """
    with talking_to_scheduler():
        _check_scheduler(client)
        is_empty = not client.nthreads()
    if is_empty:
        progress.stage("Waiting for workers")
    visible = [(store / "zarr.json").url for store in inputs]
    if marker := folder and folder / f"probe-{uuid.uuid4().hex}":
        marker.write_json({})
        visible.insert(0, marker.url)
    try:
        probe = (marker.url if marker else "", visible)
        reports = _probe_workers(client, *probe) or _probe_first_worker(client, *probe, progress)
    finally:
        if marker:
            marker.remove()
    for address, (version, fault, _, _) in reports.items():
        if version != __version__:
            raise FlairError(version_mismatch(f"Worker {address}", version, __version__))
        if fault:
            raise UnsharedError(f"Worker {address} cannot {fault}")
    sizes = [WorkerSize(limit or MEMORY_LIMIT, threads) for *_, limit, threads in reports.values()]
    return min(sizes, key=lambda size: size.task_budget)


def check_inputs(client: Client, stamps: Stamps) -> None:
    """Check that every worker finds the same files as the client."""
    if not stamps.found:
        return
    with talking_to_scheduler():
        answers = client.run(Stamps.hold_here, stamps, on_error="return")
    for address, answer in answers.items():
        if answer is False:
            inputs = listing(location for location, _ in stamps.found)
            raise UnsharedError(f"Worker {address} does not see {inputs} as the client does")


def _probe_first_worker(
    client: Client, marker: str, visible: list[str], progress: Progress
) -> Reports:
    """Make an adaptive cluster start a worker, by sending it a task, and ask that worker.

    The task's result is held meanwhile, so that the worker is not released.
    """
    workers = WorkerCheck(client, progress)
    workers.now()
    with talking_to_scheduler():
        demand = client.submit(int, key=f"first-worker-{uuid.uuid4().hex}")
    try:
        while not (reports := _probe_workers(client, marker, visible)):
            workers.if_due()
            time.sleep(POLL_SECONDS)
    finally:
        demand.release()
    return reports


def _check_scheduler(client: Client) -> None:
    """The scheduler unpacks every graph, so it needs the package too."""

    def installed_version() -> str:  # nested, so that it travels by value
        try:
            import flair_dask
        except ImportError:
            return "not installed"
        return flair_dask.__version__

    if (version := client.run_on_scheduler(installed_version)) != __version__:
        raise FlairError(version_mismatch("The scheduler", version, __version__))


def _probe_workers(client: Client, marker: str, visible: list[str]) -> Reports:
    # Nested, so that it travels by value and runs where flair_dask is missing or different.
    def probe(dask_worker):  # type: ignore[no-untyped-def]
        size = (dask_worker.memory_manager.memory_limit, dask_worker.state.nthreads)
        try:
            import fsspec

            import flair_dask
        except ImportError:
            return ("not installed", "", *size)

        def file_system(url):  # type: ignore[no-untyped-def]
            return fsspec.filesystem(url.partition("://")[0] if "://" in url else "file")

        try:
            for url in visible:
                fault = f"see {url}"
                file_system(url).cat_file(url)
            if marker:
                fault, url = f"write beside {marker}", f"{marker}-{dask_worker.id}"
                file_system(url).pipe_file(url, b"")
                file_system(url).rm_file(url)
            fault = ""
        except Exception as error:  # the type varies by file system; the text may hold secrets
            fault += f" ({type(error).__name__})"
        return (flair_dask.__version__, fault, *size)

    # It is not an error if a worker leaves while it is being asked.
    with talking_to_scheduler():
        answers = client.run(probe, on_error="return")
    for answer in answers.values():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise answer
    return {address: answer for address, answer in answers.items() if isinstance(answer, tuple)}
