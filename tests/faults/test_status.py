"""Following a job from another process, and a fit that runs in the background."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from processes import PATIENCE, assert_same_store, files, until
from tripwire import Wire

import flair_dask as fd
from flair_dask.progress.tracking import Progress
from flair_dask.stores import job_report
from flair_dask.stores.location import Location

BRIEF = {"k": 1, "draws": 0, "options": fd.Options(max_rounds=3, tolerance=1e-12)}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # three rounds do not converge


@pytest.fixture(scope="module")
def survey():
    return fd.simulate(40, 30, k=1, q=2, progress=False)


@pytest.fixture
def second_round(monkeypatch):
    """The first fit to finish two rounds waits for the test at this barrier, twice."""
    finish_round, barrier, held = Progress.finish_round, threading.Barrier(2, timeout=PATIENCE), []

    def hold(progress, objective, seconds):
        finish_round(progress, objective, seconds)
        if len(progress.activity.rounds.objectives) == 2 and not held:
            held.append(progress)
            barrier.wait()
            while not (barrier.n_waiting or progress.cancellation.wait(0.01)):
                pass
            if not progress.cancellation.is_set():
                barrier.wait()

    monkeypatch.setattr(Progress, "finish_round", hold)
    return barrier


def report_file(out):
    return Path(f"{out}{job_report.SUFFIX}")


def edit_report(out, **changes):
    report_file(out).write_text(json.dumps(json.loads(report_file(out).read_text()) | changes))


@pytest.mark.slow
def test_a_killed_fit_is_stopped_and_its_command_resumes_it(
    command, here, fitting, unbroken, tmp_path
):
    out = tmp_path / "it's a $(fit).zarr"
    pause = Wire("writes .*/independent/3/state.json", signal.SIGSTOP)
    run = command(*fitting, "--out", out.name, wires=[pause]).pauses()
    before, history = files(tmp_path), fd.open_fit(unbroken()).history
    running = fd.status(out)
    assert (running.state, running.kind, running.stage) == ("running", "fit", "Finding the mode")
    assert running.rounds.objective.tolist() == history.objective.tolist()[:2]
    assert running.rounds.gain[2] == pytest.approx(1 - history.objective[2] / history.objective[1])
    assert running.seconds > running.rounds.seconds.sum() > 0
    assert running.workers == 1
    assert f"Dashboard: {running.dashboard}\n" in run.output
    shown = here("watch", out, "--once")
    assert "Reading the table, Writing the survey, Starting workers, Choosing k" in shown
    assert "to come   Finding the uncertainty, Drawing from the posterior\n" in shown
    assert files(tmp_path) == before

    run.kill()
    stopped = fd.status(out)
    assert (stopped.state, stopped.workers, stopped.dashboard) == ("stopped", 0, None)
    cd, folder, _, program, *argv = shlex.split(stopped.command)
    assert (cd, folder, program) == ("cd", str(tmp_path), "flair-dask")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert "after round 2" in here(*argv)
    assert fd.status(out).state == "finished"
    assert fd.status(out).rounds.objective.tolist() == history.objective.tolist()
    assert os.listdir(tmp_path) == [out.name]


def test_a_job_on_another_machine_is_stopped_once_it_has_been_silent(out):
    with job_report.reporting(Location.of(out), "fit", Progress()):
        saved = report_file(out).read_text()
    report_file(out).write_text(saved)
    header = {"flair_dask_store": "fit", "format_version": 3, "identity": {}}
    (Location.of(out) / "zarr.json").write_json({"attributes": header})
    for age, state in ((0, "running"), (30, "running"), (55, "stopped")):
        edit_report(out, process={"host": "node17", "pid": 1}, time=time.time() - age)
        assert fd.status(out).state == state
    edit_report(out, error="<script>\x1b[2J", command="</pre><script>")
    assert "<script>" not in fd.status(out)._repr_html_()
    assert "\x1b" not in repr(fd.status(out))
    report_file(out).write_text(saved[:50])
    assert fd.status(out).state == "stopped"
    report_file(out).write_text(saved)
    edit_report(out, time=0)
    shutil.rmtree(out)
    with pytest.raises(fd.FlairError, match="does not exist"):
        fd.status(out)


def test_a_job_goes_on_reporting_through_a_long_step(out, monkeypatch):
    monkeypatch.setattr(job_report, "REPORT_SECONDS", 0.01)
    with job_report.reporting(Location.of(out), "fit", Progress()):
        first = fd.status(out).seconds
        until(lambda: fd.status(out).seconds > first)


def test_a_report_that_cannot_be_written_does_not_stop_the_job(out):
    (report_file(out) / "in the way").mkdir(parents=True)
    assert fd.simulate(10, 10, k=1, q=2, out=out, progress=False).shape == (10, 10)


def test_the_command_keeps_no_credentials():
    words = "run.py --api-key a --token=b s3://c:d@lab/x --url=https://lab/x?sig=e --tls-key me.key"
    assert " ".join(job_report.without_secrets(words.split())) == (
        "run.py --api-key ... --token=... ... --url=... --tls-key me.key"
    )


def test_a_cancelled_fit_resumes_and_a_watch_follows_it(
    client, fit, survey, out, second_round, capsys, monkeypatch
):
    def shows(text):
        until(lambda: seen.append(capsys.readouterr().out) or text in "".join(seen))

    monkeypatch.setattr("flair_dask.watching.status.POLL_SECONDS", 0.02)
    arguments, seen = BRIEF | {"out": out, "client": client, "progress": False}, []
    watcher = fd.watch([survey.path, out])
    shows(f"{out}: waiting")
    job = fd.submit(survey, **arguments)
    second_round.wait()
    shows("2 finished")
    assert fd.status(job.path).workers == 2
    with pytest.raises(TimeoutError):
        job.result(0)
    assert job.cancel()
    with pytest.raises(fd.FlairError, match="cancelled"):
        job.result()
    shows("): stopped")

    stopped = fd.status(out)
    with pytest.raises(fd.FlairError, match="seed=0, not 1"):
        fd.submit(survey, **arguments, seed=1).result()
    assert repr(fd.status(out)) == repr(stopped)
    assert not watcher.wait(0)

    again = fd.submit(survey, **arguments)
    assert again.result().history.seconds[:2].tolist() == stopped.rounds.seconds.tolist()
    assert not again.cancel()
    assert_same_store(out, fit(survey, **BRIEF).path)
    assert watcher.wait(PATIENCE)
    shows(again.result().summary())


def test_the_time_used_counts_earlier_runs(client, survey, out, second_round, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    arguments = BRIEF | {"out": out, "client": client, "progress": False}
    with monkeypatch.context() as patch:
        patch.setattr(Progress, "finish_round", interrupt)
        with pytest.raises(KeyboardInterrupt):
            fd.fit(survey, **arguments)
    edit_report(out, activity={"seconds": 1e6})
    job = fd.submit(survey, **arguments)
    second_round.wait()
    assert fd.status(out).seconds > 1e6
    second_round.wait()
    job.result()


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [{}, {"k": 1, "draws": 0}, {"prior": "pooled"}], ids=["open k", "given k", "pooled"]
)
def test_the_stages_to_come_are_those_that_come(client, survey, model, monkeypatch):
    expect, calls = Progress.expect, []
    monkeypatch.setattr(
        Progress, "expect", lambda *given: calls.append(given[1:]) or expect(*given)
    )
    fd.fit(survey, k_max=2, client=client, progress=(progress := Progress()), **model)
    before_the_prior_is_chosen, expected = calls
    assert set(before_the_prior_is_chosen) <= set(expected)
    assert tuple(stage.name for stage in progress.activity.stages if stage.tasks) == expected


def test_mistakes(here, survey, table, tmp_path):
    with pytest.raises(TypeError, match="table"):
        fd.submit()
    with pytest.raises(fd.FlairError, match="k must"):
        fd.submit(survey, k=0, progress=False).result()
    with pytest.raises(fd.FlairError, match="at least one"):
        fd.watch([])
    assert "is a file, not a store" in here("watch", table[0], status=2)
    assert "holds no flair-dask store" in here("watch", tmp_path, "--once", status=2)


@pytest.mark.slow
def test_ingest_and_draws_are_followed(command, here, table, finished, tmp_path):
    survey = tmp_path / "survey.zarr"
    for argv, store, chunk, kind, stage in (
        (("ingest", *table, "--out", survey), survey, "y", "survey", "Writing the survey"),
        (("sample", finished, "--draws", 260), finished, "beta", "draws", "Drawing from the"),
    ):
        run = command(*argv, wires=[Wire(f"writes .*/{chunk}/c/", signal.SIGSTOP)]).pauses()
        status = fd.status(store)
        assert (status.state, status.kind) == ("running", kind)
        assert status.stage.startswith(stage)
        run.kill()
        assert fd.status(store).state == "stopped"
        assert fd.status(store).command.endswith(shlex.join(["flair-dask", *map(str, argv)]))
        here(*argv)
        assert fd.status(store).state == "finished"


@pytest.mark.slow
def test_cross_validation_is_followed_at_its_scratch(command, here, table, tmp_path):
    argv = ("cv", *table, "--k", 1, "--folds", 2, "--tolerance", 1e-12, "--max-rounds", 3)
    argv += ("--scratch", tmp_path)
    pause = Wire("writes .*/fits-0/2.zarr/.*/independent/2/state.json", signal.SIGSTOP)
    run = command(*argv, wires=[pause]).pauses()
    status = fd.status(tmp_path)
    assert (status.state, status.kind) == ("running", "cross-validation")
    assert (status.stage, len(status.rounds), status.workers) == ("k = 0, split 2 of 2", 1, 1)
    assert "to come   k = 1, split 1 of 2, k = 1, split 2 of 2\n" in repr(status)
    run.kill()
    assert "flair-dask cv" in fd.status(tmp_path).command
    here(*argv)
    assert ": finished" in here("watch", tmp_path)


@pytest.mark.slow
def test_the_command_waits_for_a_job_and_ctrl_c_leaves_it(command, here, fitting, out):
    patient, impatient = command("watch", out), command("watch", out)
    for watcher in (patient, impatient):
        watcher.says("waiting")
    impatient.send(signal.SIGINT)
    assert "resume" not in impatient.ends()
    here(*fitting, "--out", out)
    assert patient.ends().endswith(here("summary", out))


@pytest.mark.slow
def test_a_terminal_redraws_the_unfinished_jobs_below_the_finished(survey, out, monkeypatch):
    def read_until(text):
        while text not in shown:
            shown.extend(os.read(screen, 2**16))

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "300")
    (screen, device), shown = pytest.importorskip("pty").openpty(), bytearray()
    argv = [sys.executable, "-m", "flair_dask", "watch", survey.path, out]
    with subprocess.Popen(argv, stdout=device, stdin=subprocess.DEVNULL) as watcher:
        os.close(device)
        read_until(f"{out}: waiting".encode())
        fd.simulate(10, 20, k=1, q=2, out=out, progress=False)
        read_until(b"\x1b[?25h")  # the cursor is given back
    os.close(screen)
    assert watcher.returncode == 0
    text = shown.decode()
    assert [text.count(f"{size} species): finished") for size in (30, 20)] == [1, 1]
    assert "\x1b[2K" in text  # lines are erased, not added to
