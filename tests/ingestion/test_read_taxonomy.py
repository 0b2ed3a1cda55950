import numpy as np
import pandas as pd
import pytest

from flair_dask.ingestion.annotations.taxonomy import load_taxonomy
from flair_dask.ingestion.table import Reading

TABLE = pd.DataFrame(np.eye(2), columns=["007", "b"])


@pytest.mark.parametrize(
    "content",
    [
        "Feature ID\tTaxon\n#q2:types\tcategorical\nb\tk__Fungi; g__\n007\tk__Fungi; g__Aus\n",
        "b\tk__Fungi;g__unclassified\n007\tk__Fungi;g__Aus\n",
        'otu,lineage\nb,k:Fungi(1.00)\n007,"k:Fungi(1.00),g:Aus(0.9)"\n',
        '"","Kingdom","Genus"\n"b","Fungi",NA\n"spare","X","Y"\n"007","Fungi","Aus"\n',
        "otu_id\tkingdom\tfamily\tgenus\nb\tk__Fungi\tf__\tg__\n007\tk__Fungi\t\tg__Aus\n",
        "b\tk__Fungi;\u00a0g__\n007\tk__Fungi;\u00a0g__Aus\n",
        "b;k:Fungi(1.00),g:Bus(0.1);+;k:Fungi\n007;k:Fungi(1.00),g:Aus(0.9);+;k:Fungi,g:Aus\n",
        "id\ttaxonomy\nb\t['k__Fungi', 'g__']\n007\t['k__Fungi', 'g__Aus']\n",
        '"","name","Kingdom","Genus"\n"1","b","Fungi",NA\n"2","007","Fungi","Aus"\n',
    ],
)
def test_taxonomy_files(read, write, content):
    taxonomy = read(TABLE, taxonomy=write(content)).taxonomy
    assert taxonomy.to_dict("list") == {"kingdom": ["Fungi", "Fungi"], "genus": ["Aus", ""]}


@pytest.mark.parametrize(
    "content",
    [
        "OTU\tSize\tTaxonomy\n007\t5\tFungi(100);Aus(99);\nb\t1\tFungi(100);Fungi_unclassified;\n",
        "id\ttaxonomy\n007\tFungi > Aus\nb\tFungi\n",
        "id\ttaxonomy\n007\tFungi,Aus\nb\tFungi,\n",
        "007\tFungi>Aus\nb\tFungi\n",
        "007\tFungi\tAus\t0.9\nb\tFungi\t\t1\n",
        "b,Fungi,NA\n007,Fungi,Aus\n",
        "b\tFungi\tblast\n007\tFungi;Aus\tblast\n",
    ],
)
def test_ranks_without_prefixes_are_numbered(read, write, content):
    taxonomy = read(TABLE, taxonomy=write(content)).taxonomy
    assert taxonomy.to_dict("list") == {"rank_1": ["Fungi", "Fungi"], "rank_2": ["Aus", ""]}


def test_a_first_row_whose_taxon_recurs_is_no_header(read, write):
    taxonomy = read(TABLE, taxonomy=write("007,Diptera,Aedes\nb,Diptera,Musca\n")).taxonomy
    assert taxonomy.to_dict("list") == {"rank_1": ["Diptera"] * 2, "rank_2": ["Aedes", "Musca"]}
    taxonomy = read(TABLE, taxonomy=write("name,guild\n007,grazer\nb,grazer\n")).taxonomy
    assert taxonomy.to_dict("list") == {"guild": ["grazer"] * 2}


def test_a_single_row_of_ranks_is_read(read, write):
    taxonomy = read(TABLE, taxonomy=write("007\tFungi\tAus\t0.9\n")).taxonomy
    assert taxonomy.to_dict("list") == {"rank_1": ["Fungi", ""], "rank_2": ["Aus", ""]}


def test_a_separator_within_a_rank_shifts_no_other(read, write):
    taxonomy = read(TABLE, taxonomy=write("007\tFungi\tA|B\tAus\nb\tFungi\tC\tBus\n")).taxonomy
    assert taxonomy[["rank_2", "rank_3"]].to_numpy().tolist() == [["A|B", "Aus"], ["C", "Bus"]]


def test_an_authority_is_not_split_at_its_comma(read):
    written = ["Aedes aegypti (Linnaeus, 1762)", "Musca Linnaeus, 1758"]
    taxonomy = read(TABLE, taxonomy=pd.Series(written, TABLE.columns)).taxonomy
    assert taxonomy.to_dict("list") == {"rank_1": written}


def test_frames_and_series(read):
    survey = read(TABLE, taxonomy=pd.DataFrame({"guild": ["grazer"]}, ["b"]))
    assert survey.taxonomy["guild"].tolist() == ["", "grazer"]
    assert "1 species are not in the taxonomy" in survey.summary()
    assert read(np.eye(2), taxonomy=["g__A", "g__B"]).taxonomy["genus"].tolist() == ["A", "B"]
    assert read(TABLE).taxonomy is None


def test_a_rank_that_first_appears_in_a_later_block(read):
    lineages = ["k__A; g__C"] * 16384 + ["k__A; p__B"]
    taxonomy = read(np.ones((1, len(lineages))), taxonomy=lineages).taxonomy
    assert list(taxonomy) == ["kingdom", "phylum", "genus"]
    assert taxonomy.iloc[[0, -1]].values.tolist() == [["A", "", "C"], ["A", "B", ""]]


def test_refusals(refusal, write):
    assert "none of the table's species" in refusal(TABLE, taxonomy={"x": "k__A"})
    assert "1 rows and the table has 2" in refusal(TABLE, taxonomy=["k__A"])
    assert "holds no taxa" in refusal(TABLE, taxonomy=write("otu,s1\nb,1\n"))
    assert "Entry 2" in refusal(TABLE, taxonomy=write("otu,taxonomy\nb,k__A\nb,k__B\n"))


