"""The abundance part allows for a sample's size, without absorbing real changes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from surveys import amounts, depths, sequenced

import flair_dask as fd
from flair_dask.fitting import estimating

N, P = 120, 60
ARMS = pd.DataFrame({"treated": np.arange(N) % 2})
QUICK = {"k": 1, "abundance": True, "options": fd.Options(tolerance=1e-3)}
QUADRUPLED = amounts(N, P, np.outer(ARMS.treated, np.arange(P) == 0) * np.log(4))


def changes(result):
    return result.discoveries("treated", fdr=1, part="abundance").set_index("species")


@pytest.mark.parametrize(
    ("kind", "formula"),
    [
        ("individuals", "~ treated"),
        ("reads", "~ treated"),
        ("reads", "~ treated + log(depth)"),
        ("rarefied", "~ treated"),
    ],
)
def test_the_commonest_species_keeps_its_effect(fit, kind, formula):
    trapped = np.random.default_rng(0).poisson(QUADRUPLED * depths(1, N)[:, None])
    counts = {
        "individuals": pd.DataFrame(trapped).add_prefix("otu"),
        "reads": sequenced(QUADRUPLED, depths(20_000, N)),
        "rarefied": sequenced(QUADRUPLED, [20_000] * N),
    }[kind]
    found = changes(fit(counts, ARMS, formula, **QUICK))
    truth = np.diff(pd.Series(np.log(QUADRUPLED[:, 0])).groupby(ARMS.treated).mean())
    assert_allclose(found.estimate["otu0"], truth, atol=0.12)
    assert (found.q_value < 0.05).sum() <= 2


def test_nor_does_it_gain_one_from_a_shallow_arm_of_low_counts(fit):
    counts = sequenced(amounts(N, P, first=5, level=0.7), depths(400, N) / 4**ARMS.treated)
    assert changes(fit(counts, ARMS, **QUICK)).q_value.min() > 0.05


@pytest.mark.parametrize("formula", ["~ treated", "~ treated + log(depth)"])
def test_each_marker_has_its_own_size(fit, formula):
    planted = np.outer(ARMS.treated, np.arange(30) == 1) * np.log(3)
    bacteria = sequenced(amounts(N, P), depths(8000, N))
    fungi = sequenced(amounts(N, 30, planted, seed=1), depths(3000, N, 2) * 5**ARMS.treated)
    counts = bacteria.join(fungi.add_suffix("f"))
    markers = pd.DataFrame({"Target gene": ["16S"] * P + ["ITS"] * 30}, counts.columns)
    result = fit(counts, ARMS, formula, taxonomy=markers, **QUICK)
    found = changes(result).query("q_value < 0.01")
    assert [*found.index] == ["otu1f"]
    assert_allclose(found.estimate, np.log(3), atol=0.35)
    assert [*result.abundance.typical] == ["16S", "ITS"]
    new = ARMS.head(2).assign(depth=20_000)
    assert np.isfinite(result.abundance.expected_reads(new)).all()


COUNTS = sequenced(amounts(N, P, first=4, level=1), depths(600, N))
SHARES = COUNTS.div(COUNTS.sum(axis=1), axis=0)


@pytest.mark.parametrize(
    "table",
    [
        np.log1p(COUNTS),
        np.log2(COUNTS + 1).round(2),
        np.log10(SHARES * 1e6 + 1),
        (np.log2(COUNTS.where(COUNTS > 0)) + 1).fillna(0),
        np.sqrt(COUNTS),
        np.sqrt(SHARES).round(3),
        np.sqrt(SHARES).iloc[:, :-5],
    ],
)
def test_a_transformed_table_is_refused_before_any_round(fit, table, monkeypatch):
    monkeypatch.setattr(estimating, "run_rounds", None)
    with pytest.raises(fd.FlairError, match="looks transformed"):
        fit(table, ARMS, **QUICK)


@pytest.mark.parametrize("table", [100 * SHARES.iloc[:, 3:], amounts(N, P) / 500, COUNTS * 0.37])
def test_shares_and_amounts_are_not(fit, table):
    assert fit(table, ARMS, **QUICK).abundance.converged


def test_a_table_with_no_zeros_is_offered_abundance_and_gets_it(fit, tmp_path):
    counts = sequenced(QUADRUPLED + 30, depths(200_000, N))
    with pytest.raises(fd.FlairError, match=r"no absences.*--abundance"):
        fit(counts, ARMS)
    result = fit(counts, ARMS, **QUICK)
    assert result.converged
    assert result.terms().p_value.isna().all()
    assert changes(result).q_value.idxmin() == "otu0"
    result.report(tmp_path / "report.html")
    assert "not tested" in (tmp_path / "report.html").read_text()
