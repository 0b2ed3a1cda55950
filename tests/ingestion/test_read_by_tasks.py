"""Ingest as tasks gives the store, or the refusal, of one process."""

import gzip
import os
import subprocess
import sys
import threading
from collections import Counter

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import flair_dask as fd
from flair_dask.cli import main
from flair_dask.ingestion import parquet, writer
from flair_dask.ingestion import table as tables
from flair_dask.ingestion.formats import matrix, spill
from flair_dask.ingestion.text import decoding
from flair_dask.ingestion.text.delimited import DivisibleText
from flair_dask.runtime import cluster, waves
from flair_dask.runtime.tasks import Runner
from flair_dask.stores import survey_schema

N, P = 120, 300
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def tasks(monkeypatch):
    """Make a small table many blocks, chunks, tasks and waves. Counts the tasks of each kind."""
    monkeypatch.setattr(waves, "LEAST_SECONDS", {"running": 1e-9, "asked": 1e-9, "unasked": 1e9})
    monkeypatch.setattr(waves, "TASK_SECONDS", 2e-4)
    monkeypatch.setattr(decoding, "CHUNK_CHARACTERS", 8000)
    monkeypatch.setattr(spill, "RUN_CELLS", 1000)
    monkeypatch.setattr(survey_schema, "SPECIES_CHUNK", 128)
    monkeypatch.setattr(writer, "READS_CHUNK", 700)
    for module in (tables, matrix, parquet):
        monkeypatch.setattr(module, "BLOCK_CELLS", 4500)
    seen, run = Counter(), Runner.map

    def counted(runner, name, function, shared, items, **placement):
        seen[name] += len(items)
        results = run(runner, name, function, shared, items, **placement)
        if name.startswith("ingest") and any(result is None for result in results):
            seen["failed"] += 1  # the client would do the work again, and hide it
        return results

    monkeypatch.setattr(Runner, "map", counted)
    return seen


@pytest.fixture(scope="module")
def frame():
    """Fractions, so that a sum in another order would give another depth."""
    rng = np.random.default_rng(0)
    values = (rng.gamma(1, 9, (N, P)) * (rng.random((N, P)) < rng.random(P) / 2)).round(2)
    values[rng.integers(0, N, 9), rng.integers(0, P, 9)] = np.nan
    samples = pd.Index([f"s{i}" for i in range(N)], name="sample_id")
    return pd.DataFrame(values, samples, pd.Index([f"otu{j}" for j in range(P)], name="otu_id"))


def contents(survey):
    found = (os.path.join(root, name) for root, _, names in os.walk(survey.path) for name in names)
    return {os.path.relpath(path, survey.path): np.fromfile(path, "u1").tobytes() for path in found}


@pytest.fixture
def both(read, client, tasks):
    """The survey that tasks make, once it has proved to be the same files as one process makes."""

    def both(table, *arguments, kinds=("read", "write"), **options):
        alone = read(table, *arguments, **options)
        assert not tasks
        shared = read(table, *arguments, client=client, **options)
        assert set(tasks) == {f"ingest-{kind}" for kind in kinds}
        assert contents(shared) == contents(alone)
        assert sorted(os.listdir(shared.path)) == sorted(os.listdir(alone.path))
        tasks.clear()
        return shared

    return both


def as_text(frame, **options):
    return frame.to_csv(na_rep="NA", **options)


def with_lineages(frame):
    return frame.T.assign(taxonomy=[f"k__K{j % 3}; p__Ä{j % 7}" for j in range(frame.shape[1])])


def test_text_with_species_in_rows(both, write, frame, assert_holds, monkeypatch):
    reread, again = [], DivisibleText._again
    monkeypatch.setattr(DivisibleText, "read", None)  # no task may decline a batch
    monkeypatch.setattr(DivisibleText, "_again", lambda *a: reread.append(a) or again(*a))
    survey = both(write(as_text(with_lineages(frame), lineterminator="\r\n")))
    assert_holds(survey, frame)
    assert survey.taxonomy.loc["otu200"].tolist() == ["K2", "Ä4"]
    assert len(reread) <= 7  # of 20: the rows at the two ends


def test_text_with_samples_in_rows(both, write, frame, assert_holds):
    text = as_text(pd.concat([frame, frame.sum().to_frame("Total").T]), index_label="sample_id")
    assert_holds(both(write(text), kinds=("read", "tally", "write")), frame)


@pytest.mark.parametrize("species_in", ["rows", pytest.param("columns", marks=slow)])
def test_filters_and_selections(both, write, frame, species_in):
    covariates = pd.DataFrame({"ph": np.arange(N)}, frame.index).iloc[5:]
    table = write(as_text(frame.T if species_in == "rows" else frame))
    options = {"min_count": 2, "min_presences": 9, "ignore": ["otu15?", "s77"]}
    kinds = ("read", "write") if species_in == "rows" else ("read", "tally", "write")
    survey = both(table, covariates, shared_samples=True, kinds=kinds, **options)
    present = frame.iloc[5:].drop(index="s77", columns=frame.columns[150:160]) >= 2
    present = present.loc[:, present.sum() >= 9]
    assert list(survey.species) == list(present.columns)
    np.testing.assert_array_equal(survey.y > 0, present)


