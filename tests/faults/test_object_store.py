"""Tables, surveys and fits at s3:// URLs, against moto's server on loopback."""

import logging
import re
import signal
import threading
import uuid
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import s3fs
import snippets
import xarray as xr
from moto.server import create_backend_app
from processes import KEY, SECRET, assert_same_store, files, s3_environment
from tripwire import Wire
from werkzeug import Response
from werkzeug.serving import make_server

import flair_dask as fd
from flair_dask.report.export import write_table
from flair_dask.runtime import waves
from flair_dask.stores.location import Location
from flair_dask.stores.lock import locked

BRIEF = ("--k", "1", "--block-size", "360", "--max-rounds", "2", "--draws", "5")


class Server:
    """moto, with a hook that may answer a request, such as "PUT /bucket/key", in its place."""

    def __init__(self):
        self.hook = None
        self._moto = create_backend_app("s3")

    def __call__(self, environ, respond):
        request = f"{environ['REQUEST_METHOD']} {environ['PATH_INFO']}"
        return ((self.hook and self.hook(request)) or self._moto)(environ, respond)

    def kill_at(self, pattern, launch):
        """Launch a process, and kill it as soon as its requests, one a line, match."""
        requests = []

        def hook(request):
            requests.append(request)
            if not re.search(pattern, "\n".join(requests)):
                return None
            process.send(signal.SIGKILL)
            self.hook = None
            return Response(status=503)

        self.hook = hook
        process = launch()
        return process.ends(-signal.SIGKILL)


@pytest.fixture(scope="module")
def endpoint():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    http = make_server("127.0.0.1", 0, Server(), threaded=True)
    threading.Thread(target=http.serve_forever, daemon=True).start()
    yield http
    http.shutdown()


@pytest.fixture
def server(endpoint, _no_accounts, monkeypatch, tmp_path):
    for name, value in s3_environment(f"http://127.0.0.1:{endpoint.port}", tmp_path).items():
        monkeypatch.setenv(name, value)
    yield endpoint.app
    endpoint.app.hook = None
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture
def bucket(server):
    url = f"s3://test-{uuid.uuid4().hex}"
    s3fs.S3FileSystem().mkdir(url)
    return url


def names(bucket):
    return Location.of(bucket).children()


@pytest.mark.slow
def test_the_manuals_commands(server, ecam):
    files = s3fs.S3FileSystem()
    files.mkdir("s3://lab")
    files.put_file(str(ecam / "counts.tsv.gz"), "s3://lab/counts.tsv.gz")
    covariates = pd.read_csv(ecam / "samples.csv").iloc[:, [0, -1]]
    files.pipe("s3://lab/samples.csv", covariates.to_csv(index=False).encode())
    snippets.run("object-stores.md")
    assert fd.open_fit("s3://lab/fit.zarr").factors.sizes["sample"] == len(covariates)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["counts.csv", "counts.zarr"])
