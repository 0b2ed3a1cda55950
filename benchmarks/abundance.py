"""The abundance part's coverage in simulation, and its tests' errors and power on real surveys.

python -m benchmarks.abundance [coverage] [planted] [--surveys FOLDER] [--replicates N]
"""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client

import flair_dask as fd
from benchmarks.common import run_suites

QUIET = {"abundance": True, "draws": 0, "progress": False}
# Each survey's other terms, and the column whose groups are treated as wholes.
SURVEYS = {
    "soils88": ("~ ph", None),
    "ecam_full": ("~ month", "subject"),
    "amazon_fungi": ("~ village + surface", "house"),
    "neon_beetles": ("~ latitude", "site"),
}


def coverage(client: Client, replicates: int = 6) -> pd.DataFrame:
    rows = []
    for design, p in (("main", 500), ("rare", 3000), ("grouped", 500)):
        formula = "~ x1 + x2 + x3" + " + (1 | group)" * (design == "grouped")
        for seed in range(replicates):
            survey = fd.simulate(
                300, p, k=3, q=4, design=design, abundance=True, seed=seed, progress=False
            )
            fit = fd.fit(survey, formula=formula, k=3, prior="pooled", client=client, **QUIET)
            table = fit.abundance.coefficients().query("covariate.str.startswith('x')")
            truth = survey.truth["abundance_beta"].values[:, 1:].ravel()
            is_covered = ((table["lower"] < truth) & (truth < table["upper"])).to_numpy()
            is_tested = np.repeat(fit.presences.values >= 5, 3)
            shares = {
                "all species": is_covered.mean(),
                "5+ presences": is_covered[is_tested].mean(),
            }
            rows.append({"design": design} | shares)
    return (100 * pd.DataFrame(rows).groupby("design", sort=False).mean()).round(1).reset_index()


def planted(client: Client, surveys: Path, replicates: int = 4) -> pd.DataFrame:
    """One made-up term quadruples a tenth of the species' reads, and four others do nothing."""
    rows = []
    for (name, (formula, group)), least in product(SURVEYS.items(), (20, 5)):
        counts = pd.read_csv(surveys / name / "counts.tsv.gz", sep="\t", index_col=0).T
        samples = pd.read_csv(surveys / name / "samples.csv", index_col=0, dtype={0: str})
        samples, counts.columns = samples.loc[counts.index], counts.columns.astype(str)
        units = pd.factorize(samples[group] if group else samples.index)[0]
        terms = ["treated", *(f"null{number}" for number in range(4))]
        formula = " + ".join([formula, *terms]) + f" + (1 | {group})" * bool(group)
        for rng in map(np.random.default_rng, range(replicates)):
            made_up = {term: (rng.permutation(units.max() + 1) % 2)[units] for term in terms}
            affected = pd.Series(rng.random(counts.shape[1]) < 0.1, counts.columns)
            table = counts * np.where(np.outer(made_up["treated"], affected), 4, 1)
            settings = {"k": 5, "min_presences": least, "prior": "pooled", "client": client}
            fit = fd.fit(table, samples.assign(**made_up), formula, **settings, **QUIET)
            tests = fit.discoveries(fdr=1, part="abundance").query("term in @terms")
            is_true = (tests["term"] == "treated") & affected[tests["species"]].to_numpy()
            is_found = (tests["term"] == "treated") & (tests["q_value"] <= 0.05)
            community = fit.terms(part="abundance").set_index("term")["p_value"]
            rows.append(
                {
                    "survey": name,
                    "least presences": str(least),
                    "null species with p < 0.05": (tests["p_value"][~is_true] < 0.05).mean(),
                    "null terms rejected": (community[terms[1:]] <= 0.05).mean(),
                    "false discoveries": (is_found & ~is_true).sum() / max(is_found.sum(), 1),
                    "affected species found": is_found[is_true].mean(),
                }
            )
    means = pd.DataFrame(rows).groupby(["survey", "least presences"], sort=False).mean()
    return (100 * means).round(1).reset_index()


if __name__ == "__main__":
    run_suites(__doc__, {"coverage": coverage, "planted": planted})
