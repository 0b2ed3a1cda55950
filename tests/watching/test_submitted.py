import threading

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import flair_dask as fd
from flair_dask.watching import submitted


@pytest.mark.parametrize(
    "kind", [np.array, np.ma.array, pd.DataFrame, xr.DataArray, sparse.csr_array, da.from_array]
)
@pytest.mark.parametrize("copied_cells", [0, 100])
def test_a_snapshot_does_not_follow_its_source(monkeypatch, kind, copied_cells):
    monkeypatch.setattr(submitted, "_COPIED_CELLS", copied_cells)
    source = kind(np.ones((2, 2)))
    (kept,) = submitted.snapshot(({"table": source},))
    getattr(source, "iloc", source)[0, 0] = 9
    assert type(kept["table"]) is type(source)
    assert getattr(kept["table"], "iloc", kept["table"])[0, 0] == 1


def test_submit_reads_its_arguments_as_they_were_at_the_call(monkeypatch):
    changed = threading.Event()

    def late_fit(table, covariates, **_):
        changed.wait(10)
        return table.sum(), covariates["ph"].sum()

    monkeypatch.setattr("flair_dask.api.fit", late_fit)
    monkeypatch.setattr(submitted, "START_SECONDS", 0)
    table, frame = np.ones((2, 2)), pd.DataFrame({"ph": [1.0, 2.0]})
    job = fd.submit(table, covariates=frame, progress=False)
    table[:], frame["ph"] = 0, 0
    changed.set()
    assert job.result() == (4, 3)
