"""What a fit is asked, to compare with the answers that a release stored beside its fixture."""

import pandas as pd


def answers(fit, new):
    """Plain lists by question and column. `new` holds the covariates of some samples."""
    found = {
        "coefficients": fit.coefficients(),
        "discoveries": fit.discoveries(fdr=1),
        "comparison": fit.discoveries("habitat", fdr=1, compare=("wood", "heath")),
        "terms": fit.terms(),
        "taxa": fit.taxon_responses("ph", fdr=1),
        "partners": fit.partners("otu1", top=3)[["other", "correlation"]],
        "covariance": fit.covariance(slice(4)).to_dataframe(),
        "variance": fit.variance_partition().to_dataframe(),
        "fitted": fit.fitted()[:3].to_dataframe(),
        "predicted": fit.predict(new, level=0.9).to_dataframe(),
        "richness": fit.richness(new).to_dataframe(),
    }
    if fit.dependence is not None:
        found |= {
            "dependence": fit.dependence,
            "community": fit.community,
            "tree_shares": fit.tree_shares.to_frame(),
            "trait_effects": fit.trait_effects(),
        }
    if fit.abundance is not None:
        found |= {
            "abundance coefficients": fit.abundance.coefficients(),
            "abundance discoveries": fit.discoveries(fdr=1, part="abundance"),
            "log reads": fit.abundance.predict(new, total_reads=500).to_dataframe(),
            "expected reads": fit.abundance.expected_reads(new).to_dataframe(),
        }
    return {
        question: {
            name: [None if pd.isna(value) else value for value in column.tolist()]
            for name, column in table.items()
        }
        for question, table in found.items()
    }
