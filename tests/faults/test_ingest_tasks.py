"""Ingest and `predict(out=)` on workers that die, or that do not see what the client sees."""

import signal

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client
from processes import assert_same_store, fit_with_dying_workers
from test_every_task import FORGIVING, Watch
from tripwire import Wire

import flair_dask as fd
from flair_dask.fitting import ingesting
from flair_dask.stores.location import Location

pytestmark = pytest.mark.slow

N, P = 300, 16_000
# Each is the source of an expression, so that another process can make the same table.
TABLES = {
    "species in rows": ("'{}/rows.csv'", {"read", "write"}),
    "samples in rows": ("'{}/columns.csv'", {"read", "tally", "write"}),
    "parquet": ("'{}/rows.parquet'", {"read", "write"}),
    "zarr": ("'{}/by-sample.zarr'", {"sort", "tally", "write"}),
    "dask": ("da.from_zarr('{}/counts.zarr')", {"tally", "write"}),
}
INGEST = """
import dask.array as da
import flair_dask as fd
from flair_dask.fitting import ingesting
ingesting.LEAST_SECONDS["running"] = 1e-9
fd.ingest({table}, {out!r}, client={address!r})
"""
PREDICT = """
import pandas as pd
from distributed import Client
import flair_dask as fd
from flair_dask.analyses.prediction import probabilities
probabilities.TILE_CELLS = 1
with Client({address!r}) as client:
    fd.open_fit({fit!r}, client=client).predict(pd.read_csv({new!r}), level=0.9, out={out!r})
"""


@pytest.fixture(scope="module")
def counts():
    return np.random.default_rng(0).poisson(0.2, (N, P)).astype(np.int32)


@pytest.fixture(scope="module")
def folder(counts, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    frame = pd.DataFrame(counts, [f"s{i}" for i in range(N)], [f"otu{j}" for j in range(P)])
    frame.to_csv(folder / "columns.csv", index_label="sample_id")
    frame.T.to_csv(folder / "rows.csv", index_label="otu_id")
    frame.T.rename_axis("otu_id").to_parquet(folder / "rows.parquet", row_group_size=1000)
    axes = ("sample", "species")
    zarr.create_array(folder / "counts.zarr", data=counts, chunks=(N, 2000), dimension_names=axes)
    wide = np.tile(counts, 4)  # too much to hold all rows of a chunk's width
    zarr.create_array(
        folder / "by-sample.zarr", data=wide, chunks=(50, 4 * P), dimension_names=axes
    )
    return folder


@pytest.fixture(autouse=True)
def _tasks_for_any_table(monkeypatch):
    monkeypatch.setitem(ingesting.LEAST_SECONDS, "running", 1e-9)


@pytest.fixture
def script(start, tmp_path):
    def run(source, wires=(), **values):
        (path := tmp_path / "script.py").write_text(source.format(**values))
        return start("script", str(path), wires=wires)

    return run


@pytest.mark.parametrize("name", TABLES)
def test_a_worker_dies_in_each_kind_of_task(name, folder, client, start, script, tmp_path):
    source, kinds = TABLES[name][0].format(folder), {f"ingest-{kind}" for kind in TABLES[name][1]}
    table = eval(source, {"da": da})
    fd.ingest(table, tmp_path / "alone", progress=False)
    with pytest.MonkeyPatch.context() as patch:
        seen = Watch(patch)
        fd.ingest(table, tmp_path / "unbroken", client=client, progress=False)
    assert (seen.kinds, seen.writers) == (kinds, kinds)
    assert not [file for file, contents in seen.contents.items() if len(contents) > 1]

    patterns = [f"ends {kind}$" for kind in kinds] + [f"stores in {kind}$" for kind in seen.writers]
    patterns.append("writes .*/reads/sample_index/c/")  # after the counts of the same chunk
    scheduler = start("scheduler", env=FORGIVING)
    run = script(INGEST, table=source, out="out", address=scheduler.address)
    fit_with_dying_workers(start, run, scheduler, patterns, tmp_path / "tripped")
    assert "in one process" not in run.output
    assert_same_store(tmp_path / "out", tmp_path / "alone")


def test_a_worker_dies_in_a_tile_of_predictions(unbroken, start, script, tmp_path, monkeypatch):
    monkeypatch.setattr("flair_dask.analyses.prediction.probabilities.TILE_CELLS", 1)
    new = tmp_path / "new.csv"
    pd.DataFrame({"x1": np.linspace(-1, 1, 9)}).to_csv(new, index=False)
    fd.open_fit(unbroken()).predict(pd.read_csv(new), level=0.9, out=tmp_path / "alone")
    scheduler = start("scheduler", env=FORGIVING)
    run = script(PREDICT, fit=str(unbroken()), new=str(new), out="out", address=scheduler.address)
    patterns = ["stores in ", "writes .*/upper/c/", "ends predict$"]
    fit_with_dying_workers(start, run, scheduler, patterns, tmp_path / "tripped")
    assert_same_store(tmp_path / "out", tmp_path / "alone")


@pytest.fixture
def remote(start, scheduler):
    """A worker in a process of its own, whose working folder is `tmp_path`."""
    start("worker", scheduler.address)
    with Client(scheduler.address, set_as_default=False) as connected:
        yield connected


@pytest.mark.parametrize("resumes_on_workers", [True, False])
@pytest.mark.parametrize(
    ("name", "moment"),
    [
        ("species in rows", "writes .*/out/depth/"),
        ("parquet", "writes .*/out/reads/offset/c/"),
        ("dask", "writes .*/out/y/zarr.json"),
    ],
)
def test_a_killed_client_is_followed_by_another(
    name, moment, resumes_on_workers, folder, remote, script, tmp_path, capsys
):
    """The first two are killed when all is staged, and the last before anything is."""
    source, out, wires = TABLES[name][0].format(folder), tmp_path / "out", [Wire(moment)]
    run = script(INGEST, wires, table=source, out="out", address=remote.scheduler.address)
    run.ends(-signal.SIGKILL)
    table = eval(source, {"da": da})
    fd.ingest(table, out, client=remote if resumes_on_workers else None)
    assert "Resuming" in capsys.readouterr().err
    assert_same_store(out, fd.ingest(table, tmp_path / "alone", progress=False).path)


def test_another_file_of_the_same_name(folder, counts, remote, tmp_path, capsys, monkeypatch):
    """A relative location stands for a path that means another file on another machine."""
    (tmp_path / "rows.csv").write_text((folder / "rows.csv").read_text().replace(",1", ",0"))
    monkeypatch.chdir(folder)
    survey = fd.ingest(Location("rows.csv"), tmp_path / "out", client=remote)
    assert "as the client does, so the table is read here" in capsys.readouterr().err
    np.testing.assert_array_equal(survey.y, counts > 0)


def test_a_zarr_array_that_the_workers_would_read_as_zeros(
    folder, counts, remote, tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(folder)
    table = da.from_zarr(zarr.open_array(zarr.storage.LocalStore("counts.zarr")))
    survey = fd.ingest(table, tmp_path / "out", client=remote)
    assert "does not see 'counts.zarr'" in capsys.readouterr().err
    np.testing.assert_array_equal(survey.y, counts > 0)


def test_an_out_that_only_the_client_has(folder, counts, remote, tmp_path, capsys):
    survey = fd.ingest(folder / "rows.csv", f"memory://{tmp_path.name}/out", client=remote)
    assert "cannot see memory://" in capsys.readouterr().err
    np.testing.assert_array_equal(survey.y, counts > 0)
