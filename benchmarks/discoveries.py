"""Error rates of the tests on real surveys, for terms that are made up.

python -m benchmarks.discoveries [null] [diffuse] [planted] --surveys FOLDER
"""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client
from formulaic import model_matrix
from scipy import spatial, stats

import flair_dask as fd
from benchmarks.common import load_survey, run_suites
from flair_dask.model.terms.base import Places
from flair_dask.model.terms.syntax import split

# The formula, and the column by which the samples are grouped.
SURVEYS = {
    "soils88": ("~ ph + log_reads", None),
    "ecam_full": ("~ month + log_reads + (1 | subject)", "subject"),
    "amazon_fungi": ("~ village + surface + log_reads + (1 | house)", "house"),
}
# Only this one has places, so only its made-up terms can be smooth in space.
BEETLES = (
    "~ elevation + log_trap_days + (1 | site / plot) + space(longitude, latitude, degrees=True)",
    "site",
)
RANGE_KM = 1000
KINDS = ("binary", "unbalanced", "skewed", "four levels")
# The share of its presences that each species loses, so that PERMANOVA sees it about half the time.
DIFFUSE_LOSS = {"soils88": 0.225, "ecam_full": 0.12, "amazon_fungi": 0.15}
PERMUTATIONS = 999
MOST_SPECIES, COMMON = 600, 15


def subset(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Path]]:
    present, frame = load_survey(folder, 5)
    path = folder / "taxonomy.tsv.gz"
    taxonomy = {"taxonomy": path} if path.exists() else {}
    return (
        present.sample(min(MOST_SPECIES, present.shape[1]), axis=1, random_state=1),
        frame,
        taxonomy,
    )


def halves(rng: np.random.Generator, units: np.ndarray) -> np.ndarray:
    return (rng.permutation(units.max() + 1) % 2)[units]


def made_up(kind: str, normal: np.ndarray) -> np.ndarray:
    """From a standard normal value for each unit."""
    quantile = (stats.rankdata(normal) - 0.5) / len(normal)
    return {
        "binary": 1 * (quantile > 1 / 2),
        "unbalanced": 1 * (quantile > 7 / 8),
        "skewed": np.exp(normal),
        "four levels": np.array(list("abcd"))[(4 * quantile).astype(int)],
    }[kind]


def units_of(frame: pd.DataFrame, formula: str, by: str | None) -> dict[str, tuple]:
    """Each sample's unit, and the root of the units' correlation, if they have any."""
    units = {"by sample": (np.arange(len(frame)), None)}
    if by:
        units["by group"] = (pd.factorize(frame[by])[0], None)
    for term in split(formula)[1]:
        if term.maps:
            places = Places.of(term, frame)
            correlation = np.exp(-spatial.distance.cdist(places.points, places.points) / RANGE_KM)
            units["smooth in space"] = (places.codes, np.linalg.cholesky(correlation))
    return units


def null(client: Client, surveys: Path, replicates: int = 8) -> pd.DataFrame:
    """Each fit has one term of each kind for each unit."""
    records = []
    for name, (formula, by) in (SURVEYS | {"neon_beetles": BEETLES}).items():
        present, frame, taxonomy = subset(surveys / name)
        units = units_of(frame, formula, by)
        for seed in range(replicates):
            rng, terms = np.random.default_rng(seed), {}
            labels = {f"t{i:02}": pair for i, pair in enumerate(product(units, KINDS))}
            for term, (unit, kind) in labels.items():
                codes, root = units[unit]
                normal = rng.standard_normal(codes.max() + 1)
                terms[term] = made_up(kind, normal if root is None else root @ normal)[codes]
            model = {"prior": "pooled", "k": 5, "draws": 0, "client": client, "progress": False}
            fit = fd.fit(
                present, frame.assign(**terms), " + ".join([formula, *terms]), **model, **taxonomy
            )
            community, tests = fit.terms().set_index("term").p_value, fit.discoveries(fdr=1)
            taxa = fit.taxon_responses(fdr=1) if taxonomy else None
            for term, (unit, kind) in labels.items():
                of_taxa = (
                    np.nan
                    if taxa is None
                    else (taxa.p_value[taxa.covariate.str.startswith(term)] < 0.05).mean()
                )
                shares = (
                    community[term] < 0.05,
                    (tests.p_value[tests.term == term] < 0.05).mean(),
                    of_taxa,
                )
                records.append((name, unit, kind, *shares))
    rates = ["Community rejected", "Species with p < 0.05", "Taxa with p < 0.05"]
    table = pd.DataFrame(records, columns=["survey", "unit", "kind", *rates]).assign(all="all")
    rows = [
        {"Terms": label, "Count": len(part), **(100 * part[rates].astype(float).mean()).round(1)}
        for column in ("survey", "unit", "kind", "all")
        for label, part in table.groupby(column, sort=False)
    ]
    return pd.DataFrame(rows).fillna("")


