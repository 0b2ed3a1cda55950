"""A question gets the same answer on local threads and on a cluster."""

import copy
import pickle
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import flair_dask as fd
from flair_dask.analyses.core import blocks
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.responses import evidence
from flair_dask.cli import main
from flair_dask.report.table_registry import TABLES, Registered
from flair_dask.runtime.tasks import Runner
from flair_dask.stores.location import Location

N, P = 60, 300


@pytest.fixture(scope="module")
def table():
    survey = fd.simulate(N, P, k=2, q=2, design="dense", progress=False)
    y, rng = survey.y.to_pandas().astype(float), np.random.default_rng(0)
    y.iloc[:, ::3] *= rng.random((N, P // 3)) < 0.1
    return y.mask(rng.random(y.shape) < 0.05), survey.covariates


@pytest.fixture(scope="module")
def path(fit, table):
    """In 19 blocks, so that tasks take several and their sums form a tree."""
    taxonomy = pd.DataFrame({"genus": [f"G{j % 23}" for j in range(P)]}, table[0].columns)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("flair_dask.analyses.core.stored.BLOCK_SPECIES", 16)
        model = {"prior": "independent", "k": 2, "options": fd.Options(block_size=16)}
        yield fit(*table, taxonomy=taxonomy, **model).path


@pytest.fixture
def sent(monkeypatch):
    """The names of the graphs that go to a cluster."""
    names, compute = [], Runner.compute

    def watched(runner, graph, *arguments, **keywords):
        names.append(graph.name)
        return compute(runner, graph, *arguments, **keywords)

    monkeypatch.setattr(Runner, "compute", watched)
    return names


@pytest.mark.filterwarnings("error::dask.array.PerformanceWarning")
def test_a_result_in_many_tiles_is_the_same_and_gives_no_warning(path, monkeypatch):
    whole = fd.open_fit(path).fitted().values
    monkeypatch.setattr("flair_dask.analyses.prediction.probabilities.TILE_CELLS", 80)
    tiled = fd.open_fit(path).fitted()
    assert min(tiled.data.numblocks) > 10
    assert_allclose(tiled, whole)


def test_answers_do_not_depend_on_where_they_are_computed(path, client, sent, tmp_path):
    def ask(fit, file):
        fit.export(file)
        tables = [fit.discoveries(fdr=1), fit.taxon_responses(fdr=1), fit.partners(3), fit.terms()]
        return fit.summary(), [*tables, pd.read_parquet(file)]

    text, here = ask(fd.open_fit(path), tmp_path / "here.parquet")
    assert not sent
    same_text, there = ask(fd.open_fit(path, client=client), tmp_path / "there.parquet")
    assert set(sent) >= {"export", "tests", "taxa", "partners", "signs"}
    assert text == same_text
    for first, second in zip(here, there, strict=True):
        assert len(first)
        assert_frame_equal(first, second, check_exact=True)


@pytest.mark.slow
def test_a_report_is_drawn_by_the_commands_cluster(path, client, sent, tmp_path):
    flags = ["--scheduler", client.scheduler.address, "--out", str(tmp_path / "there.html")]
    assert main(["report", path, *flags]) == 0
    assert max(Counter(sent).values()) == 1
    assert {"report", "commonest", "tests", "taxa"} <= set(sent)
    fd.open_fit(path).report(tmp_path / "here.html")
    assert (tmp_path / "here.html").read_text() == (tmp_path / "there.html").read_text()


def test_a_summary_computes_each_species_evidence_once(path, table, monkeypatch):
    computed, of = [], evidence.PosteriorAndPrior.of

    def counted(theta, *others):
        computed.append(len(theta))
        return of(theta, *others)

    monkeypatch.setattr(evidence.PosteriorAndPrior, "of", counted)
    fd.open_fit(path).summary()
    assert sum(computed) == ((table[0] == 1).any() & (table[0] == 0).any()).sum()


def test_a_client_at_hand_serves_only_while_it_can(path, client, sent, fit, table):
    with Client(client.scheduler.address) as default:
        expected = fd.open_fit(path).terms()
        assert sent
        fitted = fit(*table, k=1, client=default, options=fd.Options(block_size=16))
        chosen = fd.open_fit(path, client=default)
    sent.clear()
    assert fitted.terms().tested[0] == expected.tested[0]
    assert not sent
    with pytest.raises(fd.FlairError, match="client is closed"):
        chosen.terms()
    with pytest.raises(fd.FlairError, match="client must be"):
        fd.open_fit(path, client=3)


def test_the_fit_command_summarises_on_its_cluster(path, table, sent, tmp_path, capsys):
    survey = fd.ingest(table[0], tmp_path / "survey.zarr", table[1], progress=False).path
    flags = ["--k", "1", "--draws", "0", "--block-size", "16", "--quiet"]
    assert main(["fit", survey, "--out", str(tmp_path / "fit.zarr"), *flags]) == 0
    assert sent.index("finish") < sent.index("tests")
    assert "false discovery rate" in capsys.readouterr().out


def presences_of(block):
    return np.vstack([y for _, y in block.cells()])


def test_a_task_gets_its_block_of_the_presences(path, table):
    chosen = np.random.default_rng(0).permutation(P)[:50]
    found = blocks.map_species(StoredFit(Location.of(path)), "y", presences_of, chosen)
    assert_array_equal(np.vstack([*found]).T, table[0].fillna(-1).iloc[:, chosen])
    assert_array_equal(xr.open_zarr(path).y.T, table[0].fillna(-1))


def test_a_table_needs_only_its_function_and_a_registration(path, tmp_path, monkeypatch):
    monkeypatch.setitem(TABLES, "rounds", Registered("tables.history"))
    assert main(["export", path, "--what", "rounds", "--out", str(tmp_path / "r.csv")]) == 0
    assert len(pd.read_csv(tmp_path / "r.csv")) == len(fd.open_fit(path).history)


@pytest.mark.parametrize("again", [copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))])
def test_a_fit_can_be_copied_after_it_has_predicted(path, client, again):
    fit, new = fd.open_fit(path, client=client), {"x1": [0.3]}
    before = fit.predict(new).values
    assert_array_equal(again(fit).predict(new), before)


