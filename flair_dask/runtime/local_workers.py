"""The workers of a user's `LocalCluster`, which are child processes of the user's own."""

import multiprocessing
import signal
import threading

from distributed import Client, LocalCluster, Worker, WorkerPlugin
from distributed.core import Status

ENDED = (Status.closing, Status.closed, Status.failed)


class _IgnoreInterrupts(WorkerPlugin):
    name = "flair-dask-ignore-interrupts"
    idempotent = True

    def __init__(self) -> None:
        self.owner = multiprocessing.current_process().pid

    def setup(self, worker: Worker) -> None:
        parent = multiprocessing.parent_process()
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and parent and parent.pid == self.owner:
            signal.signal(signal.SIGINT, signal.SIG_IGN)


def shield_from_interrupts(client: Client) -> None:
    """Jupyter, like a terminal, interrupts the whole process group. That would end the workers.

    They still end with their cluster, or with the process that started it.
    """
    if isinstance(client.cluster, LocalCluster) and client.cluster.processes:
        client.register_plugin(_IgnoreInterrupts())


def are_lost_for_good(client: Client) -> bool:
    """Whether a local cluster should have workers, yet none is running, starting or restarting."""
    cluster = client.cluster
    if not isinstance(cluster, LocalCluster) or not cluster.worker_spec:
        return False
    # `cluster.workers` leaves out those that are still starting.
    made = getattr(cluster, "_created", None)
    try:
        return made is not None and all(worker.status in ENDED for worker in made)
    except RuntimeError:  # the cluster's thread has just added one
        return False
