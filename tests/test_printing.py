"""Output on a terminal that has only ASCII."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

import flair_dask as fd
from flair_dask.cli import main
from flair_dask.progress.tracking import Progress


class AsciiStream(io.TextIOWrapper):
    def __init__(self, is_terminal=False):
        super().__init__(io.BytesIO(), "ascii", write_through=True)
        self.isatty = lambda: is_terminal

    @property
    def text(self):
        return self.buffer.getvalue().decode("ascii")


@pytest.fixture(scope="module")
def stores(fit, tmp_path_factory):
    rng = np.random.default_rng(0)
    covariates = pd.DataFrame({"NO3_µM": rng.normal(size=40)})
    table = pd.DataFrame(rng.normal(size=(40, 8)) < 2 * covariates.to_numpy()).add_prefix(
        "Isoëtes "
    )
    out = tmp_path_factory.mktemp("printing") / "survey.zarr"
    survey = fd.ingest(table, out, covariates, progress=False)
    return survey, fit(survey, k=1)


def test_summaries_print(stores, monkeypatch):
    assert "40 samples × 8 species" in stores[1].summary()
    monkeypatch.setattr(sys, "stdout", out := AsciiStream())
    for store in stores:
        print(store, store.summary())
    assert out.text.count("40 samples x 8 species") == 4
    assert "Iso\\xebtes" in out.text
    assert " +/- " in out.text


def test_commands_print_results_and_errors(stores, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stdout", out := AsciiStream())
    monkeypatch.setattr(sys, "stderr", errors := AsciiStream())
    assert main(["export", stores[1].path, "--out", str(tmp_path / "é.csv")]) == 0
    assert main(["summary", str(tmp_path / "3×4")]) == 2
    assert out.text.endswith("\\xe9.csv\n")
    assert "3x4" in errors.text


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_prints(monkeypatch, is_terminal):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "20")
    monkeypatch.setattr(sys, "stderr", errors := AsciiStream(is_terminal))
    with Progress.opened(True) as progress:
        progress.stage("Reading a table with a long name, é")
        progress.advance(1, 3)
        progress.say("3 × 4")
    assert "3 x 4" in errors.text
