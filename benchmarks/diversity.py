"""Rare species, richness and turnover in new samples, and the coverage of richness' intervals.

python -m benchmarks.diversity [SUITE ...] [--surveys FOLDER]
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client
from scipy import special
from scipy.spatial.distance import pdist

import flair_dask as fd
from benchmarks.common import FORMULAS, run_suites
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.analyses.prediction.probabilities import Predictor
from flair_dask.analyses.prediction.sample_design import SampleDesign
from flair_dask.stores.location import Location

# A survey, and the column whose groups are held out whole and get a term.
CASES = (
    *((name, None) for name in ("soils88", "ecam", "ecam_full", "amazon_fungi", "neon_beetles")),
    ("ecam_full", "subject"),
    ("amazon_fungi", "house"),
)
HELD_OUT = 0.2


def new_samples(client: Client, surveys: Path) -> pd.DataFrame:
    """Predicted over observed presences in a fifth of the units, and the turnover among those."""
    rows = []
    for name, group in CASES:
        files = (surveys / name / "counts.tsv.gz", Location.temporary("survey.zarr"))
        survey = fd.ingest(*files, surveys / name / "samples.csv", progress=False)
        present, samples = survey.y.to_pandas() > 0, survey.covariates
        units = pd.factorize(samples[group] if group else samples.index)[0]
        is_new = (np.random.default_rng(0).random(units.max() + 1) < HELD_OUT)[units]
        counts, new = present[~is_new].sum(), samples[is_new]
        training = (present.loc[~is_new, counts > 0], samples[~is_new])
        model = {"k_max": 10, "draws": 0, "find_groups": False, "client": client, "progress": False}
        formula = FORMULAS[name] + f" + (1 | {group})" * bool(group)
        fit = fd.fit(*training, formula, prior="pooled", **model)
        published = None if group else fd.fit(*training, formula, prior="independent", **model)

        once, y = np.flatnonzero(counts[counts > 0] == 1), present[is_new].to_numpy()
        found, stored = y[:, counts == 1].sum(), StoredFit(Location.of(fit.path))
        plain = replace(SampleDesign.new(stored, new), are_new=False)
        predicted = {
            "Published": published.predict(new, species=once).sum() if published else np.nan,
            "Uncorrected": Predictor.of(stored).for_species(once).probability(plain).sum(),
            "Corrected": fit.predict(new, species=once).sum(),
        }
        # Samples of one group are not independent, and two empty ones have no dissimilarity.
        first, second = np.triu_indices(len(y), 1)
        turnover, observed = fit.turnover(new).values[first, second], pdist(y, "dice")
        pairs = (units[is_new][first] != units[is_new][second]) & np.isfinite(observed)
        rows.append(
            {"Survey": name, "Held out": f"{group or 'sample'}s"}
            | {label: f"{float(total) / found:.2f}" for label, total in predicted.items()}
            | {
                "Richness": f"{float(fit.richness(new, unseen=True).sum()) / y.sum():.2f}",
                "Turnover, predicted": f"{turnover[pairs].mean():.3f}",
                "Turnover, observed": f"{observed[pairs].mean():.3f}",
            }
        )
    return pd.DataFrame(rows).replace("nan", "")


def coverage(client: Client, replicates: int = 40) -> pd.DataFrame:
    """The percentage of 95% intervals that hold the truth, for 150 samples × 300 species."""
    grid, rows = pd.DataFrame({"x": [-1.5, 0, 1.5]}), []
    for prior, groups in (("independent", 0), ("pooled", 0), ("pooled", 25)):
        covered = []
        for seed in range(replicates):
            y, samples, truth = _simulated(np.random.default_rng([seed, 1]), groups, grid["x"])
            formula = "~ x" + " + (1 | site)" * bool(groups)
            model = {"k": 2, "prior": prior, "draws": 0, "client": client, "progress": False}
            fit = fd.fit(y, samples, formula, **model)
            limits = fit.richness(grid, level=0.95)
            change = fit.compare_richness(grid[2:], grid[:1]).iloc[0]
            covered.append(
                {
                    "Richness": (
                        (limits["lower"] < truth) & (truth < limits["upper"])
                    ).values.mean(),
                    "Difference": change.difference_lower
                    < truth[2] - truth[0]
                    < change.difference_upper,
                    "Ratio": change.ratio_lower < truth[2] / truth[0] < change.ratio_upper,
                }
            )
        shares = (100 * pd.DataFrame(covered).mean()).map("{:.0f}".format)
        rows.append({"Prior": prior, "Groups": groups or "none", **shares})
    return pd.DataFrame(rows)


def _simulated(
    rng: np.random.Generator, groups: int, at: pd.Series, n: int = 150, p: int = 300
) -> tuple[np.ndarray, pd.DataFrame, np.ndarray]:
    """A table, its samples, and the true richness `at` some x. A group shares x and half of η."""
    unit = np.arange(n) % (groups or n)
    x, shared = rng.normal(size=n)[unit], rng.normal(size=(n, 2))[unit]
    scores = (shared + rng.normal(size=(n, 2))) * 0.5**0.5
    intercept, slope = rng.normal(-2, 1, p), rng.normal(0.3, 0.5, p)
    loadings = rng.normal([0.5, 0], 0.5, (p, 2))
    y = rng.random((n, p)) < special.expit(intercept + np.outer(x, slope) + scores @ loadings.T)
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    z = (intercept + np.outer(at, slope))[..., None] + np.outer(np.hypot(*loadings.T), nodes)
    truth = special.expit(z).sum(axis=1) @ weights / weights.sum()
    return y, pd.DataFrame({"x": x, "site": unit.astype(str)}), truth


if __name__ == "__main__":
    run_suites(__doc__, {each.__name__: each for each in (new_samples, coverage)})
