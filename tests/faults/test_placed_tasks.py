"""The seeding SVD prefers one worker. Dask gives such a task to no other that joins later."""

import logging
import threading

import pytest
from distributed import Client, LocalCluster
from processes import until

from flair_dask.progress.tracking import Progress
from flair_dask.runtime.tasks import Runner


@pytest.mark.slow
def test_a_result_that_dies_with_the_last_worker_is_made_again(monkeypatch):
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    wait, results = Runner._wait, []
    with (
        LocalCluster(
            n_workers=1, processes=False, silence_logs=logging.CRITICAL, **loopback
        ) as one,
        Client(one, set_as_default=False) as client,
    ):

        def losing_it(runner, graph, futures, is_placed):
            wait(runner, graph, futures, is_placed)
            if is_placed:
                one.sync(one.workers[0].close)
                until(lambda: not client.nthreads())
                one.scale(2)

        def run():
            runner = Runner(client, Progress())
            results.append(runner.call_on([*client.nthreads()], "power", pow, 2, 5))

        monkeypatch.setattr(Runner, "_wait", losing_it)
        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        thread.join(20)
        assert results == [32]
