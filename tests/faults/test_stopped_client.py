"""The client is killed, terminated or interrupted, and the same command is run again."""

import os
import re
import signal
from signal import SIGINT, SIGKILL, SIGTERM

import pytest
from processes import assert_same_store, files, status_after, until
from tripwire import Wire

import flair_dask as fd

POOLED = ("--prior", "pooled", "--max-rounds", "6")
# Where a run is stopped, and what the next one says. A caught signal takes a moment to act.
STAGES = {
    "ingest": ("writes .*/survey.zarr/presences/c/0", "blocks already written are kept"),
    "cluster": ("says .*Starting workers", "Reusing .*survey.zarr"),
    "rank": ("runs choose-k", "Reusing .*survey.zarr"),
    "start": ("writes .*/independent/0/theta/c/", "Reusing .*survey.zarr"),
    "columns": ("writes .*/independent/2/theta/c/", "after round 1"),
    "commit": ("writes .*/independent/3/state.json", "after round 2"),
    "finish": ("writes .*/fit.zarr/theta_covariance/c/", "after round 3"),
    "labels": ("writes .*/posterior/covariate/c/0", "the estimates are finished"),
    "draws": ("writes .*/posterior/beta/c/0/1/", "the estimates are finished"),
}
POOLED_STAGES = {
    "start": ("writes .*/pooled/0/0/covariance/c/", "Starting from the SVD"),
    "early": ("writes .*/pooled/2/0/covariance/c/", "pooled prior after round 1"),
    "rounds": ("writes .*/pooled/5/0/covariance/c/", "pooled prior after round 4"),
    "finish": ("writes .*/fit.zarr/theta_covariance/c/", "pooled prior after round"),
}
SIGNALS = (SIGKILL, SIGTERM, SIGINT)


def stop(command, argv, pattern, number, target=None):
    """Ctrl-C goes to the whole process group, as a terminal sends it."""
    wire = Wire(pattern, number, target or ("group" if number == SIGINT else "leader"))
    output = command(*argv, wires=[wire]).ends(status_after(number))
    if number != SIGKILL:
        assert output.endswith("stopped. Run the same command again to resume.\n")
    return output


def assert_unfinished(out):
    with pytest.raises(fd.FlairError, match="is unfinished"):
        fd.open_fit(out)


def test_a_fit_stopped_stage_after_stage_ends_as_an_unbroken_one(
    command, here, fitting, unbroken, out
):
    argv, expected = (*fitting, "--out", out), ""
    for stage, number in zip(
        ("ingest", "columns", "draws"), (SIGTERM, SIGINT, SIGKILL), strict=True
    ):
        pattern, resumption = STAGES[stage]
        assert expected in stop(command, argv, pattern, number)
        assert_unfinished(out)
        expected = resumption
    output = here(*argv)
    assert expected in output
    assert "Kept 1 blocks of draws" in output
    assert_same_store(out, unbroken())
    assert os.listdir(out.parent) == [out.name]


def test_ctrl_c_leaves_no_worker_process(command, fitting, out):
    run = command(*fitting, "--out", out, "--workers", 2)
    run.says("Starting workers")
    until(lambda: len(run.session()) >= 3)  # they are still importing their libraries
    run.send(SIGINT)
    run.ends(128 + SIGINT)


@pytest.mark.parametrize(
    "number", [SIGKILL, *(pytest.param(n, marks=pytest.mark.slow) for n in (SIGTERM, SIGINT))]
)
def test_sample_resumes_and_the_fit_stays_readable(command, here, unbroken, finished, number):
    argv = ("sample", finished, "--draws", 260)
    before = fd.open_fit(finished).posterior.compute()
    stop(command, argv, "writes .*/posterior/beta/c/0/4/", number)
    assert fd.open_fit(finished).posterior.compute().identical(before)
    output = here(*argv)
    assert "Resuming the unfinished draws" in output
    assert "blocks of draws that were already written" in output
    assert_same_store(finished / "posterior", unbroken("--draws", "260") / "posterior")
    assert not (finished / "work").exists()


@pytest.mark.slow
@pytest.mark.parametrize("number", SIGNALS)
def test_the_ingest_command_resumes(command, here, table, tmp_path, number):
    argv = ("ingest", *table, "--out", tmp_path / "stopped.zarr")
    stop(command, argv, "writes .*/presences/c/0", number)
    with pytest.raises(fd.FlairError, match="is unfinished"):
        fd.open_survey(argv[-1])
    assert "Resuming" in here(*argv)
    here("ingest", *table, "--out", tmp_path / "unbroken.zarr")
    assert files(tmp_path / "stopped.zarr") == files(tmp_path / "unbroken.zarr")


@pytest.mark.slow
@pytest.mark.parametrize("number", SIGNALS)
@pytest.mark.parametrize(
    ("flags", "pattern", "resumption"),
    [pytest.param((), *stage, id=name) for name, stage in STAGES.items()]
    + [pytest.param(POOLED, *stage, id=f"pooled-{name}") for name, stage in POOLED_STAGES.items()],
)
def test_every_stage_and_signal(
    command, here, fitting, unbroken, out, flags, pattern, resumption, number
):
    argv = (*fitting, *flags, "--out", out)
    stop(command, argv, pattern, number)
    assert_unfinished(out)
    output = here(*argv)
    assert "Resuming the unfinished fit" in output
    assert re.search(resumption, output)
    assert_same_store(out, unbroken(*flags))


@pytest.mark.slow
def test_worker_processes_end_with_their_client(command, fitting, unbroken, out):
    argv = (*fitting, "--out", out, "--workers", 2)
    stop(command, argv, STAGES["start"][0], SIGKILL)
    stop(command, argv, STAGES["columns"][0], SIGTERM)
    stop(command, argv, STAGES["finish"][0], SIGTERM, "group")  # as Slurm sends it
    stop(command, argv, STAGES["draws"][0], SIGINT)
    command(*argv).ends()
    assert_same_store(out, unbroken())


@pytest.mark.slow
def test_the_users_cluster_outlives_a_killed_client(start, command, here, fitting, unbroken, out):
    address = start("scheduler").address
    worker = start("worker", address)
    argv = (*fitting, "--out", out, "--scheduler", address)
    stop(command, argv, STAGES["commit"][0], SIGKILL)
    assert "after round 2" in here(*argv)
    assert_same_store(out, unbroken())
    assert worker.is_running


SLOW_TO_UNWIND = """
import signal, sys
from flair_dask.cli import commands, main

def summary(store):
    try:
        signal.raise_signal(signal.SIGINT)
    finally:
        signal.raise_signal(signal.SIGTERM)
        print("Still unwinding.", flush=True)
        signal.raise_signal(signal.SIGINT)

commands.summary = summary
sys.exit(main(["summary", "anywhere"]))
"""


def test_only_a_second_ctrl_c_cuts_the_unwinding_short(start, tmp_path):
    (script := tmp_path / "script.py").write_text(SLOW_TO_UNWIND)
    assert start("script", str(script)).ends(128 + SIGINT) == "Still unwinding.\n"


def test_a_signal_that_lands_in_a_finaliser_is_not_lost(here, monkeypatch):
    class Finaliser:
        def __del__(self):
            signal.raise_signal(SIGTERM)

    def summary(store):
        Finaliser()
        until(lambda: False)

    monkeypatch.setattr("flair_dask.cli.commands.summary", summary)
    assert "stopped" in here("summary", "anywhere", status=128 + SIGTERM)