def test_stretches_of_only_zero_and_one(both, write, frame, assert_holds):
    mixed = frame.copy()
    for stretch in (slice(0, 150), slice(190, 260)):
        mixed.iloc[:, stretch] = np.sign(mixed.iloc[:, stretch])
    assert_holds(both(write(as_text(mixed.T))), mixed)


def test_sums_to_a_rank(both, write, frame):
    survey = both(
        write(as_text(with_lineages(frame))), sum_to="phylum", min_count=9, kinds=["read"]
    )
    phyla = np.arange(P) % 21
    sums = frame.T.groupby(phyla).sum().mask(frame.T.isna().groupby(phyla).any()).T
    np.testing.assert_array_equal(survey.y < 0, sums.isna())
    np.testing.assert_array_equal(survey.y > 0, sums.round(2) >= 9)


def edited(text, line, edit):
    lines = text.split("\n")
    lines[line - 1] = edit(lines[line - 1])
    return "\n".join(lines)


def test_lines_that_are_not_plain_rows(both, write, frame, assert_holds):
    rows = with_lineages(frame).assign(note="x")
    rows.loc["otu120", "note"] = "long\n" * 3000 + as_text(rows.iloc[:40], header=False)
    text = edited(as_text(rows), 80, lambda line: f"\n# a remark\n{line}")
    assert_holds(both(write(text, encoding="cp1252")), frame)


@slow
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r", "\r\n"])
def test_encodings_and_line_ends(both, write, frame, assert_holds, encoding, end):
    text = as_text(with_lineages(frame), sep=";", decimal=",", lineterminator=end)
    assert_holds(both(write(text.rstrip(), encoding=encoding)), frame)


def first_count(text):
    return lambda line: ",".join([line.split(",")[0], text, *line.split(",")[2:]])


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (first_count("many"), "on line 200 "),
        pytest.param(first_count("-3"), "on line 200 ", marks=slow),
        pytest.param(first_count(""), "on line 200 ", marks=slow),
        pytest.param(first_count("\0"), "Line 200 ", marks=slow),
        pytest.param(first_count('"1'), "Line 200 ", marks=slow),
        pytest.param(lambda line: line[:50], "on line 200 ", marks=slow),
        pytest.param(lambda line: line[6:], "no species id on line 200 ", marks=slow),
        pytest.param(lambda line: f"otu7{line[6:]}", "duplicate species ids: 'otu7'", marks=slow),
    ],
)
def test_the_first_fault_is_refused_in_the_same_words(
    refusal, write, frame, client, tasks, edit, message
):
    table = write(edited(edited(as_text(frame.T), 200, edit), 290, first_count("later")))
    said = refusal(table, client=client)
    assert tasks["ingest-read"]
    assert message in said
    assert said == refusal(table)


def test_a_decimal_mark_holds_from_where_it_is_proven(both, write, frame):
    cells = frame.T.fillna(0).astype(int).astype(str)
    cells.iloc[110, 0], cells.iloc[170, 0] = "2,5", "1.200"
    survey = both(write(cells.to_csv()))
    assert survey.depth["s0"] == frame.iloc[0].drop(["otu110", "otu170"]).fillna(0).astype(
        int
    ).sum() + (2.5 + 1200)


