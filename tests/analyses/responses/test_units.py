"""No test claims more than the design's units, or a species' own cells, can tell."""

from math import comb

import numpy as np
import pandas as pd
import pytest
from surveys import grouped, presences

N = 90
QUICK = {"k": 1, "prior": "pooled"}
GENERA = pd.DataFrame({"genus": [f"G{j // 5}" for j in range(60)]})


def with_an_empty_sample():
    y = presences(np.full((N, 60), 0.5))
    y[0] = 0
    return y


def test_a_level_of_one_sample_gives_no_discovery(fit):
    samples = pd.DataFrame({"level": ["lone"] + ["rest"] * (N - 1)})
    result = fit(with_an_empty_sample(), samples, taxonomy=GENERA, **QUICK)
    row = result.terms().iloc[0]
    assert row.p_value == row.p_richness == pytest.approx(1 / N)
    assert row.tested == 0
    assert "only one sample or group" in row.caution
    assert result.taxon_responses(fdr=1).empty


def test_nor_does_it_decide_the_test_of_the_other_levels(fit):
    samples = pd.DataFrame({"level": ["lone", *np.resize(["a", "b"], N - 1)]})
    result = fit(with_an_empty_sample(), samples, **QUICK)
    assert result.terms().p_value.item() > 0.05
    assert result.discoveries("level", compare=("lone", "a"), fdr=1).empty
    assert len(result.discoveries("level", compare=("b", "a"), fdr=1)) == 60


@pytest.mark.parametrize(("treated", "least"), [(2, 1 / comb(10, 2)), (5, 2 / comb(10, 5))])
def test_few_groups_bound_every_p_value(fit, treated, least):
    site = np.arange(N) % 10
    samples = pd.DataFrame({"site": site, "treated": site < treated, "ph": np.sin(np.arange(N))})
    slopes = np.repeat(np.resize([3, -3], 12), 5)
    z = grouped(site, 60, 0.3) + np.outer(samples.treated - 0.5 + samples.ph, slopes)
    result = fit(presences(z), samples, "~ treated + ph + (1 | site)", taxonomy=GENERA, **QUICK)
    terms = result.terms().set_index("term")
    assert terms.p_composition["treated"] == pytest.approx(least)
    assert f"no p-value can be below {least:.2g}" in terms.caution["treated"]
    assert result.discoveries("treated", fdr=1).p_value.min() == pytest.approx(least)
    assert result.taxon_responses("treated", fdr=1).p_value.min() > 0.999 * least
    assert result.discoveries("ph", fdr=1).p_value.min() < 1e-4


@pytest.mark.parametrize("prior", ["independent", "pooled"])
def test_a_species_is_not_tested_where_it_was_never_looked_for(fit, prior):
    samples = pd.DataFrame({"arm": np.repeat([*"abc"], N // 3), "ph": np.sin(np.arange(N))})
    y = presences(np.zeros((N, 60)) + np.linspace(0.7, -1, 60)).astype(float)
    y[:5, :10] = 0
    y[30:, :5] = y[60:, 5:10] = np.nan
    result = fit(y, samples, taxonomy=GENERA, k=1, prior=prior)

    def untested(*term, **compare):
        tested = result.discoveries(*term, fdr=1, **compare)
        assert tested.q_value.min() > 0.05
        return [j for j in range(10) if f"species_{j}" not in tested.species.values]

    assert untested("ph") == []
    assert untested("arm") == untested("arm", compare=("b", "a")) == [*range(5)]
    assert untested("arm", compare=("c", "a")) == [*range(10)]
    genera = result.taxon_responses("arm", compare=("b", "a"), fdr=1).taxon
    assert set(GENERA.genus) - set(genera) == {"G0"}