def permanova(y: np.ndarray, x: np.ndarray, treated: np.ndarray, units: np.ndarray) -> float:
    """Of Jaccard distances, with whole units permuted, and with the design `x` allowed for."""
    rng, centring = np.random.default_rng(0), np.eye(len(y)) - x @ np.linalg.pinv(x)
    distances = spatial.distance.squareform(spatial.distance.pdist(y, "jaccard"))
    of_unit = np.bincount(units, treated) > 0
    labels = np.array([of_unit, *(rng.permutation(of_unit) for _ in range(PERMUTATIONS))])
    residuals = labels[:, units] @ centring
    explained = -(residuals @ distances**2 * residuals).sum(axis=1) / (residuals**2).sum(axis=1)
    return float((explained >= explained[0]).mean())


def diffuse(client: Client, surveys: Path, replicates: int = 20) -> pd.DataFrame:
    """Every species loses a share of its presences, in one half of the units or in the other."""
    rows = []
    for name, (formula, by) in SURVEYS.items():
        (present, frame, _), p_values = subset(surveys / name), []
        units = pd.factorize(frame[by])[0] if by else np.arange(len(frame))
        x = np.asarray(model_matrix(split(formula)[0], frame), float)
        for seed in range(replicates):
            rng = np.random.default_rng(200 + seed)
            treated, loses_in = halves(rng, units), rng.integers(2, size=present.shape[1])
            lost = (rng.random(present.shape) < DIFFUSE_LOSS[name]) & (treated[:, None] == loses_in)
            model = {"prior": "pooled", "k": 3, "draws": 0, "client": client, "progress": False}
            y, covariates = present & ~lost, frame.assign(treated=treated)
            terms = fd.fit(y, covariates, f"{formula} + treated", **model).terms().set_index("term")
            peer = permanova(y.to_numpy(), x, treated, units)
            p_values.append((terms.p_value["treated"], terms.p_species["treated"], peer))
        rows.append((name, *(100 * (np.array(p_values) <= 0.05).mean(axis=0))))
    return pd.DataFrame(rows, columns=["Survey", "Community test", "Simes alone", "PERMANOVA"])


def planted(client: Client, surveys: Path, replicates: int = 10) -> pd.DataFrame:
    """In half of the units, a fifth of the common species lose 85% of their presences."""
    rows = []
    for name, prior in [*product(SURVEYS, ["pooled"]), ("soils88", "independent")]:
        (formula, by), (present, frame, _), rates = SURVEYS[name], subset(surveys / name), []
        units = pd.factorize(frame[by])[0] if by else np.arange(len(frame))
        common = (present.sum() >= COMMON).to_numpy()
        for seed in range(replicates):
            rng = np.random.default_rng(100 + seed)
            treated, affected = (
                halves(rng, units),
                common & (rng.random(len(common)) < 0.2),
            )
            lost = (rng.random(present.shape) < 0.85) & (treated[:, None] == 1) & affected
            model = {"prior": prior, "draws": 0, "client": client, "progress": False}
            fit = fd.fit(
                present & ~lost, frame.assign(treated=treated), f"{formula} + treated", **model
            )
            tests = fit.discoveries("treated", fdr=1).set_index("species").reindex(present.columns)
            found, alarms = (
                (tests.q_value < 0.05).to_numpy(),
                tests.p_value[common & ~affected] < 0.05,
            )
            rates.append(
                (
                    alarms.mean(),
                    (found & ~affected).sum() / max(found.sum(), 1),
                    found[affected].mean(),
                )
            )
        rows.append((name, prior, *(100 * np.mean(rates, axis=0)).round(1)))
    names = [
        "Survey",
        "Prior",
        "Unaffected with p < 0.05",
        "False share of discoveries",
        "Affected found",
    ]
    return pd.DataFrame(rows, columns=names)


if __name__ == "__main__":
    run_suites(__doc__, {"null": null, "diffuse": diffuse, "planted": planted})
