"""Taxa that share a name, or come from two markers."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import flair_dask as fd

LINEAGES = {
    ("12S", "Chordata", "Morus"): 6,
    ("12S", "Streptophyta", "Morus"): 6,
    ("12S", "Mollusca", "Helix"): 4,
    ("12S", "", "helix"): 2,
    ("COI", "Mollusca", "Helix"): 6,
    ("COI", "Chordata", "Ficus"): 1,
    ("COI", "Mollusca", "Ficus"): 1,
}
GENERA = {
    "Morus (Chordata)": range(6),
    "Morus (Streptophyta)": range(6, 12),
    "Helix (12S)": range(12, 18),
    "Helix (COI)": range(18, 24),
    "Ficus (Chordata)": [24],
    "Ficus (Mollusca)": [25],
}
GRID = {"ph": [-1.0, 1.0]}


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    samples = pd.DataFrame({"ph": rng.normal(size=100)})
    slopes = np.repeat([1.5, -1.5, 0], [6, 6, 14])
    y = rng.random((100, 26)) < special.expit(np.outer(samples.ph, slopes))
    lineages = np.repeat([*LINEAGES], [*LINEAGES.values()], axis=0)
    return y, samples, pd.DataFrame(lineages, columns=["marker", "phylum", "genus"])


@pytest.fixture(scope="module")
def result(fit, survey):
    y, samples, taxonomy = survey
    found = fit(y, samples, k=1, taxonomy=taxonomy, options=fd.Options(block_size=8))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("flair_dask.analyses.core.stored.BLOCK_SPECIES", 8)
        yield found


def test_each_has_its_own_response(result):
    tests = result.taxon_responses("ph", fdr=1).set_index("taxon")
    assert tests.species.to_dict() == dict.fromkeys([*GENERA][:4], 6)
    assert tests.estimate["Morus (Chordata)"] > 1 > -1 > tests.estimate["Morus (Streptophyta)"]


def test_each_has_its_own_richness(result):
    found, each = result.richness(GRID, by="genus").to_pandas(), result.predict(GRID).values
    assert [*found] == sorted(GENERA)
    for genus, species in GENERA.items():
        np.testing.assert_allclose(found[genus], each[:, species].sum(axis=1), rtol=1e-4)
    some = result.compare_richness(GRID, {"ph": [0]}, species=[0, 1], by="genus")
    assert some.taxon.tolist() == ["Morus (Chordata)"] * 2
    np.testing.assert_allclose(some.richness, each[:, :2].sum(axis=1), rtol=1e-4)


def test_a_label_names_its_only_species(result):
    named = result.predict(GRID, species=["Ficus (Mollusca)", "ficus (chordata)"])
    assert named.species.values.tolist() == ["species_25", "species_24"]
    for name, fault in [("Ficus", "several"), ("Helix (12S)", "several"), ("COI", "no species")]:
        with pytest.raises(fd.FlairError, match=fault):
            result.predict(GRID, species=name)


def test_the_bands_of_a_figure_tell_them_apart(result):
    labels = {text.get_text() for text in result.plot.responses().axes[0].texts}
    assert {"Chordata (12S)", "Chordata (COI)", "Streptophyta"} <= labels


def test_a_marker_is_no_taxon(fit, survey):
    y, samples, taxonomy = survey
    result = fit(y, samples, k=1, taxonomy=taxonomy[["marker"]])
    assert "taxon" not in result.discoveries("ph")
    assert "12S" not in result.summary()
    assert result.richness(GRID, by="marker").taxon.values.tolist() == ["12S", "COI"]
    with pytest.raises(fd.FlairError, match="no taxonomy"):
        result.taxon_responses()
