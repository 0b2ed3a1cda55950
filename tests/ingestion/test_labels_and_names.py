"""Labels keep their text, and names find their species."""

import numpy as np
import pandas as pd
import pytest

from flair_dask import FlairError, cross_validate
from flair_dask.fitting.inputs import Inputs, design_of
from flair_dask.ingestion.annotations.covariates import read_covariate_table
from flair_dask.ingestion.annotations.lineages import taxon
from flair_dask.ingestion.annotations.traits import Traits
from flair_dask.ingestion.annotations.trees import parse_newick
from flair_dask.ingestion.formats.stored_survey import spelled_covariates
from flair_dask.ingestion.table import Reading
from flair_dask.model.traits import TraitDesign

IDS = [f"s{i}" for i in range(12)]
READS = pd.DataFrame(np.random.default_rng(0).integers(0, 40, (12, 8)), IDS).add_prefix("otu")
READS = READS.where(READS > 15, 0)
SPECIES = pd.Index(["Carabus auratus", "Amara sp. 1", "Bembidion (Ocys) x", "16S-a", "Nebria b"])


def samples(write, name, values, extra=""):
    rows = "".join(f"{i},{value}\n" for i, value in zip(IDS, values * 12, strict=False))
    return write(f"sample_id,{name}\n{rows}{extra}", "samples.csv")


@pytest.mark.parametrize("control", ["", "blank,none\n"])
@pytest.mark.parametrize("labels", [["1.1", "1.10", "2.1"], ["01", "1", "1e0"]])
def test_a_group_or_factor_keeps_its_text(read, write, labels, control):
    survey = read(read(READS, samples(write, "where", labels, control)), min_presences=1)
    assert [*survey.covariates] == ["where"]
    assert survey.covariates["where"].tolist() == [*map(float, labels)] * 4
    frame = spelled_covariates(survey)
    assert (
        design_of(survey, frame, "~ (1 | where)").random_terms.places[0].labels.tolist() == labels
    )
    design = design_of(survey, frame, "~ C(where)")
    assert design.encoding().levels == {"C(where)": labels}
    new = read_covariate_table(write(f"where\n{labels[1]}\n"), variables=["where"])
    np.testing.assert_allclose(design.encode(new), design.x[[1]])


def test_a_measurement_stays_a_number_however_it_is_spelled(read, write):
    survey = read(READS, samples(write, "ph", ["6.1", "6.10", "7"]))
    assert design_of(survey, spelled_covariates(survey), None).columns == ["Intercept", "ph"]
    assert survey.covariates.ph.tolist() == [6.1, 6.1, 7] * 4


def test_new_groups_are_counted_and_near_misses_named(read, write):
    survey = read(READS, samples(write, "site", ["s1", "s2", "s3"]))
    (places,) = design_of(survey, survey.covariates, "~ (1 | site)").random_terms.places
    assert not places.unmatched(pd.DataFrame({"site": ["s1", None]}), [])
    (told,) = places.unmatched(pd.DataFrame({"site": ["s1", "s1", "S2", "s9"]}), [])
    assert "1 are known to the fit and 2 are new" in told
    assert "'S2' looks like 's2'" in told


@pytest.mark.slow
def test_predict_finds_known_groups_and_warns_of_others(fit, write, recwarn):
    fitted = fit(READS, samples(write, "site", ["1.1", "1.10", "2.1"]), "~ (1 | site)", k=1)
    recwarn.clear()
    from_file = fitted.predict(write("site\n1.10\n")).values
    np.testing.assert_array_equal(from_file, fitted.predict({"site": ["1.10"]}))
    assert not np.allclose(from_file, fitted.predict({"site": ["1.1"]}))
    fitted.predict({"other": [1]})
    assert not recwarn.list
    with pytest.warns(UserWarning, match="1 are known .* 2 are new.*'2-1' looks like '2.1'"):
        fitted.predict({"site": ["1.1", "1.1", "2-1", "9.9"]})
    with pytest.warns(UserWarning, match="have 'Site_ID' but no 'site'"):
        fitted.predict({"Site_ID": ["a"]})


def test_seq_id_in_a_matrix_is_no_species(read, write):
    frame = READS.assign(seq_id=[f"lib_{i}" for i in IDS], reads=READS.sum(axis=1))
    assert read(write(frame.to_csv(index_label="sample_id"))).species.equals(READS.columns)


def test_no_taxon():
    assert not any(map(taxon, ["not_found", "g__Not Found", "not determined", "No data", "n.d."]))
    assert [*map(taxon, ["Notonecta", "Nodatia", "Missulena"])] == [
        "Notonecta",
        "Nodatia",
        "Missulena",
    ]


@pytest.mark.parametrize(
    "spelled",
    [
        SPECIES.str.replace(" ", "_"),
        ["Carabus.auratus", "Amara.sp..1", "Bembidion..Ocys..x", "X16S.a", "Nebria.b"],
    ],
)
def test_names_as_newick_and_r_write_them(spelled):
    for ours, theirs in ((SPECIES, spelled), (pd.Index(spelled), SPECIES)):
        traits = Traits.read(pd.DataFrame({"size": range(5)}, theirs)[::-1], Reading())
        assert traits.of_species(ours, True)["size"].tolist() == [0, 1, 2, 3, 4]
        tips = ",".join(f"'{name}':{at + 1}" for at, name in enumerate(theirs))
        tree = parse_newick(f"({tips});", "The tree")
        assert tree.length[tree.find(ours)].tolist() == [1, 2, 3, 4, 5]


