"""Every row and column ends as counts, as a named annotation, or in a refusal."""

import numpy as np
import pandas as pd
import pytest

import flair_dask as fd
from flair_dask.cli import main
from flair_dask.ingestion.ingest import open_sources
from flair_dask.ingestion.sources import Sources
from flair_dask.ingestion.table import Reading
from flair_dask.ingestion.text import decoding
from flair_dask.read_options import ReadOptions

TREES = "Alder Birch Cedar Elm Fir Hazel Larch Maple Oak Pine Rowan Yew".split()  # noqa: SIM905
TAXA = [
    f"{genus} {kind}" for genus in ("Carex", "Poa", "Salix") for kind in ("alba", "nana", "rubra")
]


def clean_table(rng, samples, species):
    counts = rng.negative_binomial(1, 0.03, (len(samples), len(species))) + 1
    return pd.DataFrame(counts * (rng.random(counts.shape) < 0.55), samples, species)


@pytest.fixture
def table():
    """Species × samples."""
    samples, species = [f"S{i}" for i in range(8)], [f"otu{j}" for j in range(9)]
    return clean_table(np.random.default_rng(1), samples, species).T.rename_axis("OTU")


def counts_in(path, **options):
    """What `ingest` would be handed, without the cost of a store."""
    reading = Reading(ReadOptions(**options))
    with reading.resources:
        table = open_sources(Sources(path, options=reading.options), reading)
        parts = [pd.DataFrame(block.counts, table.samples, block.ids) for block in table.blocks]
    return pd.concat(parts, axis=1), " ".join(reading.notes)


def random_annotation(rng, counts):
    """A name, which is often no help, and a value for each row of the counts."""
    n = len(counts)
    names, values = [
        (["Total reads", "size", "tot"], counts.sum(axis=1)),
        (["incidence", "Species richness", "occ"], (counts > 0).sum(axis=1)),
        (["Similarity", "% match", "sim"], rng.integers(900, 999, n) / 10 + 0.05),
        (["pH", "Shannon", "acidity"], rng.integers(40, 80, n) / 10 + 0.01),
        (["year", "yr"], rng.integers(2019, 2023, n)),
        (["lab_no", "tube"], 70400 + rng.permutation(n) % 60),
        (["Longitude", "lon"], rng.uniform(-9, 9, n).round(3)),
        (["Status", "marker"], rng.choice(["kept", "doubtful"], n)),
        (["Comments", "notes"], np.where(rng.random(n) < 0.2, "checked", "")),
    ][rng.integers(9)]
    return str(rng.choice(names)), np.asarray(values, object)


def annotated(rng, clean):
    sheet, added = clean.astype(object), []
    for name, values in dict(random_annotation(rng, clean) for _ in range(rng.integers(5))).items():
        sheet.insert(int(rng.choice([0, sheet.shape[1]])), name, values)
        added.append(name)
    for name, values in dict(
        random_annotation(rng, clean.T) for _ in range(rng.integers(4))
    ).items():
        sheet.loc[name] = pd.Series(values, clean.columns).reindex(sheet.columns, fill_value="")
        added.append(name)
    return sheet, added


def counts_or_refusal(path, species_in, ignored):
    try:
        return counts_in(path, species_in=species_in, ignore=ignored)
    except fd.FlairError as error:
        return str(error)


def check_random_sheet(seed, path):
    """Follow each refusal's advice until it is read. Returns whether there was none."""
    rng = np.random.default_rng(seed)
    n, p = rng.integers(6, 13), rng.choice([6, 9, 150])
    samples = TREES[:n] if rng.random() < 0.5 else [f"S{i}" for i in range(n)]
    species = TAXA[:p] if p < 10 and rng.random() < 0.5 else [f"otu{j}" for j in range(p)]
    clean, species_in = clean_table(rng, samples, species), str(rng.choice(["rows", "columns"]))
    sheet, added = annotated(rng, clean.T if species_in == "rows" else clean)
    sheet.to_csv(path, sep=str(rng.choice([",", "\t"])), index_label="name")
    ignored = []
    while isinstance(outcome := counts_or_refusal(path, species_in, ignored), str):
        named = [name for name in added if repr(name) in outcome and name not in ignored]
        assert named, (seed, outcome)
        assert "--ignore" in outcome, seed
        ignored.append(named[0])
    found, notes = outcome
    assert found.astype(int).to_dict() == clean.to_dict(), (seed, added)
    assert all(repr(name) in notes for name in added), seed
    return not ignored


