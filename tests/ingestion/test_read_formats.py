import io
import json
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr

from flair_dask.ingestion import files

TEXT = h5py.string_dtype()
LINEAGES = [["k__Fungi", f"p__P{j}"] for j in range(4)] + [["k__Fungi", "p__"]]


def assert_annotated(survey):
    assert survey.taxonomy["phylum"].tolist() == ["P0", "P1", "P2", "P3", ""]
    assert survey.covariates["ph"].tolist() == [5.5, 6, 7]


def biom_document(counts, kind):
    dense = counts.T.to_numpy()
    triples = [[i, j, int(dense[i, j])] for i, j in np.argwhere(dense).tolist()]
    return {
        "matrix_type": kind,
        "shape": list(dense.shape),
        "data": dense.tolist() if kind == "dense" else triples,
        "rows": [
            {"id": name, "metadata": {"taxonomy": lineage}}
            for name, lineage in zip(counts.columns, LINEAGES, strict=True)
        ],
        "columns": [
            {"id": name, "metadata": {"ph": ph}}
            for name, ph in zip(counts.index, ["5.5", 6, "7"], strict=True)
        ],
    }


@pytest.mark.parametrize("kind", ["sparse", "dense"])
def test_biom_1(read, write, assert_holds, counts, kind):
    survey = read(write(json.dumps(biom_document(counts, kind))))
    assert_holds(survey, counts)
    assert_annotated(survey)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": [[5, 0, 1]]}, "[5, 0, 1] lies outside"),
        ({"data": [[0, 0, 5], [0, 0, -1]]}, "-1 for sample '007' and species '1e5'"),
        ({"data": [[0, 0]]}, "not triples"),
        ({"shape": [5, 4]}, "shape is [5, 4]"),
        ({"rows": None}, "has no 'rows'"),
        ({"matrix_type": "dense"}, "data have shape"),
    ],
)
def test_invalid_biom_1(refusal, write, counts, change, message):
    assert message in refusal(write(json.dumps(biom_document(counts, "sparse") | change)))


def put_sparse(group, matrix):
    for part in ("data", "indices", "indptr"):
        group[part] = getattr(matrix, part)


@pytest.fixture
def biom_2(counts):
    stream = io.BytesIO()
    with h5py.File(stream, "w") as root:
        root["observation/ids"] = np.array(counts.columns, TEXT)
        root["observation/metadata/taxonomy"] = np.array(LINEAGES, TEXT)
        root["sample/ids"] = np.array(counts.index, TEXT)
        root["sample/metadata/ph"] = np.array(["5.5", "6", "7"], TEXT)
        put_sparse(root.create_group("observation/matrix"), scipy.sparse.csr_array(counts.T))
    return stream.getvalue()


