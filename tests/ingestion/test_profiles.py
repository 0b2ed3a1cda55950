"""Tables that list every ancestor."""

import pandas as pd
import pytest

CLADES = [  # lineage, Kraken's code, the reads of the clade in two samples
    ("k__Bacteria", "K", 30, 9),
    ("k__Bacteria|p__Bacillota", "P", 30, 9),
    ("k__Bacteria|p__Bacillota|g__Aus", "G", 20, 0),
    ("k__Bacteria|p__Bacillota|g__Aus|s__Aus_bus", "S", 12, 0),
    ("k__Bacteria|p__Bacillota|g__Aus|s__Aus_bus|t__SGB1", "S1", 12, 0),
    ("k__Bacteria|p__Bacillota|g__Aus|s__Aus_cus", "S", 8, 0),
    ("k__Bacteria|p__Bacillota|g__Dus", "G", 10, 9),
    ("k__Bacteria|p__Bacillota|g__Dus|s__Dus_eus", "S", 0, 7),
]
WORDS = {"K": "kingdom", "P": "phylum", "G": "genus", "S": "species", "S1": "strain"}


def lines(header, row):
    body = (
        row.format(
            path=path, name=path.rpartition("__")[2], code=code, rank=WORDS[code], n=n, a=a, b=b
        )
        for n, (path, code, a, b) in enumerate(CLADES, start=2)
    )
    return "\n".join([header, *body, ""]).replace(",", "\t")


PROFILES = {
    "MetaPhlAn 2": lines(
        "ID,A,B\n#SampleID,Metaphlan2_Analysis,Metaphlan2_Analysis", "{path},{a},{b}"
    ),
    "MetaPhlAn 3": lines(
        "#mpa_v30\nclade_name,NCBI_tax_id,A,B\nUNKNOWN,-1,5,5", "{path},2|{n},{a},{b}"
    ),
    "combine_mpa": lines("#Classification,A,B", "{path},{a},{b}"),
    "combine_kreports": lines(
        "#Number of Samples: 2\n#A,a.txt\n#B,b.txt\n"
        "#perc,tot_all,tot_lvl,A_all,A_lvl,B_all,B_lvl,lvl_type,taxid,name",
        "9.5,40,1,{a},1,{b},0,{code},{n},    {name}",
    ),
    "taxpasta wide": lines("taxonomy_id,name,rank,A,B", "{n},{name},{rank},{a},{b}"),
    "taxpasta long": lines("taxonomy_id,rank,count,sample", "{n},{rank},{a},A\n{n},{rank},{b},B"),
    "a spreadsheet": lines("taxon,rank,A,B", "{name},{rank},{a},{b}"),
}


@pytest.mark.parametrize("content", PROFILES.values(), ids=PROFILES)
def test_one_rank_is_kept(read, write, content):
    survey = read(write(content))
    assert survey.y.to_pandas().T.to_dict("list") == {"A": [1, 1, 0], "B": [0, 0, 1]}
    assert read(write(content), rank="genus").depth.tolist() == [30, 9]


def test_ranks_of_a_frame(read, refusal):
    frame = pd.DataFrame(
        [clade[2:] for clade in CLADES], [clade[0] for clade in CLADES], ["A", "B"]
    )
    assert read(frame).taxonomy["species"].tolist() == ["Aus_bus", "Aus_cus", "Dus_eus"]
    assert read(frame.T, rank="all").shape == (2, 8)
    assert "only 'kingdom', 'phylum', 'genus'. Choose one with --rank" in refusal(
        frame.iloc[[0, 1, 2, 6]]
    )
    assert "needs lineages" in refusal(frame.reset_index(drop=True), rank="genus")


def test_reads_that_stop_at_a_higher_rank_are_kept(read, write):
    survey = read(write(lines("#SampleID,A,B", "{path},{n},{b}").replace("|", ";")))
    assert survey.shape == (2, 8)
    assert "ancestors of others" in survey.summary()
    checklist = "taxon,rank,A,B\nBaetis,genus,1,0\nChironomidae,family,9,9\nAus bus,species,0,1\n"
    assert read(write(checklist)).shape == (2, 3)


def test_metadata_in_a_bar_plot(read, write):
    content = (
        "index,d__Bacteria;p__Bacillota,d__Bacteria;__,Unassigned;__,site,dose,cage\n"
        "a,3.0,0.0,1.0,north,0,2\nb,0.0,2.0,0.0,south,5,0\n"
    )
    assert read(write(content)).taxonomy["phylum"].tolist() == ["Bacillota", "", ""]
