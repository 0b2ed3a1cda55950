"""The marker of each species, wherever the taxonomy comes from."""

import json

import numpy as np
import pandas as pd
import pytest

TABLE = pd.DataFrame([[2, 3, 5], [7, 0, 1]], ["x", "y"], ["a", "b", "c"])
EXPECTED = {"marker": ["18S", "ITS", "ITS"], "genus": ["Aus", "Aus", "Bus"]}
TAXONOMIES = [
    "otu_id,genus,{}\na,Aus,18S\nb,Aus,ITS\nc,Bus,its\n",
    "{}\tFeature ID\tTaxon\n18S\ta\tg__Aus\nITS\tb\tg__Aus\nITS\tc\tg__Bus\n",
]
TABLES = [
    "otu_id,x,y,genus,{}\na,2,7,Aus,18S\nb,3,0,Aus,ITS\nc,5,1,Bus,ITS\n",
    "otu_id,{},x,y,taxonomy\na,18S,2,7,g__Aus\nb,ITS,3,0,g__Aus\nc,ITS,5,1,g__Bus\n",
    "sample,otu,count,{},genus\nx,a,2,18S,Aus\nx,b,3,ITS,Aus\nx,c,5,ITS,Bus\ny,a,7,18S,Aus\n",
]
HEADERS = [("Target gene", {}), ("assay", {}), ("library", {"marker": "Library"})]


def ranks(survey):
    return [*survey.taxonomy.to_dict("list").items()]


@pytest.mark.parametrize(("header", "options"), HEADERS)
def test_the_marker_comes_first(read, write, header, options):
    for text in TAXONOMIES:
        path = write(text.format(header))
        for taxonomy in (path, pd.read_csv(path, sep=None, engine="python")):
            assert ranks(read(TABLE, taxonomy=taxonomy, **options)) == [*EXPECTED.items()]
    for text in TABLES:
        assert ranks(read(write(text.format(header)), **options)) == [*EXPECTED.items()]
    rows = [
        {"id": name, "metadata": {"taxonomy": [f"g__{genus}"], header: marker}}
        for name, marker, genus in zip(TABLE, *EXPECTED.values(), strict=True)
    ]
    biom = {"rows": rows, "columns": [{"id": "x"}, {"id": "y"}], "matrix_type": "dense"}
    path = write(json.dumps(biom | {"data": TABLE.T.to_numpy().tolist()}))
    assert ranks(read(path, **options)) == [*EXPECTED.items()]


def test_markers_and_ranks_may_come_apart(read, write):
    markers, genera = (pd.DataFrame({rank: EXPECTED[rank]}, TABLE.columns) for rank in EXPECTED)
    assert ranks(read(TABLE, taxonomy=markers["marker"])) == [("marker", EXPECTED["marker"])]
    for own, given in [(markers, genera), (genera, markers)]:
        assert ranks(read(read(TABLE, taxonomy=own), taxonomy=given)) == [*EXPECTED.items()]
    by_ids = write("id,locus,x,y\nk__Fungi;g__Aus,1,2,7\nk__Fungi;g__Bus,2,3,0\n")
    survey = read(by_ids)
    assert ranks(survey)[::2] == [("marker", ["1", "2"]), ("genus", ["Aus", "Bus"])]
    assert list(survey.samples) == ["x", "y"]


def test_a_rank_can_stand_for_the_marker(read, refusal):
    kingdoms = ["Bacteria", "Fungi", "Fungi"]
    survey = read(TABLE, taxonomy=pd.DataFrame({"kingdom": kingdoms}, TABLE.columns))
    assert ranks(read(survey, marker="Kingdom")) == [("marker", kingdoms), ("kingdom", kingdoms)]
    for table, taxonomy in [
        (survey, None),
        (TABLE, None),
        (TABLE, pd.DataFrame(EXPECTED, [*"abc"])),
    ]:
        assert "--marker run" in refusal(table, taxonomy=taxonomy, marker="run")


def test_a_column_that_parts_no_markers_is_dropped(read, write):
    one = pd.DataFrame({"marker": "COI", "genus": ["Aus", "Bus"]}, ["a", "b"])
    assert [*read(TABLE, taxonomy=one).taxonomy] == ["genus"]
    loci = pd.DataFrame({"locus": [f"L{j}" for j in range(20)], "genus": "Aus"})
    assert [*read(np.ones((2, 20)), taxonomy=loci).taxonomy] == ["genus"]
    of_samples = write("sample,otu,count,assay\nx,a,2,A\nx,b,3,A\ny,b,3,B\ny,c,1,B\n")
    assert read(of_samples).taxonomy is None


def test_a_species_with_records_of_two_markers(read, write):
    survey = read(write("sample,otu,count,marker\nx,a,2,COI\nx,b,3,COI\nx,b,3,12S\n"))
    assert ranks(survey) == [("marker", ["COI", "12S+COI"])]
    assert "1 species have records of several markers" in survey.summary()


def test_two_markers_are_not_summed(read):
    survey = read(TABLE, taxonomy=pd.DataFrame(EXPECTED, TABLE.columns), sum_to="genus")
    assert list(survey.species) == ["Aus (18S)", "Aus (ITS)", "Bus"]
    assert ranks(survey) == [*EXPECTED.items()]