@pytest.mark.parametrize(
    "content",
    [
        "b\t\t\t\n007;size=9;\tk:Fungi(1.00),g:Aus(0.9),s:Aus_bus(0.2)\t+\tk:Fungi,g:Aus\n",
        "b\n007\tk:Fungi(1.00),g:Aus(0.9)\t-\n",
        "b\tNo blast hit\tNone\tNone\n007\tk__Fungi; g__Aus\t1e-50\t42\n",
        '007\t-\tRoot\trootrank\t1.0\t"Fungi"\tkingdom\t1.0\tAus\tgenus\t0.9\nb\t\n',
        "Run 4,May\n007,,Fungi,kingdom,1.0,Aus,genus,0.9\nb,,,,,,,\n",
        "007\tk__Fungi\tg__Aus\nb\tUnassigned\t\n",
        "id,lineage\nb,NA;NA\n007,no rank:cellular organisms;kingdom:Fungi;clade:X;genus:Aus\n",
        "id,genus,kingdom,species\nb,no-match,No Match,NA\n007,Aus,Fungi,NA NA\n",
        "id,kingdom,kingdom_name,genus,genus_name\nb,NA,NA,NA,NA\n007,4751,Fungi,5052,Aus\n",
        "taxid,otu,best_path\n0,b,\n5052,007,k__Fungi;g__Aus\n",
    ],
)
def test_what_classifiers_write(read, write, content):
    taxonomy = read(TABLE, taxonomy=write(content)).taxonomy
    assert [*taxonomy.to_dict("list").items()] == [
        ("kingdom", ["Fungi", ""]),
        ("genus", ["Aus", ""]),
    ]


def test_ranks_are_ordered_by_depth(read):
    frame = pd.DataFrame("A", TABLE.columns, ["Genus", "subfamily", "Substrate", "Superkingdom"])
    assert list(read(TABLE, taxonomy=frame).taxonomy) == ["Superkingdom", "subfamily", "genus"]


def test_matching_species_by_position_is_a_warning(read):
    with pytest.warns(UserWarning, match="species were matched by position"):
        read(TABLE, taxonomy=["g__A", "g__B"])


@pytest.mark.parametrize(("header", "rows"), [("rn", None), ("species", None), ("name", [7, 2])])
def test_the_ids_are_the_column_that_holds_the_tables(read, tmp_path, header, rows):
    frame = pd.DataFrame({"genus": ["Bus", "Aus"], header: ["b", "007"]}, rows)
    assert read(TABLE, taxonomy=frame).taxonomy.genus.tolist() == ["Aus", "Bus"]
    if rows:
        frame.to_parquet(path := tmp_path / "taxa.parquet")
        assert read(TABLE, taxonomy=path).taxonomy.genus.tolist() == ["Aus", "Bus"]


def test_other_ids_make_another_taxonomy():
    frames = (pd.DataFrame({"genus": ["A", "B"], "rn": [*ids]}) for ids in ("xy", "yx"))
    assert len({load_taxonomy(frame, Reading()).digest() for frame in frames}) == 2


def test_two_columns_for_a_rank_are_refused(refusal, write):
    frame = pd.DataFrame([["Aus", 0.9]], ["b"], ["Genus", "genus"])
    for source in (frame, write("id,Genus,Genus\nb,Aus,0.9\n")):
        assert "more than one column for the rank 'genus'" in refusal(TABLE, taxonomy=source)


NO_RESULT = [
    *("No_significant_match", "No significant similarity found.", "No blast hit", "NoBlastHit"),
    *("no_hits", "NOHIT", "no-match", "No hits to database", "no taxid assigned", "no support"),
    *("Not assigned", "NotAssigned", "not_classified_at_genus", "Sequence not found", "No ID"),
    *("No reliable identification", "cannot be classified", "Unable to assign", "no_taxonomy"),
    *("Unassignable", "unclassified_Root", "unclassified (taxid 0)", "Fungi_unclassified(100)"),
    *("unclassified Lachnospiraceae", "Bacteria (unidentified)", "Unknown Ascomycota class"),
    *("Ambiguous_taxa", "Multi-affiliation", "Low complexity", "below_identity_threshold"),
    *("<no hit>", "[No match]", "No match > 97%", "no hits, too short", "norank_f__Muribaculaceae"),
]
REAL = [
    *("Nomada", "Notonecta", "Nostoc", "Noctua pronuba", "Unio", "Undaria", "Uncinula", "Nohita"),
    *("NOR5-3", "Nola", "Naja", "Nannospalax", "Idaea", "Aus ambigua", "Aus indeterminatus"),
    *("Homo", "Lowia", "uncultured", "Incertae sedis", "Candidatus Nomurabacteria", "no wings"),
]


def test_a_phrase_for_no_result_is_no_taxon(read):
    written = [*NO_RESULT, *REAL]
    for taxonomy in (written, pd.DataFrame({"genus": written}), [f"g__{x}" for x in written]):
        taxa = read(np.ones((2, len(written))), taxonomy=taxonomy).taxonomy
        assert taxa.to_numpy().tolist() == [[""]] * len(NO_RESULT) + [[name] for name in REAL]


@pytest.mark.parametrize("separator", [";", ",", " > ", "|"])
def test_a_phrase_blanks_only_its_own_rank(read, separator):
    lineages = [separator.join(parts) for parts in (["Fungi", "Fungi_unknown"], ["Unknown", "Aus"])]
    taxa = read(np.eye(2), taxonomy=lineages).taxonomy
    assert taxa.to_numpy().tolist() == [["Fungi", ""], ["", "Aus"]]