def test_a_name_that_could_be_two_species_is_neither():
    traits = Traits.read(pd.DataFrame({"size": [1, 2]}, ["a.b", "c"]), Reading())
    found = traits.of_species(pd.Index(["a b", "a-b", "c"]), True)
    assert found["size"].isna().tolist() == [True, True, False]


@pytest.mark.parametrize(("row", "lacking"), [("x,?,1", 2), ("otu6,?,1", 2), ("otu6,<2,NA", 2)])
def test_a_stray_in_an_unused_row_leaves_a_trait_a_number(write, row, lacking):
    rows = "".join(f"otu{j},{j % 3 + 1},{j * j / 4}\n" for j in range(6))
    traits = Traits.read(write(f"species,clutch,mass\n{rows}{row}\n"), Reading())
    design = TraitDesign.build(traits.of_species(READS.columns, True), None)
    assert (design.columns, design.lacking) == (["clutch", "mass"], lacking)


@pytest.mark.parametrize(("sheet", "chosen"), [("Traits", None), ("birds", "birds")])
def test_traits_on_a_sheet(tmp_path, sheet, chosen):
    with pd.ExcelWriter(book := tmp_path / "book.xlsx") as out:
        READS.to_excel(out, sheet_name="counts")
        pd.DataFrame({"mass": range(8)}, READS.columns).to_excel(out, sheet_name=sheet)
    traits = Inputs.of(READS, None, None, None, book, trait_sheet=chosen).species.traits
    assert traits.of_species(READS.columns, True).mass.tolist() == [*range(8)]
    with pytest.raises(FlairError, match=r"no sheet 'x'.*--trait-sheet"):
        Inputs.of(READS, None, None, None, book, trait_sheet="x")


def test_nested_comments_in_a_tree():
    tree = parse_newick("[&R [x]](a[&r={1,2}[in[most]]tail]:1,'b[1]':2[p[q]],c[un[even]:3);", "It")
    assert tree.tips.index.tolist() == ["a", "b[1]", "c"]
    assert tree.length[tree.tips].tolist() == [1, 2, 3]


SHARES = READS.div(READS.sum(axis=1), axis=0)


@pytest.mark.parametrize(
    "table", [READS.clip(0, 1), SHARES.round(3), (100 * SHARES).round(), SHARES.iloc[:, 1:] ** 0.5]
)
def test_depth_needs_reads(read, table):
    with pytest.raises(FlairError, match="presences or proportions"):
        design_of(survey := read(table), survey.covariates, "~ log(depth)")
    own = pd.DataFrame({"depth": range(1, 13)}, IDS)
    assert design_of(survey, own, "~ log(depth)").variables == ["depth"]


def test_depth_needs_reads_whatever_was_filtered(fit, read):
    survey = read(READS.clip(0, 1).assign(otu8=[1] + [0] * 11), min_presences=2)
    with pytest.raises(FlairError, match="presences or proportions"):
        fit(survey, None, "~ log(depth)", k=1)
    with pytest.raises(FlairError, match="presences or proportions"):
        cross_validate(survey, None, "~ log(depth)", k=1, progress=False)


def test_samples_with_no_reads_are_counted_and_can_be_dropped(read):
    table = READS.mul([0, 0] + [1] * 10, axis=0)
    survey, told = read(table), "2 samples have no reads: 's0', 's1'.*--ignore"
    assert pd.Series(design_of(survey, survey.covariates, "~ 1").cautions()).str.match(told).any()
    assert "2 samples have no reads" in survey.summary()
    with pytest.raises(FlairError, match=told):
        design_of(survey, survey.covariates, "~ log(depth)")
    survey = read(table, ignore=["s0", "s1"])
    assert not design_of(survey, survey.covariates, "~ log(depth)").cautions()


def test_covariates_and_counts_in_one_file(read, refusal, write):
    def both(**columns):
        frame = pd.concat([pd.DataFrame(columns, IDS), READS], axis=1)
        return [write(frame.to_csv(index_label="sample_id"))] * 2

    assert read(*both(habitat=["wood", "bog"] * 6)).species.equals(READS.columns)
    assert "'Fenced'" in refusal(*both(Fenced=[0, 1] * 6))
    survey = read(*both(Fenced=[0, 1] * 6), ignore="Fenced")
    assert survey.species.equals(READS.columns)
    assert design_of(survey, survey.covariates, "~ Fenced").variables == ["Fenced"]
    assert "'Sheep'" in refusal(*both(Sheep=[0, 30, 22] * 4))
    # Where the species' names form no series, nothing tells a covariate from them.
    common = READS.iloc[:, :3].set_axis(["Dock", "Rush", "Sedge"], axis=1)
    path = write(common.assign(Sheep=[0, 30, 22] * 4).to_csv(index_label="sample_id"))
    with pytest.warns(UserWarning, match="'Sheep' were read as species"):
        survey = read(path, path)
    with pytest.raises(FlairError, match="'Sheep' would be both covariates and species"):
        design_of(survey, survey.covariates, "~ Sheep")


@pytest.mark.parametrize(
    "text",
    ["p1\totu1\t12\np1\totu2\t3\np2\totu1\t4\n", "p1,a\np1,b\np2,a\n", "1,1,12\n1,2,3\n2,1,4\n"],
)
def test_a_long_table_without_a_header(refusal, write, text):
    assert "long table, a row for each record, with no header" in refusal(write(text))
