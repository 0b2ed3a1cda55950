"""How much of a table in an object store is downloaded."""

import numpy as np
import pandas as pd
import pytest
import s3fs
from processes import assert_same_store
from test_object_store import Server, bucket, endpoint, server  # noqa: F401

import flair_dask as fd
from flair_dask.runtime import waves


@pytest.mark.slow
@pytest.mark.parametrize("name", ["species.csv", "species.parquet"])
def test_ingest_by_tasks_downloads_a_table_about_twice(
    bucket,  # noqa: F811
    client,
    name,
    tmp_path,
    monkeypatch,
    capsys,
):
    monkeypatch.setitem(waves.LEAST_SECONDS, "running", 1e-9)
    frame = pd.DataFrame(np.random.default_rng(0).poisson(0.3, (200_000, 100)).astype("i4"))
    frame = frame.add_prefix("otu", axis=0).add_prefix("s", axis=1).rename_axis("otu_id")
    if name.endswith(".parquet"):
        frame.to_parquet(path := tmp_path / name, row_group_size=10_000)
    else:
        frame.to_csv(path := tmp_path / name)
    s3fs.S3FileSystem().put_file(str(path), f"{bucket}/{name}")
    sent, serve = [], Server.__call__

    def counting(self, environ, respond):
        for part in serve(self, environ, respond):
            sent.append(len(part) * environ["PATH_INFO"].endswith(name))
            yield part

    monkeypatch.setattr(Server, "__call__", counting)
    survey = fd.ingest(f"{bucket}/{name}", tmp_path / "by-tasks", client=client)
    assert "in one process" not in capsys.readouterr().err
    assert 2 <= sum(sent) / path.stat().st_size <= 2.3
    assert_same_store(survey.path, fd.ingest(path, tmp_path / "alone", progress=False).path)
