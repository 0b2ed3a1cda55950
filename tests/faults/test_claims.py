"""What a run does with whatever is already at `out`."""

import errno
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

import pytest
import zarr
from processes import assert_same_store, files
from tripwire import Wire

import flair_dask as fd
from flair_dask.cli import main
from flair_dask.stores import lock, metadata
from flair_dask.stores.location import Location

OTHER = ("--draws", "260")


def test_the_same_fit_is_reused_even_after_its_input_has_moved(here, fitting, finished, tmp_path):
    before = files(finished)
    moved = shutil.copy(fitting[1], tmp_path / "moved.csv")
    output = here("fit", moved, *fitting[2:], "--out", finished)
    assert "Reusing" in output
    assert "Dashboard" not in output
    assert files(finished) == before


def test_other_options_input_or_kind_are_refused(here, fitting, table, finished, tmp_path):
    before = files(finished)
    assert "seed=0, not 1" in here(*fitting, "--seed", 1, "--out", finished, status=2)
    changed = tmp_path / "changed.csv"
    changed.write_text(table[0].read_text().replace(",0", ",1", 1))
    assert "different input" in here("fit", changed, *fitting[2:], "--out", finished, status=2)
    output = here("ingest", *table, "--out", finished, "--overwrite", status=2)
    assert "holds a fit, not a survey" in output
    assert files(finished) == before


def a_file(path):
    path.write_text("notes")


def a_folder(path):
    path.mkdir()
    (path / "thesis.tex").write_text("notes")


def a_foreign_zarr(path):
    zarr.create_group(path, attributes={"complete": False}).create_array("x", shape=1, dtype="i1")


@pytest.mark.parametrize("occupy", [a_file, a_folder, a_foreign_zarr])
def test_what_is_not_ours_is_never_replaced(here, fitting, out, occupy):
    occupy(out)
    before = files(out.parent)
    assert "not a flair-dask store" in here(*fitting, "--out", out, "--overwrite", status=2)
    assert "not a flair-dask fit" in here("sample", out, "--draws", 5, status=2)
    assert files(out.parent) == before


def test_an_unwritable_out(here, fitting, tmp_path):
    a_file(tmp_path / "file")
    assert "Cannot write" in here(*fitting, "--out", tmp_path / "file" / "fit.zarr", status=2)


def test_sampling_a_missing_fit_makes_no_folder(here, tmp_path):
    assert "does not exist" in here("sample", tmp_path / "no" / "fit.zarr", "--draws", 5, status=2)
    assert not os.listdir(tmp_path)


def test_a_newer_format_is_refused_by_name(here, fitting, finished):
    root = json.loads((finished / "zarr.json").read_text())
    newer = metadata.FORMAT_VERSION + 1
    root["attributes"] |= {"format_version": newer, "package_version": "9.9"}
    (finished / "zarr.json").write_text(json.dumps(root))
    before = files(finished)
    for argv in (("summary", finished), (*fitting, "--out", finished, "--overwrite")):
        assert f"format version {newer}, written by flair-dask 9.9" in here(*argv, status=2)
    assert files(finished) == before


def test_overwrite_keeps_the_old_fit_until_the_new_one_is_whole(
    command, here, fitting, unbroken, finished
):
    refitted = ("--seed", "1")
    argv, before = (*fitting, *refitted, "--out", finished, "--overwrite"), files(finished)
    command(*argv, wires=[Wire("writes .*/independent/2/state.json")]).ends(-signal.SIGKILL)
    assert files(finished) == before
    assert "Its replacement" in here("summary", finished)
    assert "after round 1" in here(*argv)
    assert_same_store(finished, unbroken(*refitted))
    assert os.listdir(finished.parent) == [finished.name]


@pytest.mark.slow
@pytest.mark.parametrize("array", ["loadings", "beta_sd", "posterior/loadings"])
def test_a_stopped_recalibration_leaves_the_old_fit_and_goes_on(
    command, here, fitting, unbroken, finished, array
):
    changed = ("--calibration", "rho")
    argv, before = (*fitting, *changed, "--out", finished, "--overwrite"), files(finished)
    command(*argv, wires=[Wire(f"writes .*flair-new/{array}/c/")]).ends(-signal.SIGKILL)
    assert files(finished) == before
    assert "no new rounds" in here(*argv)
    assert_same_store(finished, unbroken(*changed))


