"""The cluster that a fit starts for itself, and the user's, which it leaves alone."""

import logging
import os
import signal
import urllib.request
from contextlib import ExitStack

import dask
import psutil
import pytest
from distributed import Client, LocalCluster
from processes import assert_same_store, until
from tripwire import Wire

import flair_dask as fd
from flair_dask.progress.tracking import Progress
from flair_dask.runtime.cluster import Resources

UNGUARDED = """
import flair_dask as fd

print("The script began.", flush=True)
fd.open_fit({store!r}).sample(260, workers=2)
print("The script ended in", __file__, flush=True)
"""

# What a busy machine does by chance: messages are still under way as the cluster closes.
CUT_OFF = """
import asyncio, gc, logging
from distributed.comm import CommClosedError
from flair_dask.progress.tracking import Progress
from flair_dask.runtime.cluster import Resources

def cut_off_at_close(dask_worker):
    finish = dask_worker._event_finished.set

    def fail_and_finish():
        loop = asyncio.get_running_loop()
        loop.create_future().set_exception(CommClosedError("unawaited"))
        loop.call_soon(logging.getLogger("distributed.worker").error, "A late heartbeat failed.")
        print("Cut off.", flush=True)
        finish()

    dask_worker._event_finished.set = fail_and_finish

for workers in (None, 1):
    with Resources(workers=workers).connect(1, Progress()) as client:
        client.run(cut_off_at_close)
    gc.collect()
"""


def listening(processes):
    return [
        connection.laddr
        for process in processes
        for connection in process.net_connections("inet")
        if connection.status == psutil.CONN_LISTEN
    ]


def test_worker_processes_need_no_main_guard_listen_on_loopback_and_restart(
    start, unbroken, finished, tmp_path
):
    script = tmp_path / "unguarded.py"
    script.write_text(UNGUARDED.format(store=str(finished)))
    wires = [Wire("says .*Drawing", signal.SIGSTOP)]
    run = start("script", str(script), wires=wires).pauses()

    workers = [p for p in run.session() if p.pid != run.pid and listening([p])]
    assert len(workers) == 2
    assert all(len(listening([worker])) == 2 for worker in workers)  # tasks and HTTP
    assert {address.ip for address in listening(run.session())} == {"127.0.0.1"}
    for worker in workers:  # both, so that only a restarted one can finish
        worker.kill()
    run.send(signal.SIGCONT)

    output = run.ends()
    assert output.count("The script began.") == 1
    assert f"The script ended in {script}" in output
    assert_same_store(finished / "posterior", unbroken("--draws", "260") / "posterior")


def test_the_default_cluster_serves_its_dashboard_on_loopback_and_closes(capsys):
    before = set(listening([psutil.Process()]))
    with Resources().connect(100, Progress(True)) as client:
        opened = set(listening([psutil.Process()])) - before
        assert {address.ip for address in opened} == {"127.0.0.1"}
        assert f"Dashboard: {client.dashboard_link}" in capsys.readouterr().err
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(client.dashboard_link) as page:
            assert b"Bokeh.embed" in page.read()
    assert not opened & set(listening([psutil.Process()]))


@pytest.mark.slow
def test_a_cluster_that_closes_over_its_own_messages_prints_nothing(start, tmp_path):
    (script := tmp_path / "script.py").write_text(CUT_OFF)
    assert start("script", str(script)).ends() == "Cut off.\n" * 2


def test_overlapping_clusters_leave_the_settings_as_they_were():
    def settings():
        levels = [handler.level for handler in logging.getLogger("distributed").handlers]
        return dask.config.get("distributed.admin.tick.interval"), levels

    before, first, second = settings(), ExitStack(), ExitStack()
    for stack in (first, second):
        stack.enter_context(Resources().connect(1, Progress()))
    during = settings()
    first.close()
    assert settings() == during != before
    second.close()
    assert settings() == before


@pytest.mark.slow
def test_a_local_cluster_that_has_lost_its_workers_for_good_is_not_waited_for(
    finished, monkeypatch, request
):
    monkeypatch.setattr("flair_dask.runtime.tasks.LOST_SECONDS", 0)
    # A shell makes its background jobs ignore SIGINT, and the worker would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, silence_logs=logging.CRITICAL, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        os.kill(cluster.workers[0].pid, signal.SIGINT)  # as Jupyter does, in a cell of the user's
        until(lambda: not client.nthreads())
        with pytest.raises(fd.FlairError, match=r"lost all its workers.*make a new cluster"):
            fd.open_fit(finished).sample(70, client=client, progress=False)


def test_the_users_cluster_is_left_running(client, finished):
    workers = client.nthreads()
    fd.open_fit(finished).sample(70, client=client, progress=False)
    fd.open_fit(finished).sample(80, client=client.scheduler.address, progress=False)
    assert client.nthreads() == workers
    assert client.submit(abs, -1).result() == 1


@pytest.mark.parametrize("size", [{"memory_limit": "20MB"}, {"workers": 10**6}])
def test_a_memory_limit_too_small_to_start_in(size):
    with pytest.raises(fd.FlairError, match="cannot start within a memory limit"):
        Resources(**size)
