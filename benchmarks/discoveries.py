"""Error rates of the tests on real surveys, for terms that are made up.

python -m benchmarks.discoveries [null] [planted] --surveys FOLDER
"""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client

import flair_dask as fd
from benchmarks.common import load_survey, run_suites

# The formula, and the column by which the samples are grouped.
SURVEYS = {
    "soils88": ("~ ph + log_reads", None),
    "ecam_full": ("~ month + log_reads + (1 | subject)", "subject"),
    "amazon_fungi": ("~ village + surface + log_reads + (1 | house)", "house"),
}
KINDS = ("binary", "continuous", "four levels")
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


def made_up(rng: np.random.Generator, kind: str, units: np.ndarray) -> np.ndarray:
    order = rng.permutation(units.max() + 1)
    values = {"binary": order % 2, "four levels": np.array(list("abcd"))[order % 4]}
    return values.get(kind, rng.standard_normal(len(order)))[units]


def null(client: Client, surveys: Path, replicates: int = 8) -> pd.DataFrame:
    """Each fit has one term of each kind by sample, and as many by group."""
    records = []
    for name, (formula, by) in SURVEYS.items():
        present, frame, taxonomy = subset(surveys / name)
        units = {"sample": np.arange(len(frame))} | (
            {"group": pd.factorize(frame[by])[0]} if by else {}
        )
        for seed in range(replicates):
            rng = np.random.default_rng(seed)
            labels = {f"t{i}": pair for i, pair in enumerate(product(units, KINDS))}
            terms = {term: made_up(rng, kind, units[unit]) for term, (unit, kind) in labels.items()}
            model = {"prior": "pooled", "draws": 0, "client": client, "progress": False}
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
                made_up(rng, "binary", units),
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
    run_suites(__doc__, {"null": null, "planted": planted})