def test_ingest_by_tasks(bucket, client, name, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(waves.LEAST_SECONDS, "running", 1e-9)
    frame = pd.DataFrame(np.random.default_rng(0).poisson(0.2, (300, 6000)))
    frame = frame.add_prefix("s", axis=0).add_prefix("otu", axis=1).rename_axis("sample_id")
    frame.to_csv(f"{bucket}/counts.csv")
    xr.DataArray(frame, name="reads").to_zarr(f"{bucket}/counts.zarr", consolidated=False)
    fd.ingest(f"{bucket}/{name}", f"{bucket}/survey.zarr", client=client)
    said = capsys.readouterr().err
    assert "Dashboard" in said
    assert "in one process" not in said
    alone = fd.ingest(f"{bucket}/{name}", tmp_path / "alone", progress=False)
    assert_same_store(f"{bucket}/survey.zarr", alone.path)


@pytest.mark.slow
def test_another_calibration_needs_no_rounds(bucket, here, fitting, unbroken):
    argv, changed = (*fitting, *BRIEF, "--out", f"{bucket}/fit.zarr"), ("--calibration", "rho")
    here(*argv)
    assert "Finding the mode" not in here(*argv, *changed, "--overwrite")
    assert_same_store(f"{bucket}/fit.zarr", unbroken(*BRIEF, *changed))


@pytest.mark.slow
def test_table_survey_and_a_resumed_fit(server, bucket, command, here, table, fitting, unbroken):
    for path in table[::2]:
        s3fs.S3FileSystem().put_file(str(path), f"{bucket}/{path.name}")
    inputs = (f"{bucket}/counts.csv", "--covariates", f"{bucket}/samples.csv")
    log = here("ingest", *inputs, "--out", f"{bucket}/survey.zarr")

    out = f"{bucket}/fit.zarr"
    argv = ("fit", f"{bucket}/survey.zarr", *fitting[1 + len(table) :], *BRIEF, "--out", out)
    log += server.kill_at("PUT .*/independent/2/theta/c/", lambda: command(*argv))
    assert "1 finished" in here("summary", out)
    stopped = fd.status(out)
    assert (stopped.state, stopped.stage) == ("stopped", "Finding the mode")
    assert stopped.command.endswith(f"--out {out}")
    log += repr(stopped)
    log += here(*argv)
    assert "after round 1" in log

    assert xr.open_zarr(out).equals(xr.open_zarr(unbroken(*BRIEF)))
    assert fd.open_fit(out).posterior.equals(fd.open_fit(unbroken(*BRIEF)).posterior)
    assert names(bucket) == ["counts.csv", "fit.zarr", "samples.csv", "survey.zarr"]
    everything = log.encode() + b"".join(files(bucket).values())
    assert KEY.encode() not in everything
    assert SECRET.encode() not in everything


@pytest.mark.slow
def test_a_fit_is_replaced_and_grown(bucket, here, fitting, unbroken):
    out = f"{bucket}/fit.zarr"
    s3fs.S3FileSystem().put(str(unbroken("--seed", "1")), out, recursive=True)
    assert "seed=1, not 0" in here(*fitting, "--out", out, status=2)
    here(*fitting, "--out", out, "--overwrite")
    assert_same_store(out, unbroken())
    here("sample", out, "--draws", 260)
    assert_same_store(f"{out}/posterior", unbroken("--draws", "260") / "posterior")
    assert names(bucket) == ["fit.zarr"]

    s3fs.S3FileSystem().rm(chunk := f"{out}/beta/c/1/0")
    with pytest.raises(fd.FlairError, match=f"{chunk} is missing"):
        fd.open_fit(out).coefficients()


@pytest.mark.slow
@pytest.mark.parametrize(
    "pattern",
    [
        r"PUT .*/survey.zarr/zarr.json\n(.*\n)*POST",  # as the old store is removed
        r"PUT .*/survey.zarr/y/c/",  # as the new one is copied over
        r"PUT .*/survey.zarr/y/c/.*\n(.*\n)*POST",  # as the copy's source is removed
    ],
)
def test_a_killed_copy_is_completed(server, bucket, command, here, tmp_path, pattern):
    def simulate(p, out):
        return ("simulate", "--n", 10, "--p", p, "--q", 2, "--out", out, "--overwrite")

    out = f"{bucket}/survey.zarr"
    here(*simulate(20, out))
    server.kill_at(pattern, lambda: command(*simulate(30, out)))
    with suppress(fd.FlairError):  # if it opens, it is whole
        assert fd.open_survey(out).y.values.min() == 0
    here(*simulate(30, out))
    here(*simulate(30, tmp_path / "local.zarr"))
    assert_same_store(out, tmp_path / "local.zarr")
    assert names(bucket) == ["survey.zarr"]


@pytest.mark.slow
def test_a_folder_made_in_the_console_is_empty(bucket, here):
    def simulate(p, name, *flags, status=0):
        argv = ("simulate", "--n", 10, "--p", p, "--q", 2, "--out", f"{bucket}/{name}", *flags)
        return here(*argv, status=status)

    fs = s3fs.S3FileSystem()
    for key in ("survey.zarr/", "survey.zarr.flair-new/", "taken/", "taken/taken", "file"):
        fs.call_s3("put_object", Bucket=bucket.removeprefix("s3://"), Key=key, Body=b"")
    simulate(20, "survey.zarr")
    simulate(30, "survey.zarr", "--overwrite")
    assert fd.open_survey(f"{bucket}/survey.zarr").y.values.shape == (10, 30)
    assert names(bucket) == ["file", "survey.zarr", "taken"]
    for name in ("taken", "file"):
        assert "not a flair-dask store" in simulate(20, name, "--overwrite", status=2)


@pytest.mark.parametrize("suffix", [".csv", pytest.param(".parquet", marks=pytest.mark.slow)])
def test_an_export_takes_its_name_literally(bucket, unbroken, tmp_path, suffix):
    fit, bystander = fd.open_fit(unbroken()), Location.of(f"{bucket}/b1{suffix}")
    bystander.write_bytes(b"kept")
    fit.export(tmp_path / f"b[1]{suffix}")
    fit.export(f"{bucket}/b[1]{suffix}", "factors")
    fit.export(f"{bucket}/b[1]{suffix}", overwrite=True)
    expected = {
        f"/b1{suffix}": b"kept",
        f"/b[1]{suffix}": (tmp_path / f"b[1]{suffix}").read_bytes(),
    }
    assert files(bucket) == expected
    Location.of(f"{bucket}/b[1]{suffix}").remove()
    assert files(bucket) == {f"/b1{suffix}": b"kept"}


def test_a_failed_export_leaves_what_was_there(server, bucket):
    def failing():
        yield pd.DataFrame({"a": [1]})
        raise KeyboardInterrupt

    (target := Location.of(f"{bucket}/b[1].csv")).write_bytes(b"kept")
    with pytest.raises(KeyboardInterrupt):
        write_table(failing(), target.url, overwrite=True)
    body = f"<Error><Code>AccessDenied</Code><Message>Not {KEY}</Message></Error>"
    server.hook = lambda request: request.startswith("PUT") and Response(body, status=403)
    with pytest.raises(fd.FlairError, match="access was denied") as refusal:
        write_table([pd.DataFrame({"a": [1]})], target.url, overwrite=True)
    assert KEY not in str(refusal.value)
    assert files(bucket) == {"/b[1].csv": b"kept"}
    assert not s3fs.S3FileSystem().list_multipart_uploads(bucket.removeprefix("s3://"))


@pytest.mark.slow
def test_watching_a_job_only_reads(server, bucket, command, here, fitting):
    out, requests = f"{bucket}/fit.zarr", []
    pause = Wire("uploads .*/independent/2/state.json", signal.SIGSTOP)
    run = command(*fitting, *BRIEF, "--out", out, wires=[pause]).pauses()
    server.hook = requests.append
    running = fd.status(out)
    assert (running.state, len(running.rounds), running.workers) == ("running", 1, 1)
    assert {request.split()[0] for request in requests} <= {"GET", "HEAD"}
    run.send(signal.SIGCONT)
    assert "FLAIR fit" in here("watch", out)
    run.ends()
    assert names(bucket) == ["fit.zarr"]


def test_one_writer_at_a_time(bucket, here, table):
    with locked(Location.of(out := f"{bucket}/survey.zarr")):
        assert "Another run is writing" in here("ingest", *table, "--out", out, status=2)


def test_urls_that_cannot_be_written(bucket, here, table):
    for out, cause in {
        "s3://no-such-bucket/survey.zarr": "the bucket does not exist",
        bucket: "a folder inside a bucket",
        f"{bucket}/survey*": "a folder inside a bucket",
        f"s3://{KEY}:{SECRET}@bucket/survey.zarr": "seems to hold credentials",
    }.items():
        output = here("ingest", *table, "--out", out, status=2)
        assert cause in output
        assert SECRET not in output
    assert names(bucket) == []
    assert "does not exist" in here("summary", "s3://no-such-bucket/fit.zarr", status=2)


def test_missing_credentials(bucket, here, table, out, monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    s3fs.S3FileSystem.clear_instance_cache()
    for argv in (
        ("ingest", *table, "--out", f"{bucket}/survey.zarr"),
        ("fit", f"{bucket}/counts.csv", "--out", out),
        ("summary", f"{bucket}/fit.zarr"),
    ):
        assert "no credentials were found" in here(*argv, status=2)


def test_a_refusal_is_explained_without_quoting_the_server(server, bucket, here, table):
    body = f"<Error><Code>AccessDenied</Code><Message>Not {KEY}</Message></Error>"
    server.hook = lambda request: "/y/c/" in request and Response(body, status=403)
    argv = ("ingest", *table, "--out", f"{bucket}/survey.zarr")
    output = here(*argv, status=2)
    assert "access was denied" in output
    assert KEY not in output
    server.hook = None
    assert "Resuming" in here(*argv)
