"""Coverage when samples are grouped or close in space, and that of the traits' effects.

python -m benchmarks.designs [groups] [space] [beetles] [traits] [--surveys FOLDER]
"""

from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client
from scipy import special

import flair_dask as fd
from benchmarks.common import FORMULAS, load_survey, run_suites

COMMON = 15


def quiet_fit(client: Client, *inputs: object, **model: object) -> fd.Fit:
    return fd.fit(
        *inputs, **model, prior="pooled", find_groups=False, draws=0, client=client, progress=False
    )


def covered(fit: fd.Fit, truth: np.ndarray) -> np.ndarray:
    """(species, covariate) whether the 95% interval holds the truth."""
    table = fit.coefficients()
    return (
        ((table.lower <= truth.ravel()) & (truth.ravel() <= table.upper))
        .to_numpy()
        .reshape(truth.shape)
    )


def mean_and_error(values: list[float]) -> str:
    percent = 100 * np.array(values)
    return f"{percent.mean():.1f} ± {percent.std(ddof=1) / len(percent) ** 0.5:.1f}"


def groups(client: Client, replicates: int = 20) -> pd.DataFrame:
    rows = []
    for count in (10, 40, 200, None):
        found: dict[str, list[np.ndarray]] = {"(1 | site)": [], "1": []}
        shape = {"design": "grouped", "groups": count} if count else {"design": "repeated"}
        n, p, k, q = (600, 300, 3, 3) if count else (1000, 1000, 10, 10)
        for seed in range(replicates if count else max(replicates // 4, 2)):
            survey = fd.simulate(n, p, k=k, q=q, **shape, seed=seed, progress=False)
            frame = survey.covariates.filter(like="x").assign(site=survey.truth.site.to_numpy())
            for term, shares in found.items():
                if term != "1" or seed < max(replicates // 4, 2):
                    fit = quiet_fit(client, survey, frame, f"~ . - site + {term}", k=k)
                    shares.append(covered(fit, survey.truth.beta.to_numpy()).mean(axis=0))
        for term, shares in found.items():
            by_group = [each[1] if count else each[1:].mean() for each in shares]
            rows.append(
                {
                    "Design": f"{count} groups" if count else "repeated, 500 sites",
                    "Term": "none" if term == "1" else "with",
                    "Covariate of the group": mean_and_error(by_group),
                    "Of the sample": mean_and_error([each[2] for each in shares]) if count else "",
                }
            )
    return pd.DataFrame(rows)


def smooth_covariate(rng: np.random.Generator, places: np.ndarray, reach: float) -> np.ndarray:
    """A field with the correlation exp(−distance / reach)."""
    distinct, codes = np.unique(places, axis=0, return_inverse=True)
    covariance = np.exp(-np.linalg.norm(distinct[:, None] - distinct, axis=-1) / reach)
    root = np.linalg.cholesky(covariance + 1e-8 * np.eye(len(distinct)))
    return (root @ rng.standard_normal(len(distinct)))[codes]


def false_alarms(fit: fd.Fit) -> tuple[float, float]:
    """Shares of the common species whose interval for `made_up` excludes 0, and with p < 0.05."""
    common = fit.presences.to_numpy() >= COMMON
    table = fit.coefficients(np.flatnonzero(common)).query("covariate == 'made_up'")
    tests = fit.discoveries("made_up", fdr=1).set_index("species").reindex(table.species)
    return ((table.lower > 0) | (table.upper < 0)).mean(), (tests.p_value.dropna() < 0.05).mean()


def alarm_rows(found: dict[str, list[tuple[float, float]]]) -> pd.DataFrame:
    rows = [
        (terms, *map(mean_and_error, zip(*shares, strict=True))) for terms, shares in found.items()
    ]
    return pd.DataFrame(rows, columns=["Terms", "Interval excludes 0", "p < 0.05"])


def space(client: Client, replicates: int = 10) -> pd.DataFrame:
    found: dict[str, list[tuple[float, float]]] = {"1": [], "space(east, north)": []}
    for seed in range(replicates):
        survey = fd.simulate(500, 300, k=3, q=3, design="spatial", seed=seed, progress=False)
        frame = survey.covariates
        places = frame[["east", "north"]].to_numpy()
        frame["made_up"] = smooth_covariate(np.random.default_rng(seed), places, 20)
        for terms, shares in found.items():
            fit = quiet_fit(client, survey, frame, f"~ x1 + x2 + made_up + {terms}", k=3)
            shares.append(false_alarms(fit))
    return alarm_rows(found)


def beetles(client: Client, surveys: Path, replicates: int = 4) -> pd.DataFrame:
    present, frame = load_survey(surveys / "neon_beetles", 5)
    term = "space(longitude, latitude, degrees=True)"
    found: dict[str, list[tuple[float, float]]] = {
        "1": [],
        term: [],
        f"{term} + (1 | site / plot)": [],
    }
    longitude, latitude = np.radians(frame[["longitude", "latitude"]].to_numpy().T)
    ring = np.cos(latitude)
    places = 6371 * np.column_stack(
        [ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
    )
    for seed in range(replicates):
        frame["made_up"] = smooth_covariate(np.random.default_rng(seed), places, 1000)
        for terms, shares in found.items():
            formula = f"{FORMULAS['neon_beetles']} + made_up + {terms}"
            shares.append(false_alarms(quiet_fit(client, present, frame, formula, k_max=10)))
    return alarm_rows(found)


def traits(client: Client, replicates: int = 30) -> pd.DataFrame:
    """Two traits, one of which follows the families, as the responses partly do."""
    rows, (n, p, q, k) = [], (200, 400, 3, 2)
    for name, intercept in (("common", 0.0), ("rare", -4.5)):
        found: dict[str, list[float]] = {"Γ": [], "B": [], "share": []}
        for seed in range(replicates):
            rng, family = np.random.default_rng(seed), np.arange(p) % 40
            values = np.column_stack(
                [rng.normal(size=p), rng.normal(size=40)[family] + rng.normal(size=p)]
            )
            gamma = rng.normal(0, 0.2, (2, q + k))
            theta = values @ gamma + rng.normal(0, 0.35, (40, q + k))[family]
            theta += rng.normal(0, 0.35, theta.shape) + np.eye(q + k)[0] * intercept
            design = np.column_stack([np.ones(n), rng.normal(size=(n, q + k - 1))])
            y = rng.random((n, p)) < special.expit(design @ theta.T)
            about = {
                "traits": pd.DataFrame(values),
                "taxonomy": pd.DataFrame({"family": [f"f{f}" for f in family]}),
            }
            fit = quiet_fit(client, y, design[:, :q], k=k, **about)
            effects, truth = fit.trait_effects(), gamma[:, :q].ravel()
            found["Γ"].append(((effects.lower <= truth) & (truth <= effects.upper)).mean())
            found["B"].append(covered(fit, theta[:, :q]).mean())
            found["share"].append(fit.tree_shares.sum())
        rows.append((name, *map(mean_and_error, found.values())))
    return pd.DataFrame(rows, columns=["Species", "Coverage of Γ", "Of B", "Tree's share (49%)"])


if __name__ == "__main__":
    run_suites(__doc__, {suite.__name__: suite for suite in (groups, space, beetles, traits)})