@pytest.mark.parametrize(
    "pattern",
    [
        r"writes .*/survey.zarr/zarr.json$",  # the old store is about to be given up
        r"removes .*/survey.zarr/species$",  # it is half removed
        r"writes .*/survey.zarr$",  # it is gone, and the new one is about to be renamed
    ],
)
def test_a_swap_that_was_killed_is_completed(command, here, tmp_path, pattern):
    def simulate(p, name):
        return ("simulate", "--n", 10, "--p", p, "--out", tmp_path / name, "--overwrite")

    out = tmp_path / "survey.zarr"
    here(*simulate(20, out.name))
    command(*simulate(30, out.name), wires=[Wire(pattern)]).ends(-signal.SIGKILL)
    with suppress(fd.FlairError):  # if it opens, it is the old one, whole
        assert fd.open_survey(out).y.values.shape == (10, 20)
    assert "Reusing" in here(*simulate(30, out.name))
    assert os.listdir(tmp_path) == [out.name]
    here(*simulate(30, "unbroken.zarr"))
    assert_same_store(out, tmp_path / "unbroken.zarr")


def test_a_second_run_is_refused_and_summary_watches_the_first(
    command, here, fitting, unbroken, out
):
    pause = Wire("writes .*/independent/2/state.json", signal.SIGSTOP)
    first = command(*fitting, "--out", out, wires=[pause]).pauses()
    before = files(out)
    for flags in ((), ("--seed", 1, "--overwrite")):
        assert "Another run is writing" in here(*fitting, *flags, "--out", out, status=2)
    summary = here("summary", out)
    for fact in (": running", "60 samples × 360 species", "Finding the mode", "1 finished"):
        assert fact in summary
    assert files(out) == before
    first.send(signal.SIGCONT)
    first.ends()
    assert_same_store(out, unbroken())


def test_without_file_locks_a_lease_keeps_others_out_until_it_runs_out(out, monkeypatch):
    def no_locks(*arguments):
        raise OSError(errno.ENOSYS, "this file system has no locks")

    monkeypatch.setattr("fcntl.flock", no_locks)
    store = Location.of(out)
    rival = store.beside(".flair-lease") / "rival.json"
    holder = {"host": f"not-{socket.gethostname()}", "pid": 1, "born": 0}
    rival.write_json(holder | {"renewed": time.time()})
    with pytest.raises(fd.FlairError, match="Another run is writing"), lock.locked(store):
        pass
    rival.write_json(holder | {"renewed": time.time() - lock.LEASE_SECONDS})
    with lock.locked(store), pytest.raises(fd.FlairError, match="Another"), lock.locked(store):
        pass
    assert not os.listdir(out.parent)


CONTENDER = """
import sys
from flair_dask.stores import lock
from flair_dask.stores.location import Location

store = Location.of(sys.argv[1])
with lock._lease(store.beside(".flair-lease"), store):
    pass
"""


@pytest.mark.skipif(not shutil.which("unshare"), reason="needs unshare")
@pytest.mark.parametrize("own_proc", [("--mount-proc",), ()], ids=["own /proc", "the host's /proc"])
def test_a_container_with_the_same_host_name_cannot_take_a_live_lease(out, own_proc):
    container = ("unshare", "--pid", "--fork", *own_proc)
    if subprocess.run([*container, "true"], capture_output=True, check=False).returncode:
        pytest.skip("may not make a process namespace")
    store = Location.of(out)
    with lock._lease(leases := store.beside(".flair-lease"), store):
        held = leases.children()
        argv = [*container, sys.executable, "-c", CONTENDER, out]
        contender = subprocess.run(argv, capture_output=True, text=True, check=False)
        assert "Another run is writing" in contender.stderr
        assert leases.children() == held


@pytest.mark.parametrize(
    "mistake", [("--memory-limit", "300MB"), ("--k", 59), ("--draws", 10**13)], ids=str
)
def test_a_refusal_keeps_the_ingest_for_the_corrected_command(
    here, fitting, unbroken, out, mistake
):
    cluster = () if mistake[0] == "--memory-limit" else ("--workers", 1)
    assert main([*map(str, (*fitting, "--out", out, *cluster, *mistake))]) == 2
    assert "only the ingested table" in here("summary", out)
    output = here(*fitting, "--out", out)
    assert "Reusing" in output
    assert "Writing the survey" not in output
    assert_same_store(out, unbroken())


def test_the_ingest_of_a_refused_run_does_not_stand_in_for_another_table(here, fitting, out):
    here(*fitting, "--out", out, "--k", 59, status=2)
    assert "Reusing" not in here(*fitting, "--out", out, "--min-presences", 30)
    assert fd.open_fit(out).presences.min() >= 30
