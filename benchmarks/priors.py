"""Held-out accuracy of the two priors on real surveys.

python -m benchmarks.priors FOLDER [SURVEY ...]
"""

import argparse
from pathlib import Path

import pandas as pd

import flair_dask as fd
from benchmarks.common import FORMULAS, markdown, warm_cluster


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder that holds the real surveys")
    parser.add_argument("surveys", nargs="*", help=f"of {', '.join(FORMULAS)} (all)")
    parser.add_argument("--min-presences", type=int, default=3)
    arguments = parser.parse_args()
    rows = []
    with warm_cluster() as client:
        for name in arguments.surveys or FORMULAS:
            folder = arguments.folder / name
            models = {
                "independent, k by JIC": {"prior": "independent"},
                "pooled": {"prior": "pooled"},
            }
            if (taxonomy := folder / "taxonomy.tsv.gz").exists():
                models["pooled, taxonomy"] = {"prior": "pooled", "taxonomy": taxonomy}
            if (tree := folder / "tree.nwk").exists():
                models["pooled, tree"] = {"tree": tree}
            for label, model in models.items():
                scores = fd.cross_validate(
                    folder / "counts.tsv.gz",
                    folder / "samples.csv",
                    FORMULAS[name],
                    min_presences=arguments.min_presences,
                    client=client,
                    progress=False,
                    find_groups=False,
                    **model,
                )
                best = scores.query("model == 'flair' and prevalence == 'all'").iloc[0]
                rows.append((name, label, best.k, f"{best.auc:.3f}", f"{best.log_loss:.4f}"))
    print(markdown(pd.DataFrame(rows, columns=["Survey", "Prior", "k", "AUC", "Log loss"])))


if __name__ == "__main__":
    main()
