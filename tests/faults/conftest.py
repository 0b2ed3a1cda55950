import multiprocessing
import multiprocessing.forkserver
import os
import shutil
from functools import cache

import fsspec
import pytest
from processes import PYTHONPATH, Process

import flair_dask as fd
from flair_dask.cli import main


@pytest.fixture(scope="session")
def _fork_server():
    multiprocessing.set_forkserver_preload(["forked"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", PYTHONPATH)
        multiprocessing.forkserver.ensure_running()


@pytest.fixture
def start(_fork_server, tmp_path, tmp_path_factory):
    """Start a function of `forked.py` in `tmp_path`. Whatever still runs at the end is killed."""
    notes, started = tmp_path_factory.mktemp("processes"), []

    def run(function, *arguments, **keywords):
        started.append(
            Process(function, arguments, notes / str(len(started)), tmp_path, **keywords)
        )
        return started[-1]

    yield run
    for process in started:
        process.kill()


@pytest.fixture
def command(start):
    """Start `flair-dask` with these arguments."""
    return lambda *argv, **keywords: start("command", *map(str, argv), **keywords)


@pytest.fixture
def here(client, capsys):
    """Run `flair-dask` in this process, on the shared cluster unless told, and give its output."""

    def run(*argv, status=0):
        words = list(map(str, argv))
        if words[0] in ("fit", "sample", "cv") and not {"--scheduler", "--scheduler-file"} & {
            *words
        }:
            words += ["--scheduler", client.scheduler.address]
        capsys.readouterr()
        ended = main(words)
        output = "".join(capsys.readouterr())
        assert ended == status, output
        return output

    return run


@pytest.fixture(scope="session")
def table(_fork_server, tmp_path_factory):
    """The arguments that name a small table and its covariates."""
    folder = tmp_path_factory.mktemp("table")
    survey = fd.simulate(60, 360, k=2, q=2, design="dense", progress=False)
    survey.y.to_pandas().T.to_csv(folder / "counts.csv")
    survey.covariates.to_csv(folder / "samples.csv")
    return (folder / "counts.csv", "--covariates", folder / "samples.csv")


@pytest.fixture(scope="session")
def fitting(table):
    """A fit that passes through every stage, with two blocks and three rounds. It lacks --out."""
    options = "--k-max 3 --block-size 180 --max-rounds 3 --tolerance 1e-12 --draws 60"
    return ("fit", *table, *options.split())


@pytest.fixture(scope="session")
def unbroken(fitting, client, tmp_path_factory):
    """The store of that fit, with any further flags, when nothing goes wrong."""

    @cache
    def run(*flags):
        out = tmp_path_factory.mktemp("unbroken") / "fit.zarr"
        argv = [*fitting, *flags, "--out", out, "--scheduler", client.scheduler.address, "--quiet"]
        assert main(list(map(str, argv))) == 0
        return out

    return run


@pytest.fixture
def scheduler(start):
    return start("scheduler")


@pytest.fixture
def _no_accounts(monkeypatch):
    for name in list(os.environ):
        if name.startswith(("AWS_", "FSSPEC_")):
            monkeypatch.delenv(name)
    monkeypatch.setattr(fsspec.config, "conf", {})


@pytest.fixture
def out(tmp_path):
    return tmp_path / "fit.zarr"


@pytest.fixture
def finished(unbroken, out):
    """`out`, holding a copy of the unbroken fit."""
    return shutil.copytree(unbroken(), out)
