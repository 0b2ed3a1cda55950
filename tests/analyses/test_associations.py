"""Intervals and false discoveries of the correlations, and the network."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import flair_dask as fd
from flair_dask.cli import main

P, IDLE = 200, 60


@pytest.fixture(scope="module")
def survey():
    return fd.simulate(200, P, k=3, q=2, design="dense", progress=False)


@pytest.fixture(scope="module")
def result(fit, survey):
    """The first species are shuffled, so that they go with no other."""
    y = survey.y.to_pandas()
    y.iloc[:, :IDLE] = np.random.default_rng(0).permuted(y.iloc[:, :IDLE], axis=0)
    taxonomy = pd.DataFrame({"genus": [f"$G_{j % 9}" for j in range(P)]}, y.columns)
    return fit(y, survey.covariates, k=3, taxonomy=taxonomy)


def excludes_zero(limits):
    return ((limits["lower"] > 0) | (limits["upper"] < 0)).values & ~np.eye(P, dtype=bool)


def test_a_correlation_excludes_zero_when_its_covariance_does(result, survey):
    limits = result.correlation(slice(None))
    assert_array_equal(excludes_zero(limits), excludes_zero(result.covariance(slice(None))))
    assert excludes_zero(limits)[:IDLE, IDLE:].mean() < 0.06
    loadings, real = (
        survey.truth.loadings.values[IDLE:],
        limits.isel(species=slice(IDLE, None), other=slice(IDLE, None)),
    )
    unit = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
    covered = (real["lower"] <= unit @ unit.T) & (unit @ unit.T <= real["upper"])
    assert covered.values[np.triu_indices(P - IDLE, 1)].mean() > 0.9


def test_false_pairs_are_controlled(result):
    every, found = result.pairs(slice(None), fdr=1), result.pairs(slice(None), fdr=0.05)
    assert_allclose(every.q_value, stats.false_discovery_control(every.p_value))
    assert_array_equal(every.p_value < 0.05, (every.lower > 0) | (every.upper < 0))
    assert len(found) == (every.q_value <= 0.05).sum() > 1000
    assert found.species.isin([f"species_{j}" for j in range(IDLE)]).mean() < 0.05
    drawn = result.plot.associations(slice(None), fdr=0.05).axes[0].images[0].get_array()
    assert drawn.count() == 2 * len(found) + P


def test_the_network_and_its_edge_list(result, tmp_path):
    chosen = [f"species_{j}" for j in range(55, 75)]
    found, out = result.pairs(chosen, fdr=0.05), tmp_path / "edges.csv"
    assert (
        main(["export", result.path, "--what", "edges", "--out", str(out), "--species", *chosen])
        == 0
    )
    edges = pd.read_csv(out)
    assert list(edges)[:4] == ["source", "target", "interaction", "weight"]
    assert_array_equal(edges[["source", "target"]], found[["species", "other"]])
    assert_allclose(edges.weight, found.correlation.abs())
    result.export(tmp_path / "pairs.csv", "pairs", species=chosen, fdr=0.05)
    assert len(pd.read_csv(tmp_path / "pairs.csv")) == len(found) < 190

    figure = result.plot.network(chosen)
    figure.savefig(tmp_path / "network.png", dpi=30)
    signs = np.sign(found.correlation).value_counts()
    assert len(figure.axes[0].collections[0].get_segments()) == min(signs[1], 60) + min(
        signs[-1], 20
    )
    assert not result.plot.network([0, 1], fdr=1e-9).axes[0].collections[0].get_segments()