@pytest.fixture
def released(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).parents[2] / "data" / "format-2-designs.zip", tmp_path)
    monkeypatch.chdir(tmp_path)
    return pd.read_csv("counts.csv", index_col=0).T


@pytest.mark.parametrize("source", ["counts.csv", "survey.zarr"])
def test_an_older_fit_says_how_to_get_its_presences_and_takes_them(released, client, source):
    before = fd.open_fit("groups.zarr").coefficients()
    with pytest.raises(fd.FlairError, match="flair-dask upgrade FIT TABLE"):
        next(blocks.map_species(StoredFit(Location.of("groups.zarr")), "y", presences_of))
    assert main(["upgrade", "groups.zarr", source, "--scheduler", client.scheduler.address]) == 0
    assert_array_equal(xr.open_zarr("groups.zarr").y.T, released > 0)
    assert_frame_equal(fd.open_fit("groups.zarr").coefficients(), before)
    assert not Path("groups.zarr/work").exists()


def test_an_upgrade_matches_by_name_and_refuses_another_table(released, client):
    fit, quiet = fd.open_fit("published.zarr"), {"client": client, "progress": False}
    files = sorted(Path(fit.path).rglob("*"))
    for wrong, fault in (
        (released.iloc[:, 1:], "lacks the fit's species 'otu0'"),
        (released.assign(otu3=1), "presences of 'otu3'"),
        (released.to_numpy()[::-1], "lacks the fit's species"),
        (released[::-1].set_axis(released.index), "another order"),
    ):
        with pytest.raises(fd.FlairError, match=fault):
            fit.upgrade(wrong, **quiet)
        assert sorted(Path(fit.path).rglob("*")) == files
    fit.upgrade(released.iloc[::-1, ::-1].assign(extra=1), **quiet)
    assert_array_equal(xr.open_zarr(fit.path).y.T, released > 0)
