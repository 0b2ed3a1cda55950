"""Chunks that are deleted, cut short or changed, and disks that fill up."""

import builtins
import errno
import os
import re
import shutil
import signal
import subprocess
from collections import Counter
from contextlib import suppress

import pytest
from processes import assert_same_store, delete, files, flip_a_bit, truncate
from tripwire import Wire

import flair_dask as fd
from flair_dask.cli import main
from flair_dask.progress.tracking import Progress
from flair_dask.stores import location

DAMAGES = (delete, truncate, flip_a_bit)


def naming(path):
    return pytest.raises(fd.FlairError, match=re.escape(str(path)))


@pytest.fixture(scope="module")
def stopped_store(fitting, client, tmp_path_factory):
    """A fit that was interrupted after its second round."""

    def interrupt(progress, objective, seconds):
        progress.activity.rounds.objectives.append(objective)
        if len(progress.activity.rounds.objectives) == 2:
            raise KeyboardInterrupt

    out = tmp_path_factory.mktemp("stopped") / "fit.zarr"
    argv = [*fitting, "--out", out, "--scheduler", client.scheduler.address]
    with pytest.MonkeyPatch.context() as patch, suppress(KeyboardInterrupt):
        patch.setattr(Progress, "finish_round", interrupt)
        main(list(map(str, argv)))
    return out


@pytest.fixture
def stopped(stopped_store, out):
    return shutil.copytree(stopped_store, out)


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_survey_names_the_chunk(fit, tmp_path, damage):
    survey = fd.simulate(30, 40, k=1, q=2, out=tmp_path / "survey.zarr", progress=False)
    damage(chunk := tmp_path / "survey.zarr/y/c/0/0")
    with naming(chunk):
        survey.y.compute()
    with naming(chunk):
        fit(survey, k=1)


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_fit_names_the_chunk(client, finished, damage):
    fit = fd.open_fit(finished)
    for name, read in {
        "beta/c/1/0": lambda: fit.coefficients(),
        "factors/c/0/0": lambda: fit.fitted().compute(),
        "posterior/loadings/c/0/1/0/0": lambda: fit.posterior.loadings.compute(),
        "theta_covariance/c/0/0": lambda: fit.sample(100, client=client, progress=False),
    }.items():
        damage(finished / name)
        with naming(finished / name):
            read()


@pytest.mark.parametrize(
    ("damage", "name"),
    [
        (flip_a_bit, "theta/c/1/0"),
        pytest.param(delete, "small/0/c/0/0", marks=pytest.mark.slow),
        pytest.param(truncate, "solver/c/0", marks=pytest.mark.slow),
        pytest.param(truncate, "state.json", marks=pytest.mark.slow),
        pytest.param(flip_a_bit, "state.json", marks=pytest.mark.slow),
    ],
)
def test_a_damaged_checkpoint_gives_way_to_the_one_before(
    here, fitting, unbroken, stopped, damage, name
):
    damage(stopped / "work/rounds/independent/2" / name)
    output = here(*fitting, "--out", stopped)
    assert "round 2 is damaged" in output
    assert "after round 1" in output
    assert_same_store(stopped, unbroken())


@pytest.fixture
def failing(monkeypatch):
    """Make every look at the paths that match fail, so many times for each."""
    monkeypatch.setattr(location, "RETRY_SECONDS", (0, 0, 0))
    rule, failures = {}, Counter()

    def flaky(function):
        def call(path, *arguments, **keywords):
            name = os.fspath(path) if isinstance(path, str | os.PathLike) else ""
            if rule and re.search(rule["pattern"], name) and failures[name] < rule["times"]:
                failures[name] += 1
                raise OSError(rule["number"], os.strerror(rule["number"]), name)
            return function(path, *arguments, **keywords)

        return call

    for module, name in ((builtins, "open"), (os, "stat"), (os, "listdir"), (os, "scandir")):
        monkeypatch.setattr(module, name, flaky(getattr(module, name)))

    def fail(pattern, number, times):
        failures.clear()
        rule.update(pattern=pattern, number=number, times=times)
        return failures

    return fail


def test_a_passing_fault_of_the_file_system_costs_no_checkpoint(
    here, fitting, unbroken, stopped, failing
):
    failures = failing(r"/work/rounds/(?!.*partial$)", errno.ESTALE, 2)
    output = here(*fitting, "--out", stopped)
    assert any("/2/theta/c/" in name for name in failures)
    assert "after round 2" in output
    assert_same_store(stopped, unbroken())


@pytest.mark.parametrize("name", ["/2/theta/c/1/0", "/2/state.json", "/rounds/independent"])
def test_a_lasting_fault_is_reported_as_it_is(here, fitting, stopped, failing, name):
    before = files(stopped / "work/rounds")
    failing(f"{name}$", errno.EIO, 100)
    assert f"{name}: {os.strerror(errno.EIO)}" in here(*fitting, "--out", stopped, status=2)
    failing("", errno.EIO, 0)
    assert files(stopped / "work/rounds") == before


def test_overwrite_starts_again_when_the_damage_cannot_be_resumed_past(
    here, fitting, unbroken, stopped
):
    flip_a_bit(chunk := stopped / "work/survey.zarr/y/c/0/0")
    assert f"{chunk} is damaged" in here(*fitting, "--out", stopped, status=2)
    assert "Resuming" not in here(*fitting, "--out", stopped, "--overwrite")
    assert_same_store(stopped, unbroken())


def test_too_little_disk_for_the_draws(here, command, fitting, finished, tmp_path):
    many, fit = ("--draws", 10**13), (*fitting, "--out", tmp_path / "new.zarr")
    for output in (here("sample", finished, *many, status=2), command(*fit, *many).ends(2)):
        assert "Ask for fewer draws" in output
        assert "Dashboard" not in output
    # A cluster that is given is asked first whether it can read the file, but fits nothing.
    output = here(*fit, *many, status=2)
    assert "Ask for fewer draws" in output
    assert "Choosing" not in output
    assert "Starting from" not in output
    assert "only the ingested table" in here("summary", tmp_path / "new.zarr")


@pytest.fixture
def small_disk(tmp_path):
    (folder := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", folder]
    if subprocess.run(mount, capture_output=True, check=False).returncode:
        pytest.skip("may not mount a tmpfs")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.mark.parametrize(
    "pattern",
    [
        "writes .*/independent/2/theta/c/",
        pytest.param("writes .*/survey.zarr/y/c/", marks=pytest.mark.slow),
        pytest.param("writes .*/independent/2/state.json", marks=pytest.mark.slow),
        pytest.param("writes .*/posterior/beta/c/", marks=pytest.mark.slow),
    ],
)
def test_a_disk_that_fills_up(small_disk, command, here, fitting, unbroken, pattern):
    argv = (*fitting, "--out", small_disk / "fit.zarr")
    run = command(*argv, wires=[Wire(pattern, signal.SIGSTOP)]).pauses()
    with pytest.raises(OSError, match="No space"):
        (small_disk / "filler").write_bytes(bytes(2**22))
    run.send(signal.SIGCONT)
    assert "is full (No space left on device)" in run.ends(2)
    (small_disk / "filler").unlink()
    assert "Resuming" in here(*argv)
    assert_same_store(argv[-1], unbroken())


@pytest.mark.slow
def test_a_limit_on_file_size(start, here, fitting, unbroken, out):
    """A stand-in for a full disk that needs no right to mount one."""
    argv = (*fitting, "--out", out)
    assert "is full" in start("command_with_small_files", 30_000, *map(str, argv)).ends(2)
    assert "Resuming with the draws" in here(*argv)
    assert_same_store(out, unbroken())
