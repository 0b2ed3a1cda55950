"""`sum_to`, against pandas' sums by group."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import flair_dask as fd
from flair_dask.cli import main
from flair_dask.ingestion import table as tables
from flair_dask.ingestion.formats import spill
from flair_dask.ingestion.summing import Taxa, summed, taxon_ids
from flair_dask.ingestion.table import Reading, SpeciesBlock, Table
from flair_dask.stores.location import Location
from flair_dask.stores.reads import StoredReads
from flair_dask.values.lineages import merged

LINEAGES = {
    "a": "p__Bacteroidetes; f__Bacteroidaceae; g__Bacteroides; s__fragilis",
    "b": "p__Firmicutes; f__Lachnospiraceae; g__Clostridium",
    "c": "p__Bacteroidetes; f__Bacteroidaceae; g__Bacteroides; s__",
    "d": "p__Firmicutes; f__Clostridiaceae; g__Clostridium",
    "e": "p__Firmicutes; f__Lachnospiraceae; g__",
    "f": "Unassigned",
}
GENERA = [
    *("Bacteroides", "Clostridium (Lachnospiraceae)", "Clostridium (Clostridiaceae)"),
    *("unclassified Lachnospiraceae", "unclassified"),
]


@pytest.fixture
def otus():
    values = [[2, 0, 2, 1, 0, 0], [0, 5, 1, 0, 3, 0], [7, 4, 0, 0, 0, 5]]
    return pd.DataFrame(values, ["x", "y", "z"], list(LINEAGES))


def reads_of(survey):
    return StoredReads.open(Location(survey.path))[:].toarray().T


def test_genera_are_named_as_users_name_them(read, otus):
    survey = read(otus, taxonomy=LINEAGES, sum_to="Genus")
    assert list(survey.species) == GENERA
    assert reads_of(survey).tolist() == [[4, 0, 1, 0, 0], [1, 5, 0, 3, 0], [7, 4, 0, 0, 5]]
    assert survey.taxonomy.iloc[2].to_dict() == {
        "phylum": "Firmicutes",
        "family": "Clostridiaceae",
        "genus": "Clostridium",
    }
    assert "2 species, with 26.7% of the reads, have no name at the rank genus" in survey.summary()
    assert read(otus, taxonomy=LINEAGES, sum_to="species").species[0] == "Bacteroides fragilis"


def test_a_genus_is_not_split_by_letter_case_or_a_gap(read, otus):
    genera = ["aus", "Bus", "AUS", "Aus", "Bus", "Bus"]
    families = ["F", "G", "f", "", "H", ""]
    taxonomy = pd.DataFrame({"family": families, "genus": genera}, otus.columns)
    survey = read(otus, taxonomy=taxonomy, sum_to="genus")
    assert list(survey.species) == ["Aus", "Bus (G)", "Bus (H)", "Bus (no family)"]
    assert reads_of(survey).tolist() == [[5, 0, 0, 0], [1, 5, 3, 0], [7, 4, 0, 5]]


def test_the_filters_come_after_the_sums_and_leave_the_depth(read, otus):
    options = {"sum_to": "genus", "min_count": 4, "min_presences": 2}
    whole = read(otus, taxonomy=LINEAGES)
    for survey in (read(otus, taxonomy=LINEAGES, **options), read(whole, **options)):
        assert list(survey.species) == GENERA[:2]
        assert reads_of(survey).tolist() == [[4, 0], [0, 5], [7, 4]]
        assert survey.depth.tolist() == [5, 9, 16]
        assert "sums lack" not in survey.summary()
    assert "sums lack" in read(read(whole, min_presences=2), sum_to="genus").summary()


@pytest.mark.parametrize("as_given", [np.abs, np.sign])
@pytest.mark.parametrize("spelling", ["Aus", "aus"])
def test_a_sum_that_lacks_a_species_is_unobserved(read, as_given, spelling):
    found = {"a": [np.nan, np.nan, np.nan, 0, 2, 0], "b": [3, 0, np.nan, 0, 4, 1]}
    never_found = [np.nan, 0, 0, np.nan, np.nan, np.nan]
    table = as_given(pd.DataFrame(found | {"c": never_found, "d": never_found}))
    taxonomy = pd.DataFrame({"genus": ["Aus", spelling, "Aus", "Bus"]}, table.columns)
    survey = read(table, taxonomy=taxonomy, sum_to="genus")
    assert survey.y.values.T.tolist() == [[-1, -1, -1, 0, 1, 1], [-1, 0, 0, -1, -1, -1]]
    if as_given is np.abs:
        assert reads_of(survey)[:, 0].tolist() == [0, 0, 0, 0, 6, 1]


def test_presences_do_not_add_up_to_reads(read, otus, fit):
    survey = read(np.sign(otus), taxonomy=LINEAGES, sum_to="genus")
    assert StoredReads.open(Location(survey.path)) is None
    assert survey.y.values[:, 0].tolist() == [1, 1, 1]
    with pytest.raises(fd.FlairError, match="holds presences or proportions"):
        fit(survey, formula="~ log(depth)")


def test_what_cannot_be_summed(refusal, otus):
    assert "needs a taxonomy" in refusal(otus, sum_to="genus")
    for rank in ("genera", "order"):
        said = refusal(otus, taxonomy=LINEAGES, sum_to=rank)
        assert "Choose one of 'phylum', 'family', 'genus', 'species'." in said
    said = refusal(otus.assign(c=-1), taxonomy=LINEAGES, sum_to="genus")
    assert "-1 for sample 'x' and species 'c'" in said


def test_a_tree_or_traits_of_the_species_no_longer_match(read, otus, fit):
    survey = read(np.tile(otus, (3, 1)), taxonomy=list(LINEAGES.values()), sum_to="genus")
    traits = pd.DataFrame({"size": np.arange(6.0)}, otus.columns)
    for about in ({"tree": "((a:1,c:1):1,b:2);"}, {"traits": traits}):
        with pytest.raises(fd.FlairError, match="was summed with --sum-to genus"):
            fit(survey, **about)


def test_the_flag_in_a_dry_run(write, otus, capsys):
    table = write(otus.T.assign(taxonomy=LINEAGES).to_csv(index_label="otu_id"))
    assert main(["ingest", str(table), "--sum-to", "phylum", "--dry-run"]) == 0
    assert "3, beginning 'Bacteroidetes', 'Firmicutes', 'unclassified'" in capsys.readouterr().out


@given(
    lineages=st.lists(st.tuples(*[st.sampled_from(["", "A", "B"])] * 4), min_size=1, max_size=40),
    cut=st.integers(0, 40),
)
def test_each_lineage_has_one_number_and_one_id(lineages, cut):
    frame, taxa = (
        pd.DataFrame(lineages, columns=["class", "order", "family", "genus"]),
        Taxa("genus"),
    )
    # A block may lack the ranks that none of its species has.
    blocks = (part.loc[:, (part != "").any()] for part in (frame[:cut], frame[cut:]))
    numbers = np.concatenate([taxa.number(block) for block in blocks])
    np.testing.assert_array_equal(numbers, frame.groupby(list(frame), sort=False).ngroup())
    names = merged([*taxa.lineages()], taxa.lineages().to_numpy(object))[1]
    assert len(set(taxon_ids(pd.DataFrame(names, columns=[*taxa.lineages()])))) == len(names)


def test_memory_does_not_follow_the_species(monkeypatch):
    """All cells fall in three taxa, and so in one block of the sums."""
    monkeypatch.setattr(spill, "RUN_CELLS", 20_000)
    monkeypatch.setattr(tables, "BLOCK_CELLS", 20_000)
    counts = np.random.default_rng(0).poisson(3, (200, 99))
    block = SpeciesBlock(None, counts, pd.DataFrame({"genus": list("ABC") * 33}))

    def peak(blocks):
        reading = Reading()
        with reading.resources:
            tracemalloc.start()
            (sums,) = summed(Table(pd.RangeIndex(200), [block] * blocks), "genus", reading).blocks
            highest = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        np.testing.assert_array_equal(sums.counts, blocks * counts.reshape(200, 33, 3).sum(axis=1))
        return highest

    assert peak(32) < 1.25 * peak(8)


@pytest.mark.slow
def test_a_fit_and_its_validation_are_of_the_genera(fit, client):
    survey = fd.simulate(80, 60, k=1, q=2, abundance=True, progress=False)
    genera = pd.DataFrame({"genus": [f"G{j // 2}" for j in range(60)]}, survey.species)
    options = {"taxonomy": genera, "sum_to": "genus", "k": 1}
    tests = fit(survey, **options).discoveries("x1", fdr=1)
    assert tests.taxon.tolist() == tests.species.tolist()
    assert "G7" in tests.taxon.tolist()
    scores, same = (
        fd.cross_validate(table, folds=2, client=client, progress=False, **given)
        for table, given in [
            (survey, options),
            (fd.ingest(survey, Location.temporary("s"), None, genera, sum_to="genus"), {"k": 1}),
        ]
    )
    pd.testing.assert_frame_equal(scores, same)
