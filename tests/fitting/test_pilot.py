"""A very wide table's factors are first fitted to a sample of its species."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import flair_dask as fd
from flair_dask.fitting.priors.independent import model, pilot

SIZE = 600


@pytest.fixture(scope="module")
def survey():
    return fd.simulate(120, 8000, k=2, q=2, design="rare", progress=False)


@pytest.fixture(autouse=True)
def small_thresholds(monkeypatch):
    monkeypatch.setattr("flair_dask.fitting.rounds.SHORTCUTS_FROM_CELLS", 1)
    monkeypatch.setattr(pilot, "SPECIES_PER_SAMPLE", 1)
    monkeypatch.setattr(pilot, "FEWEST_SPECIES", SIZE)


def test_the_chosen_species_stand_for_all_on_average(fit, survey, monkeypatch):
    monkeypatch.setattr(pilot, "CENSUS_SPECIES", 1000)
    sizes, totals, choose = [], [], pilot.choose_species

    class DrawnError(Exception):
        pass

    def with_many_seeds(merged, size):
        job = merged.job
        presences = (job.problem.y[:, :] > 0).sum(axis=0)
        for seed in range(40):
            seeded = replace(job, settings=replace(job.settings, seed=seed))
            index, weights = choose(replace(merged, job=seeded), size)
            assert (np.diff(index) > 0).all()
            sizes.append(len(index))
            totals.append([weights.sum(), weights @ presences[index]])
        raise DrawnError

    monkeypatch.setattr(pilot, "choose_species", with_many_seeds)
    with pytest.raises(DrawnError):
        fit(survey, prior="independent", k=2)
    assert 0.7 * SIZE < min(sizes) <= max(sizes) <= SIZE + 1
    assert np.std(totals, axis=0).all()
    assert_allclose(np.mean(totals, axis=0), [8000, int((survey.y > 0).sum())], rtol=0.01)


def test_it_ends_as_high_as_exact_rounds_in_fewer(fit, survey):
    exact, piloted = (
        fit(survey, prior="independent", k=2, options=fd.Options(exact_rounds=is_exact))
        for is_exact in (True, False)
    )
    assert piloted.converged
    assert len(piloted.history) < len(exact.history)
    assert piloted.history.objective.iloc[0] > exact.history.objective.iloc[0]
    assert piloted.history.objective.iloc[-1] > 1.002 * exact.history.objective.iloc[-1]


@pytest.mark.slow
@pytest.mark.parametrize("stopped", ["in the pilot", "after it"])
def test_resuming_changes_nothing(fit, survey, monkeypatch, tmp_path, stopped):
    advance = model.ModeRounds.advance

    def interrupted(self, state):
        is_pilot = not isinstance(self, model.ModeFinder)
        if (is_pilot, state.round) == {"in the pilot": (True, 2), "after it": (False, 0)}[stopped]:
            raise KeyboardInterrupt
        return advance(self, state)

    with monkeypatch.context() as patch:
        patch.setattr(model.ModeRounds, "advance", interrupted)
        with pytest.raises(KeyboardInterrupt):
            fit(survey, prior="independent", k=2, out=tmp_path / "fit")
    assert_array_equal(
        fit(survey, prior="independent", k=2, out=tmp_path / "fit").beta,
        fit(survey, prior="independent", k=2).beta,
    )
