"""Writes from a worker that was given up, and writes that the client cannot see."""

import os
import shutil
import signal
import sys

import dask
import pytest
from distributed import Client
from processes import assert_same_store, files, until
from tripwire import Wire

import flair_dask as fd
from flair_dask.stores.location import Location

NEW = {"x1": [0.0, 1.0]}


@pytest.mark.slow
@pytest.mark.parametrize(
    "pattern",
    ["writes .*/beta/c/", "writes .*/2/theta/c/", "runs draws$", "runs finish$"],
)
def test_a_worker_that_wakes_after_its_fit_was_replaced_changes_nothing(
    start, command, here, scheduler, fitting, unbroken, out, pattern
):
    sleeper = start("worker", scheduler.address, wires=[Wire(pattern, signal.SIGSTOP, "self")])
    run = command(*fitting, "--seed", 1, "--out", out, "--scheduler", scheduler.address)
    sleeper.pauses()
    run.kill()
    here(*fitting, "--out", out, "--overwrite")
    sleeper.send(signal.SIGCONT)
    scheduler.kill()  # upon which the worker finishes its task and closes
    until(lambda: not sleeper.is_running)
    assert_same_store(out, unbroken())
    assert "work" not in os.listdir(out)


@pytest.mark.slow
def test_a_late_chunk_of_draws_does_not_undo_those_added_since(client, unbroken, finished):
    last = "posterior/beta/c/0/2/0/0"
    fd.open_fit(finished).sample(260, client=client, progress=False)
    shutil.copy(unbroken() / last, finished / last)
    assert_same_store(finished / "posterior", unbroken("--draws", "260") / "posterior")


def test_a_chunk_that_landed_after_a_swap_does_not_block_the_next(here, tmp_path):
    def simulate(p, status=0):
        return here("simulate", "--n", 10, "--p", p, "--out", out, "--overwrite", status=status)

    out = tmp_path / "survey.zarr"
    replacement = Location.of(out).beside(".flair-new")
    simulate(20)
    for name in ("y/c/0/0", "notes.txt"):
        (replacement / name).write_bytes(b"late")
    assert "not a flair-dask store" in simulate(30, status=2)
    (replacement / "notes.txt").remove()
    simulate(30)
    assert os.listdir(tmp_path) == [out.name]


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_predictions_are_refused_where_the_workers_do_not_share_the_path(
    start, scheduler, unbroken, tmp_path, monkeypatch
):
    start("worker", scheduler.address).says("Serving")
    (own := tmp_path / "own").mkdir()
    monkeypatch.chdir(own)
    monkeypatch.setattr("flair_dask.analyses.core.stored.BLOCK_SPECIES", 1)
    with Client(scheduler.address) as client:
        fit = fd.open_fit(unbroken(), client=client)
        with pytest.raises(fd.FlairError, match=r"Worker \S+ cannot see .*shared file system"):
            # Like a node's own disk, this path is a different folder in each process.
            fit.predict(NEW, out=Location("/proc/self/cwd/grid.zarr"))
        assert not os.listdir(own)
        stored = fit.predict(NEW, out=own / "grid.zarr").compute()
    assert stored.equals(fit.predict(NEW).compute())


def test_nothing_is_complete_until_the_client_sees_its_chunks(
    here, fitting, unbroken, out, tmp_path, monkeypatch
):
    write, grid = Location.write_bytes, tmp_path / "grid.zarr"

    def losing(part):
        def lossy(file, *content):
            if part not in file.url:
                write(file, *content)

        monkeypatch.setattr(Location, "write_bytes", lossy)

    losing("/beta_sd/c/1/")
    assert f"{out}/beta_sd/c/1/0 was written but" in here(*fitting, "--out", out, status=2)
    assert ": stopped" in here("summary", out)
    losing("/posterior/beta/c/0/3/")
    here(*fitting, "--out", out)
    assert_same_store(out, unbroken())

    root = files(out)["/zarr.json"]
    assert "was written but" in here("sample", out, "--draws", 100, status=2)
    assert files(out)["/zarr.json"] == root
    assert fd.open_fit(out).posterior.beta.values.shape[1] == 60

    losing("/probability/c/")
    with dask.config.set(scheduler="sync"), pytest.raises(fd.FlairError, match="was written but"):
        fd.open_fit(out).predict(NEW, out=grid)
    assert ": stopped" in here("summary", grid)