def artifact(kind, name, content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("uuid/provenance/metadata.yaml", "type: Other\n")
        archive.writestr("uuid/metadata.yaml", f"uuid: uuid\ntype: {kind}\n")
        archive.writestr(f"uuid/data/{name}", content)
    return stream.getvalue()


def test_biom_2_alone_and_in_an_artifact(read, refusal, write, assert_holds, counts, biom_2):
    for content in (biom_2, artifact("FeatureTable[Frequency]", "feature-table.biom", biom_2)):
        survey = read(write(content))
        assert_holds(survey, counts)
        assert_annotated(survey)
        assert "cut off" in refusal(write(content[: len(content) // 2]))
    assert "Leave out --species-in" in refusal(write(biom_2), species_in="columns")


def test_a_taxonomy_artifact(read, refusal, write, counts, monkeypatch):
    content = "Feature ID\tTaxon\tConfidence\nNA\td__Bacteria; g__Aus\t0.9\n"
    path = write(artifact("FeatureData[Taxonomy]", "taxonomy.tsv", content), "taxonomy.qza")
    assert read(counts, taxonomy=path).taxonomy.loc["NA"].tolist() == ["Bacteria", "Aus"]
    assert "taxonomy.qza is a QIIME 2 FeatureData[Taxonomy]" in refusal(path)
    monkeypatch.setattr(files, "MOST_UNPACKED_BYTES", 10)
    assert "larger than the limit" in refusal(counts, taxonomy=path)


@pytest.mark.parametrize("layout", ["csr", "csc", "dense"])
def test_anndata(read, assert_holds, counts, tmp_path, layout):
    with h5py.File(tmp_path / "a.h5ad", "w") as root:
        if layout == "dense":
            root["X"] = counts.to_numpy()
        else:
            put_sparse(root.create_group("X"), scipy.sparse.coo_array(counts).asformat(layout))
            root["X"].attrs.update({"encoding-type": f"{layout}_matrix", "shape": counts.shape})
        root["obs/name"] = np.array(counts.index, TEXT)
        root["obs/ph"] = [5.5, 6, 7]
        root["obs/dose/codes"] = [1, 0, -1]
        root["obs/dose/categories"] = np.array(["low", "high"], TEXT)
        root["obs/n/values"], root["obs/n/mask"] = [1, 2, 3], [False, True, False]
        root["obs"].attrs.update({"_index": "name", "column-order": ["ph", "dose", "n"]})
        root["var/_index"] = np.array(counts.columns, TEXT)
        root["var/Phylum"] = np.array([lineage[1] for lineage in LINEAGES], TEXT)
        root["var"].attrs.update({"_index": "_index", "column-order": ["Phylum"]})
    survey = read(tmp_path / "a.h5ad")
    assert_holds(survey, counts)
    assert_annotated(survey)
    assert list(survey.covariates["dose"].cat.categories) == ["low", "high"]
    np.testing.assert_array_equal(survey.covariates["n"], [1, np.nan, 3])


def test_parquet(read, assert_holds, counts, tmp_path):
    counts = counts.mask(counts == 7)
    counts.to_parquet(tmp_path / "wide")
    pd.DataFrame({"ph": [7, 6, 5.5]}, counts.index[::-1]).to_parquet(tmp_path / "samples")
    lineages = counts.T.rename_axis("otu_id").assign(taxonomy=LINEAGES)
    lineages.reset_index().to_parquet(tmp_path / "tall")
    records = counts.rename_axis(index="sample", columns="species").melt(ignore_index=False)
    records.to_parquet(tmp_path / "long")
    for name in ("wide", "long", "tall"):
        survey = read(tmp_path / name, tmp_path / "samples")
        assert_holds(survey, counts)
    assert_annotated(survey)


def test_a_workbook(read, refusal, assert_holds, counts, tmp_path):
    path = tmp_path / "book.xlsx"
    days = pd.to_datetime(["2020-01-02", "2020-03-04", "2020-05-06"])
    samples = pd.DataFrame({"ph": [5.5, 6, 7], "day": days, "c": [1.125, 2, 3]}, counts.index)
    with pd.ExcelWriter(path) as book:
        counts.to_excel(book, sheet_name="counts", startrow=2, startcol=1)
        samples.to_excel(book, sheet_name="samples")
        pd.DataFrame(LINEAGES, counts.columns, ["Kingdom", "Phylum"]).to_excel(
            book, sheet_name="Taxa"
        )
        counts.mask(counts == 2).to_excel(book, sheet_name="gaps")
    survey = read(path, path, taxonomy=path, sheet="counts", covariate_sheet="samples")
    assert_holds(survey, counts)
    assert_annotated(survey)
    ids = pd.Index(samples.index, dtype=object, name="sample")
    pd.testing.assert_frame_equal(
        survey.covariates, samples.set_axis(ids).astype({"day": "M8[ns]"})
    )
    assert "Choose one with --sheet" in refusal(path)
    assert "'otu 5' on row 3" in refusal(path, sheet="gaps", species_in="columns")


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.coo_array])
def test_matrix_market(read, refusal, write, assert_holds, counts, tmp_path, convert):
    path = tmp_path / "m.mtx"
    scipy.io.mmwrite(path, convert(counts.T), comment='a "comment')
    samples = write("sample_id\n" + "\n".join(counts.index), "samples.txt")
    species = write("".join(f'"{name}"\tgene\n' for name in counts.columns), "species.tsv")
    assert_holds(read(path, sample_ids=samples, species_ids=species), counts)
    assert_holds(read(path, species_in="rows"), counts, ids=False)
    assert "--species-in" in refusal(path)
    assert "lists 2 ids" in refusal(path, sample_ids=write("a\nb\n"))
    assert "needs 5" in refusal(path, sample_ids=samples, species_in="columns")


def test_a_symmetric_pattern(read, write):
    path = write("%%MatrixMarket matrix coordinate pattern symmetric\n2 2 2\n1 1\n2 1\n")
    assert read(path, species_in="rows").depth.tolist() == [2, 1]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("2 2 2\n1 1 1\n", "announces 2 entries but holds 1"),
        ("2 2 2\n1 1 1\n2 2", "Line 4"),
        ("2 2 1\n0 1 1\n", "outside"),
        ("2 2 1\n1 1 -1\n", "negative"),
        ("2 2 1\n1 1 x\n", "'x'"),
        ("2000000000 2000000000 0\n", "limits"),
    ],
)
def test_invalid_matrix_market(refusal, write, body, message):
    path = write("%%MatrixMarket matrix coordinate integer general\n" + body)
    assert message in refusal(path, species_in="rows")


@pytest.mark.filterwarnings("ignore:.*(Zarr V3|[Cc]onsolidated)")
@pytest.mark.parametrize("version", [2, 3])
def test_zarr(read, refusal, assert_holds, counts, tmp_path, version):
    bare, group = tmp_path / "bare", tmp_path / "group"
    zarr.create_array(bare, data=counts.T.to_numpy(), chunks=(2, 2), zarr_format=version)
    assert_holds(read(bare, species_in="rows"), counts, ids=False)
    assert "--species-in" in refusal(bare)
    labelled = xr.DataArray(counts.rename_axis(index="sample", columns="otu"), name="reads")
    labelled.to_zarr(group, zarr_format=version)
    assert_holds(read(group), counts)
