"""Errors and coverage on simulated surveys, beside the published figures.

python -m benchmarks.coverage [published] [weak] [priors] [--replicates 20]
"""

import argparse
import shutil
import tempfile
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client
from scipy import special

import flair_dask as fd
from benchmarks.common import markdown, warm_cluster
from flair_dask.analyses import associations
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.kernels.inference.associations import Side
from flair_dask.model.calibration import Calibration
from flair_dask.options import CALIBRATIONS
from flair_dask.stores import fit_schema
from flair_dask.stores.location import Location

SPECIES_FOR_PAIRS = 300
CLASSES = {"0-2": (0, 2), "3-14": (3, 14), "15+": (15, np.inf)}


@dataclass(frozen=True)
class Case:
    design: str
    n: int
    p: int
    k: int = 10
    q: int = 10
    prior: str = "independent"
    # Mauri and Dunson's errors (×100) and coverages (%), for ΛΛᵀ and then B.
    published: tuple[float, float, float, float] | None = None
    choose_k: bool = True


PUBLISHED = [
    Case("main", 500, 1000, published=(38.95, 14.35, 96.7, 95.3)),
    Case("main", 1000, 1000, published=(27.29, 10.17, 96.4, 95.2)),
    Case("main", 500, 5000, published=(39.30, 14.26, 96.5, 94.0)),
    Case("main", 1000, 5000, published=(27.33, 10.09, 96.2, 93.8)),
    Case("main", 500, 10000, published=(39.46, 14.26, 96.2, 95.2)),
    Case("main", 1000, 10000, published=(27.44, 10.09, 95.9, 95.0)),
    Case("dense", 100, 200, 2, 2, published=(50.49, 32.02, 98.4, 96.4)),
    Case("dense", 500, 200, 2, 2, published=(22.21, 14.69, 97.7, 96.2)),
    Case("intercept", 500, 1000, q=1, published=(37.08, 13.51, 96.9, 94.5)),
    Case("intercept", 1000, 10000, q=1, published=(26.18, 9.50, 96.4, 91.5)),
    Case("repeated", 1000, 1000, published=(29.32, 11.48, 95.4, 93.2)),
]
RARE = {"design": "rare", "n": 284, "p": 20000, "k": 7, "q": 5, "choose_k": False}
SUITES = {
    "published": PUBLISHED,
    "weak": [
        Case("dense", 500, 50, 2, 2),
        Case("dense", 500, 100, 2, 2),
        Case("main", 500, 200, 5, 5),
    ],
    "priors": [Case("main", 500, 1000, prior="pooled"), Case(**RARE), Case(**RARE, prior="pooled")],
}


def outer_error(loadings: np.ndarray, truth: np.ndarray, diagonal: np.ndarray) -> float:
    """The relative error of ΛΛᵀ + diag(`diagonal`), from k × k products."""
    aa, ab, bb = (
        ((u.T @ v) ** 2).sum() for u, v in ((loadings, loadings), (loadings, truth), (truth, truth))
    )
    gap = (loadings**2).sum(axis=1) - (truth**2).sum(axis=1)
    return float(np.sqrt((aa - 2 * ab + bb + diagonal @ (2 * gap + diagonal)) / bb))


def measure(fit: fd.Fit, survey: fd.Survey, name: str, species: np.ndarray) -> dict[str, float]:
    """One fit serves all three calibrations, which differ only after the estimates are made."""
    stored = StoredFit(Location.of(fit.path))
    stored.calibration = calibration = Calibration(
        name, fit.rho, stored.x, stored.calibration.to_user, fit.k
    )
    if name != "entrywise" and (community := stored.metadata.community):  # which alone widens
        community = replace(community, scale_variance=0)
        stored.metadata = replace(stored.metadata, community=community)
        stored.estimates = replace(
            stored.estimates, covariance=stored.estimates.posterior_covariance
        )
    beta, loadings, v = (
        array[...][species]
        for array in (
            stored[fit_schema.BETA],
            stored.estimates.loadings,
            stored.estimates.covariance,
        )
    )
    true_beta, true_loadings = (
        survey.truth[part].to_numpy()[species] for part in ("beta", "loadings")
    )
    half = special.ndtri(0.975) * np.sqrt(
        calibration.beta_variance(loadings, v, calibration.to_user.T)
    )
    few = true_loadings[:SPECIES_FOR_PAIRS]
    block = associations.matrix(stored, species[:SPECIES_FOR_PAIRS], 0.95, scaled=False)
    inside = ((block.lower <= few @ few.T) & (few @ few.T <= block.upper)).to_numpy()
    side = Side(loadings, calibration.inflation * v[:, stored.layout.latent_entries])
    return {
        "ΛΛᵀ error": 100 * outer_error(loadings, true_loadings, side.trace),
        "B error": 100 * np.sqrt(np.mean((beta - true_beta) ** 2)),
        "ΛΛᵀ cover": 100 * inside[~np.eye(len(few), dtype=bool)].mean(),
        "B cover": 100 * (np.abs(beta - true_beta) < half).mean(),
        "diagonal cover": 100 * inside.diagonal().mean(),
        "ΛΛᵀ length": float((block.upper - block.lower).mean()),
        "B length": 2 * half.mean(),
    }


def run(case: Case, replicates: int, client: Client) -> pd.DataFrame:
    records = []
    for seed in range(replicates):
        folder = Path(tempfile.mkdtemp())
        shape = {"k": case.k, "q": case.q, "design": case.design, "seed": seed}
        survey = fd.simulate(case.n, case.p, **shape, out=folder / "survey", progress=False)
        model = {"k": None if case.choose_k else case.k, "prior": case.prior, "draws": 0}
        fit = fd.fit(survey, **model, out=folder / "fit", client=client, progress=False)
        presences = fit.presences.to_numpy()
        classes = CLASSES if case.design == "rare" else {"all": (0, np.inf)}
        for label, (least, most) in classes.items():
            species = np.flatnonzero((least <= presences) & (presences <= most))
            for name in CALIBRATIONS:
                labels = {"species": label, "calibration": name, "k right": 100 * (fit.k == case.k)}
                records.append(labels | measure(fit, survey, name, species))
        shutil.rmtree(folder)
    means = pd.DataFrame(records).groupby(["species", "calibration"], sort=False).mean()
    table = means.round(
        {name: 3 if "length" in name else 2 if "error" in name else 1 for name in means}
    )
    table = table.reset_index()
    if not case.choose_k:
        table["k right"] = "given"
    if case.published:
        figures = dict(zip(means.columns[1:5], case.published, strict=True))
        table = pd.concat([table, pd.DataFrame([{"calibration": "published", **figures}])])
    table.insert(0, "case", f"{case.design} {case.n:,} × {case.p:,}, {case.prior}")
    return table.astype(object).where(table.notna(), "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"of {', '.join(SUITES)} (all)")
    parser.add_argument("--replicates", type=int, default=20)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The chosen k")
    with warm_cluster() as client:
        for suite in arguments.suites or SUITES:
            tables = [run(case, arguments.replicates, client) for case in SUITES[suite]]
            print(f"\n{suite}: means of {arguments.replicates} replicates\n")
            print(markdown(pd.concat(tables)), flush=True)


if __name__ == "__main__":
    main()
