"""Files that R and phyloseq wrote, with data/r/make.R."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flair_dask import FlairError
from flair_dask.ingestion.annotations.traits import Traits
from flair_dask.ingestion.annotations.trees import read_tree
from flair_dask.ingestion.table import Reading
from flair_dask.read_options import ReadOptions

R = Path(__file__).parents[1] / "data" / "r"
COUNTS = pd.DataFrame(
    {
        "otu1": [12, 0, 7, 0, 31, 0],
        "otu2": [0, 5, 0, 0, 9, 44],
        "otu3": [3, 0, 0, 18, 0, 0],
        "otu4": [0, 26, 2, 6, 0, 0],
    },
    [f"pond{letter}" for letter in "ABCDEF"],
)
GENERA = ["Lactococcus", "Streptococcus", "", "Vibrio"]


@pytest.mark.parametrize("name", ["phyloseq.rds", "workspace.RData"])
def test_a_phyloseq_object_brings_its_samples_and_taxonomy(read, assert_holds, name):
    survey = read(R / name)
    assert_holds(survey, COUNTS)
    assert survey.taxonomy.genus.tolist() == GENERA
    assert "holds a tree" in survey.summary()
    found = survey.covariates
    np.testing.assert_array_equal(found.ph, [6.1, 7.2, 5.8, np.nan, 6.6, 7])
    assert found.habitat.cat.categories.tolist() == ["wood", "field", "för"]
    assert found.habitat.cat.codes.tolist() == [0, 1, 0, -1, 2, 1]
    assert found["plot"].fillna("").tolist() == ["1.1", "1.1", "1.10", "1.10", "NA", ""]
    assert found.burnt.tolist() == [True, False, pd.NA, True, False, False]
    assert found.visit.tolist() == [1, 2, 3, 4, 5, 6]
    assert found.day.iloc[1] == pd.Timestamp("2021-03-16")
    assert found.time.iloc[0] == pd.Timestamp("2021-03-15 23:30")
    assert found.since.iloc[1] == pd.Timedelta(days=14)


@pytest.mark.parametrize(
    ("name", "covariates", "options"),
    [
        ("phyloseq_bare.rds", None, {}),
        ("otu_table.rds", "phyloseq.rds", {}),
        ("wide.rds", "samples.rds", {}),
        ("list.rds", "list.rds", {"sheet": "Y", "covariate_sheet": "X"}),
        ("several.RData", "samples.rds", {"sheet": "sparse"}),
    ],
)
def test_matrices_and_frames(read, assert_holds, name, covariates, options):
    survey = read(R / name, covariates and R / covariates, **options)
    assert_holds(survey, COUNTS)
    assert not covariates or survey.covariates.ph.iloc[1] == 7.2


def test_dada2s_table_and_taxa(read, assert_holds):
    survey = read(R / "seqtab.rds", taxonomy=R / "seqtab_taxa.rds")
    assert_holds(survey, COUNTS, ids=False)
    assert survey.species[0] == "ACGT" * 10
    assert survey.taxonomy.genus.tolist() == GENERA


def test_na_is_unobserved_and_a_melted_frame_is_long(read):
    assert read(R / "several.RData", sheet="gaps").y.values[:3, 0].tolist() == [-1, 0, 1]
    found = read(R / "several.RData", sheet="long").y.to_pandas()
    np.testing.assert_array_equal(found.loc[COUNTS.index, COUNTS.columns], COUNTS > 0)


@pytest.mark.parametrize("name", ["phyloseq.rds", "several.RData"])
def test_a_tree(name):
    tree = read_tree(R / name, Reading())
    tips = tree.find(COUNTS.columns)
    assert tree.length[tips].tolist() == [1, 2, 3, 4]
    assert tree.length[tree.parent[tips]].tolist() == [0.5, 0.5, 0.25, 0.25]


@pytest.mark.parametrize("chosen", [None, "traits"])
def test_traits(chosen):
    traits = Traits.read(R / "several.RData", Reading(ReadOptions(trait_sheet=chosen)))
    assert traits.of_species(COUNTS.columns[::-1], True)["size"].tolist() == [8, 4, 2, 1.5]


def test_refusals_name_the_cause(refusal, write):
    assert "'counts', 'long', 'sparse'" in refusal(R / "several.RData")
    assert "has no 'tree'" in refusal(R / "several.RData", sheet="tree")
    assert "--species-in" in refusal(R / "several.RData", sheet="counts")
    assert "nothing that can be the table" in refusal(R / "function.rds")
    assert "puts species in rows" in refusal(R / "phyloseq.rds", species_in="columns")
    packed = (R / "phyloseq.rds").read_bytes()
    for whole in (packed, gzip.decompress(packed)):
        for share in (0.2, 0.5, 0.99):
            assert "cut off" in refusal(write(whole[: int(share * len(whole))], "cut.rds"))
    with pytest.raises(FlairError, match="nothing that can be the tree"):
        read_tree(R / "phyloseq_bare.rds", Reading())


def test_a_factor_of_ids_compact_vectors_and_strptimes_times(read):
    found = read(COUNTS, R / "leftovers.RData").covariates
    assert found.ph.tolist() == [1, 2, 3, 4, 5, 6]
    assert found["plot"].fillna("").tolist() == ["", "100000", "4", "3", "2", "1"]
    assert found.dose.fillna("").tolist() == ["0.5", "0.4", "0.3", "0.2", "0.1", ""]
    assert found.time.isna().tolist() == [True, *[False] * 5]
    assert found.time["pondF"] == pd.Timestamp("2021-03-11 23:30:15")


def test_tips_that_are_a_factor_or_kept_their_quotes():
    tree = read_tree(R / "leftovers.RData", Reading())
    assert tree.length[tree.find(COUNTS.columns)].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("name", ["melted", "joined"])
def test_psmelts_samples_are_neither_pooled_nor_doubled(read, assert_holds, name):
    survey = read(R / "melted.RData", sheet=name)
    assert survey.shape == COUNTS.shape
    assert_holds(survey, COUNTS.loc[survey.samples, survey.species])


def test_psmelts_replicates_are_added_up_only_on_request(read, refusal):
    assert "different counts" in refusal(R / "melted.RData", sheet="relabelled")
    pooled = read(R / "melted.RData", sheet="melted", sample_column="SampleID")
    assert pooled.depth.to_dict() == {"a": 39, "b": 71, "c": 53}


@pytest.mark.parametrize("name", ["spss", "stata"])
def test_declared_missing_codes_are_missing(read, name):
    found = read(COUNTS, R / "haven.RData", covariate_sheet=name).covariates
    np.testing.assert_array_equal(found.ph, [6, np.nan, 7, np.nan, 5, 0])


def test_labelled_codes_are_levels_of_a_covariate_and_counts_of_a_table(read):
    survey = read(R / "haven.RData", R / "haven.RData", sheet="coded", covariate_sheet="spss")
    assert survey.y.values[:, 0].tolist() == [-1, 0, 1, 0, 1, 0]
    assert survey.covariates.habitat.cat.categories.tolist() == ["wood", "field", "bog"]
    assert survey.covariates.habitat.cat.codes.tolist() == [1, 0, -1, 2, 0, 1]
    assert survey.covariates.observer.fillna("").tolist() == ["A", "", "B", "A", "B", "A"]


def test_a_stata_file_is_named_for_what_it_is(refusal, tmp_path):
    COUNTS.to_stata(tmp_path / "samples.dta", version=118)
    assert "is a Stata file" in refusal(COUNTS, tmp_path / "samples.dta")


def numbered(table, covariates):
    return {"sheet": f"y_{table}", "covariate_sheet": f"x_{covariates}", "species_in": "columns"}


@pytest.mark.filterwarnings("error:.*by position")
@pytest.mark.parametrize(
    ("table", "covariates"),
    [
        *[(table, x) for table in ("shuffled", "matrix") for x in ("named", "shuffled", "plots")],
        ("named", "shuffled"),
        ("hosts", "ponds"),
    ],
)
def test_rows_are_matched_by_their_names(read, table, covariates):
    survey = read(R / "numbered.RData", R / "numbered.RData", **numbered(table, covariates))
    np.testing.assert_array_equal(survey.depth, COUNTS.sum(axis=1).iloc[survey.covariates.ph - 1])


@pytest.mark.parametrize(
    ("table", "covariates", "cause"),
    [
        ("unnamed", "shuffled", "in another order"),
        ("matrix", "unnamed", "in another order"),
        ("hosts", "capitals", "differ in case"),
    ],
)
def test_rows_whose_match_is_in_doubt(refusal, table, covariates, cause):
    path = R / "numbered.RData"
    assert cause in refusal(path, path, **numbered(table, covariates))


def test_row_numbers_are_no_ids_for_a_table_with_other_names(read):
    with pytest.warns(UserWarning, match="by position"):
        survey = read(COUNTS, R / "numbered.RData", covariate_sheet="x_named")
    assert survey.covariates.ph.tolist() == [1, 2, 3, 4, 5, 6]


def test_a_melted_table_follows_the_covariates_to_another_column_of_ids(read, refusal, write):
    covariates = pd.DataFrame({"ph": [5, 6]}, ["a", "b"])
    rows = "OTU,Sample,Abundance,SampleID\nx,sa1,3,b\nx,sa2,4,a\n"
    assert read(write(rows), covariates).covariates.ph.tolist() == [6, 5]
    assert "may differ in 'Sample'" in refusal(write(rows + "x,sa3,4,a\n"), covariates)


def test_a_melted_table_without_its_own_samples(refusal, write):
    assert "different counts" in refusal(write("OTU,Abundance,SampleID\nx,3,a\nx,4,a\n"))