@pytest.mark.parametrize("species_in", ["rows", pytest.param("columns", marks=slow)])
def test_parquet(both, frame, tmp_path, assert_holds, species_in):
    rows = with_lineages(frame) if species_in == "rows" else frame
    rows.to_parquet(tmp_path / "t.parquet", row_group_size=len(rows) // 5 - 1)
    kinds = ("read", "write") if species_in == "rows" else ("read", "tally", "write")
    assert_holds(both(tmp_path / "t.parquet", kinds=kinds), frame)


@slow
def test_a_fault_in_parquet_names_its_row(refusal, frame, tmp_path, client):
    rows = frame.T.copy()
    rows.iloc[199, 3] = -1
    rows.to_parquet(tmp_path / "t.parquet", row_group_size=50)
    assert "on row 200 " in refusal(tmp_path / "t.parquet", client=client)


def as_zarr(frame, path, chunks):
    array = xr.DataArray(frame, name="reads").chunk(
        dict(zip(frame.axes[0].names + frame.axes[1].names, chunks, strict=True))
    )
    array.to_zarr(path, consolidated=False)
    return path


@pytest.mark.parametrize("is_banded", [True, pytest.param(False, marks=slow)])
def test_zarr(both, frame, tmp_path, assert_holds, monkeypatch, is_banded):
    monkeypatch.setattr(matrix, "BAND_CELLS", 10**6 if is_banded else 1)
    table = as_zarr(frame.T, tmp_path / "t.zarr", (70, 50))
    kinds = ("tally", "write") if is_banded else ("sort", "tally", "write")
    assert_holds(both(table, kinds=kinds), frame)


@pytest.mark.parametrize("kind", ["read", "sort", "tally", "write"])
def test_the_client_does_the_work_of_tasks_that_fail(
    read, write, frame, client, tasks, tmp_path, monkeypatch, kind
):
    monkeypatch.setattr(matrix, "BAND_CELLS", 1)
    table = write(as_text(frame)) if kind == "read" else as_zarr(frame, tmp_path / "t", (50, 70))
    run = Runner.map

    def failing(runner, name, function, shared, items):
        step = divmod if name == f"ingest-{kind}" else shared[0]
        return run(runner, name, function, (step, *shared[1:]), items)

    monkeypatch.setattr(Runner, "map", failing)
    assert contents(read(table, client=client)) == contents(read(table))
    assert tasks["failed"]


def test_one_process_does_not_import_distributed(write, frame, tmp_path):
    code = "import sys, flair_dask; flair_dask.ingest(*sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", code, write(as_text(frame)), tmp_path / "out"]
    assert "distributed" not in subprocess.check_output(command, text=True).split()


def test_dask_in_xarray(both, frame, assert_holds):
    table = xr.DataArray(frame).chunk({"sample_id": 50, "otu_id": 70})
    assert_holds(both(table, kinds=("tally", "write")), frame)


@slow
def test_a_fault_in_an_array_names_its_cell(refusal, frame, client):
    values = frame.to_numpy().copy()
    values[7, 200] = -2
    said = refusal(da.from_array(values, (N, 70)), client=client)
    assert "-2 for sample 'sample_7' and species 'species_200'" in said


@slow
def test_a_dask_array_is_recognised_again(frame, client, tmp_path, capsys):
    table, out = da.from_array(frame.to_numpy(), (N, 70)), tmp_path / "out"
    fd.ingest(table, out, client=client)
    fd.ingest(table, out, client=client)
    assert "Reusing" in capsys.readouterr().err
    with pytest.raises(fd.FlairError, match="a different input"):
        fd.ingest(table[:, :200], out, client=client)
    assert fd.ingest(table[:, :200], out, client=client, overwrite=True).shape == (N, 200)


@slow
def test_parquet_with_a_categorical_column(both, frame, tmp_path):
    levels = with_lineages(frame).astype({"taxonomy": "category"})
    levels.to_parquet(tmp_path / "levels", row_group_size=50)
    assert both(tmp_path / "levels").shape == frame.shape


@slow
def test_what_does_not_divide_is_read_in_one_process(both, write, frame, tmp_path, monkeypatch):
    both(write(gzip.compress(as_text(frame.T).encode())), kinds=())
    frame.T.to_parquet(tmp_path / "one group")
    both(tmp_path / "one group", kinds=())
    both(frame, kinds=())
    frame.T.to_csv(url := f"memory://{tmp_path.name}.csv", na_rep="NA")
    both(url, kinds=())
    lock = threading.Lock()
    lazy = da.from_array(frame.to_numpy(), (N, 70))
    both(lazy.map_blocks(lambda block: lock and block, name="locked"), kinds=())
    monkeypatch.setattr(matrix, "MOST_SENT_BYTES", 10_000)
    both(lazy, kinds=())


def test_a_small_table_starts_no_cluster(read, write, frame, monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(cluster, "LocalCluster", None)
    table = write(as_text(frame.T))
    assert read(table, workers=2).shape == (N, P)
    with pytest.raises(fd.FlairError, match="memory_limit must be a size"):
        read(table, memory_limit="much")


@slow
def test_a_fit_ingests_on_the_one_cluster_that_it_starts(write, frame, tasks, monkeypatch):
    started, start = [], cluster.LocalCluster
    monkeypatch.setattr(
        cluster, "LocalCluster", lambda **given: started.append(1) or start(**given)
    )
    fd.fit(write(as_text(frame.T)), k=1, draws=0, progress=False)
    assert tasks["ingest-read"]
    assert len(started) == 1


@slow
def test_the_command_with_local_workers(read, write, frame, tasks, tmp_path):
    table, out = write(as_text(frame.T)), tmp_path / "out"
    assert main(["ingest", str(table), "--out", str(out), "--workers", "2"]) == 0
    assert tasks["ingest-read"]
    assert contents(fd.open_survey(out)) == contents(read(table))
    assert main(["ingest", str(table), "--dry-run", "--workers", "2"]) == 0
