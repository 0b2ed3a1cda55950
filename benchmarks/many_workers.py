"""More workers than this machine has cores. To the scheduler they are as real as any."""

import asyncio
import logging
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import dask
from distributed import Client, LocalCluster, Worker

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@contextmanager
def many_workers(count: int) -> Iterator[Client]:
    """The scheduler runs in this process, and all the workers in one other."""
    quiet = {"processes": False, "protocol": "tcp://", "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=0, **quiet, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
        subprocess.Popen([sys.executable, __file__, cluster.scheduler_address, str(count)]) as host,
    ):
        try:
            client.wait_for_workers(count, timeout=120)
            yield client
        finally:
            host.kill()


async def _serve(address: str, count: int) -> None:
    options = {"nthreads": 1, "memory_limit": 0, "death_timeout": 30, **LOOPBACK}
    workers = [await Worker(address, **options) for _ in range(count)]
    await asyncio.gather(*(worker.finished() for worker in workers))


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    with dask.config.set({"distributed.worker.profile.enabled": False}):
        asyncio.run(_serve(sys.argv[1], int(sys.argv[2])))
