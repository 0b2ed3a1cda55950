"""Workers that die, come and go, or are unfit for the work, and a scheduler that dies."""

import re
import signal
import sys

import dask
import pytest
from distributed import Client
from processes import assert_same_store, fit_with_dying_workers
from tripwire import Wire

import flair_dask as fd
from flair_dask.progress.tracking import Progress
from flair_dask.runtime.preflight import check_workers
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import groups
from flair_dask.stores.location import Location


def test_killed_workers_are_replaced_and_the_result_is_the_same(
    start, command, scheduler, fitting, unbroken, out, tmp_path
):
    run = command(*fitting, "--out", out, "--scheduler", scheduler.address)
    run.says("no workers: waiting")
    patterns = ("runs start-svd$", "runs rows-solve$", "writes .*/2/solver/c/")
    patterns += ("writes .*/posterior/loadings/c/",)
    fit_with_dying_workers(start, run, scheduler, patterns, tmp_path / "tripped")
    assert_same_store(out, unbroken())


def test_a_fit_waits_while_it_has_no_workers_and_ends_when_the_scheduler_dies(
    start, command, here, scheduler, fitting, unbroken, out
):
    worker = start("worker", scheduler.address, wires=[Wire("writes .*/2/theta/c/")])
    impatient = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "2s"}
    run = command(*fitting, "--out", out, "--scheduler", scheduler.address, env=impatient)
    worker.ends(-signal.SIGKILL)
    run.says(r"round 1[^$]*no workers: waiting")
    scheduler.kill()
    assert "connection to the Dask scheduler was lost" in run.ends(2)
    assert "after round 1" in here(*fitting, "--out", out)
    assert_same_store(out, unbroken())


def test_another_version_is_refused_before_the_work(start, here, scheduler, fitting, out):
    start("worker", scheduler.address, "0.0.1").says("Serving")
    for culprit, other in (
        (r"Worker \S+", scheduler),
        ("The scheduler", start("scheduler", "0.0.1")),
    ):
        output = here(*fitting, "--out", out, "--scheduler", other.address, status=2)
        assert re.search(
            f"{culprit} has flair_dask 0.0.1, but the client has {fd.__version__}", output
        )
        assert "Choosing k" not in output
        assert not out.exists()


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_worker_that_cannot_see_the_store_is_refused(start, scheduler, tmp_path):
    start("worker", scheduler.address).says("Serving")
    # Like a node's own disk, this path is a different folder in each process.
    private = Location("/proc/self/cwd") / "work"
    with (
        pytest.MonkeyPatch.context() as patch,
        Client(scheduler.address, set_as_default=False) as client,
    ):
        (tmp_path / "elsewhere").mkdir()
        patch.chdir(tmp_path / "elsewhere")
        with pytest.raises(fd.FlairError, match=r"Worker \S+ cannot see .*shared file system"):
            check_workers(client, private, [], Progress())
        groups.write_group(private)
        with pytest.raises(fd.FlairError, match="A worker cannot see"):  # one that joined later
            Runner(client, Progress(), private).map("sum", max, 0, [1])


def test_a_late_worker_of_another_version_is_refused(start, scheduler):
    start("worker", scheduler.address, "0.0.1")
    with (
        Client(scheduler.address, set_as_default=False) as client,
        pytest.raises(fd.FlairError, match=r"A worker has flair_dask 0\.0\.1"),
    ):
        Runner(client, Progress()).map("sum", max, 0, [1])


def test_an_address_with_no_scheduler(here, scheduler, fitting, out):
    address = scheduler.address
    scheduler.kill()
    with dask.config.set({"distributed.comm.timeouts.connect": "100ms"}):
        output = here(*fitting, "--out", out, "--scheduler", address, status=2)
    assert f"No Dask scheduler answers at {address}" in output
