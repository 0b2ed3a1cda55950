"""Programs and stores of earlier releases keep working. Never regenerate these fixtures."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from released_answers import answers
from surface import surface

import flair_dask as fd
from flair_dask import options, read_options
from flair_dask.options import option

DATA = Path(__file__).parent / "data"
RELEASED = {
    f"{file.stem}: {name}": parts
    for file in sorted(DATA.glob("surface-*.json"))
    for name, parts in json.loads(file.read_text()).items()
}
# Answers that were wrong, as docs/upgrading.md says.
CORRECTED = {"format-2-designs": ("variance", "comparison"), "format-3-designs": ("variance",)}
# The command that made each fit of format-1.zip.
FORMAT_1 = {"formula": "~ ph + site + season(date, harmonics=1)", "k": 1, "draws": 2}


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_call_still_means_the_same(name):
    now, then = surface()[name.partition(": ")[2]], RELEASED[name]
    # These are now chosen from the data if they are left out: see docs/upgrading.md.
    then = then | {part: [then[part][0], "None"] for part in then.keys() & {"prior", "holdout"}}
    if name.endswith(": Fit.export") and "fdr" in then:  # None stands for the same 0.05
        then["fdr"] = [then["fdr"][0], "None"]
    for part, released in then.items():
        assert now[part][:2] == released[:2], part
        assert set(released[2:]) <= set(now[part][2:]), part  # a flag may gain choices
    added = {part: now[part] for part in now.keys() - then.keys() if now[part][0] != "var_keyword"}
    assert not [part for part in added if added[part][1] == "required"]


@pytest.fixture
def unpacked(tmp_path):
    def unpack(name):
        shutil.unpack_archive(DATA / f"{name}.zip", tmp_path)
        return tmp_path

    return unpack


@pytest.fixture(params=["as they are", "with new options"])
def _options(request, monkeypatch):
    """Also as a later release would have them, with one more option of each kind."""
    if request.param == "as they are":
        return

    @dataclass(frozen=True, kw_only=True)
    class Tuning(options.Options):
        novel: float = option(1.0, float, "")

    @dataclass(frozen=True)
    class Reading(read_options.ReadOptions):
        novel: str | None = option(None, str, "")

    monkeypatch.setattr("flair_dask.api.Options", Tuning)
    monkeypatch.setattr("flair_dask.fitting.inputs.ReadOptions", Reading)
    monkeypatch.setattr("flair_dask.api.ReadOptions", Reading)


def contents(store):
    return {file: file.read_bytes() for file in store.rglob("*") if file.is_file()}


@pytest.mark.usefixtures("_options")
@pytest.mark.parametrize("prior", ["independent", "pooled"])
def test_the_same_command_reuses_a_released_fit(unpacked, fit, client, capsys, prior):
    stores = unpacked("format-1")
    out = stores / f"{prior}.zarr"
    before, command = contents(out), {**FORMAT_1, "prior": prior, "out": out, "progress": True}
    first = fit(stores / "survey.zarr", **command).posterior.beta.values
    assert "Reusing" in capsys.readouterr().err
    assert contents(out) == before
    fd.open_fit(out).sample(30, client=client, progress=False)
    grown = fit(stores / "survey.zarr", **command).posterior.beta.values
    assert grown.shape[1] == 30
    assert_array_equal(grown[:, :2], first)
    assert json.loads((out / "zarr.json").read_text())["attributes"]["format_version"] == 1
    with pytest.raises(fd.FlairError, match="made with seed=0, not 1\\."):
        fit(stores / "survey.zarr", **command, seed=1)


@pytest.mark.usefixtures("_options")
def test_the_same_command_reuses_a_released_ingest(unpacked, capsys):
    folder = unpacked("format-1-from-files")
    files = (folder / "counts.csv", folder / "survey.zarr", folder / "samples.csv")
    fd.ingest(*files, min_count=2)
    assert "Reusing" in capsys.readouterr().err


@pytest.mark.parametrize("stopped", ["in-rounds", "in-draws"])
def test_a_fit_that_a_release_left_unfinished_starts_again(unpacked, fit, capsys, stopped):
    folder = unpacked("format-1-from-files")
    files = (folder / "counts.csv", folder / "samples.csv")
    model = {"k": 1, "prior": "pooled", "draws": 3}
    got = fit(*files, **model, out=folder / f"{stopped}.zarr", progress=True)
    said = capsys.readouterr().err
    assert "its rounds start again" in said
    assert "Reusing" in said  # the table that it had ingested
    assert_allclose(got.posterior.beta, fit(*files, **model).posterior.beta)


@pytest.mark.parametrize("model", ["published", "groups", "space"])
@pytest.mark.parametrize("release", ["format-2-designs", "format-3-designs"])
def test_a_released_fit_of_a_study_design_is_reused_and_answers_as_it_did(
    unpacked, fit, monkeypatch, release, model
):
    monkeypatch.chdir(unpacked(release))
    released, out = json.loads(Path("expected.json").read_text())[model], Path(f"{model}.zarr")
    before, files = contents(out), ("counts.csv", "samples.csv")
    # The traits' hash covers their dtypes, so text is read as the fixture's pandas read it.
    with pd.option_context("future.infer_string", release != "format-2-designs"):
        got = fit(*files, taxonomy="taxonomy.csv", k=2, draws=2, out=out, **released["command"])
    assert contents(out) == before
    now = answers(got, pd.read_csv("samples.csv", index_col=0).head(3))
    for question, table in released["answers"].items():
        if question in CORRECTED[release]:
            _assert_nearly_the_same(pd.DataFrame(now[question]), pd.DataFrame(table))
            continue
        assert list(now[question])[: len(table)] == list(table)  # it may gain columns at its end
        for name, column in table.items():
            pd.testing.assert_series_equal(
                pd.Series(now[question][name]), pd.Series(column), rtol=1e-4, atol=1e-7
            )


def _assert_nearly_the_same(now, then):
    if "species" in then:
        now, then = (each.set_index("species").sort_index().estimate for each in (now, then))
    assert np.corrcoef(now.to_numpy().ravel(), then.to_numpy().ravel())[0, 1] > 0.85