def test_random_annotations_give_the_clean_table_or_a_refusal(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_CHARACTERS", 2000)
    outcomes = [check_random_sheet(seed, tmp_path / "sheet") for seed in range(60)]
    assert 30 < sum(outcomes) < 60


@pytest.mark.parametrize("name", ["otu9", "Escherichia coli", "Unassigned"])
@pytest.mark.parametrize("values", [[1] * 8, range(1000, 1008), [9, 80, 3, 700, 41, 5, 66, 2]])
def test_a_species_that_is_everywhere_is_a_species(write, table, name, values):
    table.loc[name] = list(values)
    for frame in (table, table.T.rename_axis("sample")):
        assert counts_in(write(frame.to_csv()))[0][name].tolist() == list(values)


def test_a_last_species_with_an_odd_name_is_read_and_pointed_out(write, table):
    found, notes = counts_in(
        write(table.T.assign(host=[9, 80, 3, 70] * 2).to_csv(index_label="sample"))
    )
    assert found.shape == (8, 10)
    assert "named unlike the rest: 'host'" in notes


def test_a_sample_that_the_covariates_lack_is_refused(read, refusal, write, table):
    covariates = pd.DataFrame({"ph": range(8)}, table.columns)
    path = write(table.assign(Mock=range(1, 90, 10), identity=99.5).to_csv())
    assert "samples are not in the covariates: 'Mock'." in refusal(path, covariates)
    assert read(path, covariates, ignore="Mock").shape == (8, 9)


def test_a_covariate_among_the_species(read, table):
    sheet = table.T.assign(grazed=[0, 1] * 4)
    assert "named unlike the rest: 'grazed'" in read(sheet).summary()
    survey = read(sheet, sheet[["grazed"]])
    assert "set aside as covariates: 'grazed'" in survey.summary()
    assert list(survey.species) == list(table.index)


def test_ignore_and_keep(read, refusal, write, table):
    path = write(table.assign(Total=range(9)).to_csv() + "Made by the lab\n")
    survey = read(path, ignore=["S[01]", "otu*", "Made by*"], keep=["Total", "otu3"])
    assert list(survey.samples) == [*table.columns[2:], "Total"]
    assert list(survey.species) == ["otu3"]
    assert "--ignore" in refusal(path)
    assert "--ignore s1 (ignore='s1') matches no row" in refusal(path, ignore=["Made*", "s1"])
    assert read(table.T.assign(site="x"), ignore=["site", "S7"]).shape == (7, 9)
    assert read(read(table.T), ignore=["otu0", "S7"]).shape == (7, 8)


def test_text_among_the_samples_drops_none_of_them(refusal, write, table):
    assert "column 'S7' on line 2" in refusal(write(table.assign(S7="12 reads").to_csv()))
    table.columns = TREES[:8]
    message = refusal(write(table.assign(Cedar="failed").to_csv()))
    assert "'Alder'" in message
    assert "cut off from the counts by text" in message


def test_a_total_above_a_long_table(write):
    table = clean_table(
        np.random.default_rng(0), [f"{a}{b}" for a in TREES for b in "abcdefghij"], TAXA
    )
    text = pd.concat([table.sum().to_frame("Everything").T, table]).to_csv(index_label="sample")
    with pytest.raises(fd.FlairError, match="The row 'Everything'"):
        counts_in(write(text))


def test_a_swarm_table(write, table):
    about = pd.DataFrame(
        {
            **{
                "total": table.sum(axis=1),
                "cloud": [3, 0, 1] * 3,
                "amplicon": "9f2c",
                "length": 371,
            },
            **{"abundance": table.max(axis=1), "chimera": "N", "spread": (table > 0).sum(axis=1)},
            **{"quality": 0.0002, "sequence": "acgt" * 9, "identity": 97.5},
            **{"taxonomy": "Eukaryota|Alveolata", "references": "AB1,AB2"},
        }
    )
    sheet = pd.concat([about, table[["S0", "S1"]]], axis=1).set_axis(range(1, 10))
    found, _ = counts_in(write(sheet.to_csv(sep="\t", index_label="OTU")))
    assert found.to_numpy().tolist() == table[["S0", "S1"]].T.to_numpy().tolist()


def test_a_column_of_the_covariates_ids_is_the_tables(read, write, table):
    sheet = table.T.rename_axis("core").reset_index().set_axis(range(501, 509))
    survey = read(write(sheet.to_csv(index_label="lab_no")), pd.DataFrame({"x": 1}, table.columns))
    assert (list(survey.samples), list(survey.species)) == (list(table.columns), list(table.index))


def test_counts_of_a_long_table(read, refusal, write):
    records = "a,x,2021,0\na,y,2021,4\nb,x,2022,3\nb,y,2022,0\n"
    for header in ("site,scientificName,year,nReads", "site,species,year,individuals"):
        assert read(write(f"{header}\n{records}")).y.values.tolist() == [[0, 1], [1, 0]]
    unclear = write(f"site,scientificName,year,caught\n{records}")
    assert "may be in 'caught'. Name them with --count-column" in refusal(unclear)
    assert read(unclear, ignore="caught").y.values.all()
    for name in ("biomass", "score"):
        assert f"may be in '{name}'" in refusal(
            write(f"site,scientificName,year,{name}\n{records}")
        )
    detections = write("site,species,result\na,x,Not detected\na,y,Detected\n")
    assert read(detections).y.values.tolist() == [[0, 1]]


def test_a_matrix_with_a_host_species_is_not_taken_for_records(read, refusal, write, table):
    path = write(table.T.assign(species="Apis", reads=table.sum()).to_csv(index_label="sample"))
    assert "--species-in" in refusal(path)
    assert read(path, species_in="columns").shape == (8, 9)


def test_a_dry_run_writes_nothing(write, table, tmp_path, capsys):
    path = write(table.assign(pident=99.5).to_csv())
    assert main(["ingest", str(path), "--dry-run", "--ignore", "S7"]) == 0
    assert main(["ingest", str(path), "--out", str(tmp_path / "out"), "--dry-run"]) == 0
    said = capsys.readouterr().out
    for part in ("species in rows", "7, beginning 'S0'", "9, beginning 'otu0'", "'pident'", "'S7'"):
        assert part in said
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(SystemExit):
        main(["ingest", str(path)])


@pytest.fixture(params=["frame", "columns", "rows"])
def saved(request, write):
    """A (sample, species) frame in each of the forms that are judged apart."""
    return {
        "frame": lambda frame: frame,
        "columns": lambda frame: write(frame.to_csv(index_label="sample")),
        "rows": lambda frame: write(frame.T.to_csv(index_label="otu")),
    }[request.param]


@pytest.mark.parametrize("shared", [1, 9])
@pytest.mark.parametrize("names", [[f"V{j}" for j in range(1, 10)], TAXA, TREES[:9]])
@pytest.mark.parametrize("kind", ["fractions", "binary", "words"])
def test_a_species_that_only_shares_a_covariates_name(read, saved, table, names, shared, kind):
    counts = (table.T.set_axis(names, axis=1) > 0).astype(int)
    draws = np.random.default_rng(0).random((8, shared))
    values = {"fractions": draws, "binary": draws < 0.5, "words": np.where(draws < 0.5, "a", "b")}
    survey = read(saved(counts), pd.DataFrame(values[kind], counts.index, names[:shared]))
    assert survey.y.to_pandas().to_dict() == counts.to_dict()
    assert "both the covariates and the counts" not in survey.summary()


@pytest.mark.parametrize("name", ["shade", "V1"])
@pytest.mark.parametrize(
    "recoded", [lambda x: x, lambda x: (x - 2) / 7, lambda x: x.map({1: "a", 2: "b", 4: "c"})]
)
def test_a_copy_of_a_covariate_is_set_aside(read, saved, table, name, recoded):
    sheet = table.T.copy()
    sheet.insert(4, name, [1, 4, 2, 2, 1, 4, 4, 1])
    survey = read(saved(sheet), recoded(sheet[name]).iloc[::-1])
    assert list(survey.species) == list(table.index)
    assert f"set aside as covariates: '{name}'" in survey.summary()


@pytest.mark.parametrize("route", ["file", "file without text", "frame without text"])
@pytest.mark.parametrize("names", [["shade"], ["NO2", "NO3"], [*"NPK"], ["bio1", "bio2"]])
@pytest.mark.parametrize("species", [TAXA, TREES[:9], [f"otu{j}" for j in range(9)]])
def test_numbers_amid_text_are_no_species(read, refusal, write, table, route, names, species):
    counts, text = table.T.set_axis(species, axis=1), ["forest", "observer"]

    def saved(values):
        about = pd.DataFrame({text[0]: "old", **dict.fromkeys(names, values), text[1]: "Kim"})
        sheet = about.set_axis(counts.index).join(counts)
        return sheet if "frame" in route else write(sheet.to_csv(index_label="sample"))

    ignored = text if "without" in route else []
    assert list(read(saved([9, 80, 3, 70] * 2), ignore=ignored).species) == species
    like_counts = saved([2, 0, 3, 0] * 2)
    if len(names) > 1:  # these could be the species of a second marker
        assert "cut off from the counts by text" in refusal(like_counts, ignore=ignored)
        ignored = [*ignored, *names]
    assert list(read(like_counts, ignore=ignored).species) == species


def test_an_odd_name_between_text_and_a_series_of_species(read, refusal, write, table):
    about = pd.DataFrame({"forest": "old", "shade": [2, 0, 3, 0] * 2}, table.columns)
    path = write(about.join(table.T).to_csv(index_label="sample"))
    assert "'shade'" in refusal(path)
    assert read(path, ignore="shade").shape == (8, 9)
    assert read(path, keep="shade").shape == (8, 10)
    assert read(path, about).shape == (8, 9)
