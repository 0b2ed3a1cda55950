import itertools

import numpy as np
import pandas as pd
import pytest

import flair_dask as fd
from flair_dask.stores.location import Location
from flair_dask.stores.reads import StoredReads


@pytest.fixture
def counts():
    """Samples × species, with ids that a careless reader would turn into numbers."""
    return pd.DataFrame(
        [[0, 5, 0, 1200, 1], [3, 0, 0, 0, 2], [0, 0, 0, 7, 100000]],
        index=["007", "S-2", "Såmple 3"],
        columns=["1e5", "NA", "10.10", "10.1", "otu 5"],
    )


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.txt", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def read(tmp_path):
    numbers = itertools.count()

    def read(table, covariates=None, **options):
        out = tmp_path / f"survey{next(numbers)}.zarr"
        return fd.ingest(table, out, covariates, progress=False, **options)

    return read


@pytest.fixture
def refusal(read, tmp_path):
    """The message with which an input is refused. No store may be left behind."""

    def refusal(*arguments, **options):
        before = set(tmp_path.glob("survey*"))
        with pytest.raises(fd.FlairError) as caught:
            read(*arguments, **options)
        assert set(tmp_path.glob("survey*")) == before
        return str(caught.value)

    return refusal


@pytest.fixture(scope="session")
def assert_holds():
    def assert_holds(survey, counts, ids=True):
        values = np.asarray(counts, float)
        np.testing.assert_array_equal(survey.y, np.where(np.isnan(values), -1, values > 0))
        np.testing.assert_allclose(survey.depth, np.nansum(values, axis=1))
        reads, wanted = StoredReads.open(Location(survey.path)), np.nan_to_num(values)
        if np.isin(wanted, (0, 1)).all():
            assert reads is None
        else:
            np.testing.assert_allclose(reads[:].toarray().T, wanted, rtol=1e-7)
        if ids:
            assert list(survey.samples) == list(counts.index)
            assert list(survey.species) == list(counts.columns)

    return assert_holds
