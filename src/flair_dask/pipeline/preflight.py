"""Checks on the workers before any work is sent to them."""

import time
import uuid
from collections.abc import Sequence

from distributed import Client
from distributed.system import MEMORY_LIMIT

from flair_dask._version import __version__
from flair_dask.errors import FlairError
from flair_dask.pipeline.plan import WorkerSize
from flair_dask.pipeline.tasks import version_mismatch
from flair_dask.progress import Progress
from flair_dask.stores.location import Location


def check_workers(
    client: Client, folder: Location, inputs: Sequence[Location], progress: Progress
) -> WorkerSize:
    """Wait for a worker, check that all can write `folder` and read `inputs`, and size them."""
    if not client.nthreads():
        progress.say("The cluster has no workers yet: waiting for one to join.")
    marker = folder / f"probe-{uuid.uuid4().hex}"
    marker.write_json({})
    try:
        visible = [marker.url, *((store / "zarr.json").url for store in inputs)]
        while not (reports := _ask(client, marker.url, visible)):
            time.sleep(0.2)
    finally:
        marker.remove()
    for address, (version, fault, _, _) in reports.items():
        if version != __version__:
            raise FlairError(str(version_mismatch(f"Worker {address}", version, __version__)))
        if fault:
            raise FlairError(
                f"Worker {address} cannot {fault}. Workers need the stores at the same absolute "
                "path as the client: give an out, and a survey, on a shared file system or in an "
                "object store (s3://) for which the workers have credentials."
            )
    sizes = [WorkerSize(limit or MEMORY_LIMIT, threads) for *_, limit, threads in reports.values()]
    return min(sizes, key=lambda size: size.task_budget)


def _ask(client: Client, marker: str, visible: list[str]) -> dict[str, tuple[str, str, int, int]]:
    # Nested, so that it travels by value and runs where flair_dask is missing or different.
    def probe(dask_worker):  # type: ignore[no-untyped-def]
        size = (dask_worker.memory_manager.memory_limit, dask_worker.state.nthreads)
        try:
            import fsspec

            import flair_dask
        except ImportError:
            return ("not installed", "", *size)
        fault = ""
        try:
            for url in visible:
                fault = f"see {url}"
                fs, path = fsspec.core.url_to_fs(url)
                fs.cat_file(path)
            fault = f"write beside {marker}"
            fs, path = fsspec.core.url_to_fs(f"{marker}-{dask_worker.id}")
            fs.pipe_file(path, b"")
            fs.rm_file(path)
            fault = ""
        except Exception as error:  # each file system has its own; its text may hold secrets
            fault += f" ({type(error).__name__})"
        return (flair_dask.__version__, fault, *size)

    # A worker that leaves while it is being asked is no fault.
    answers = client.run(probe, on_error="return")
    for answer in answers.values():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise answer
    return {address: answer for address, answer in answers.items() if isinstance(answer, tuple)}
