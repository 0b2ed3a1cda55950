"""The report's sections on diversity and on the model's fit. The prose is in their template."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.analyses.checks import residuals as checks
from flair_dask.analyses.checks.residuals import CLASSES, Checks
from flair_dask.analyses.core.stored import StoredFit
from flair_dask.report.plots.checks import residual_panels

# Richness is pointed out if it is off by this factor.
NOTABLE_RATIO = 1.2


@dataclass(frozen=True)
class ModelFit:
    """Of a fit, or of a sample of its species: each one's `scores`, and the `checks`."""

    scores: pd.DataFrame
    checks: Checks

    def contents(self, fit: StoredFit) -> dict[str, Any]:
        names = np.array([*CLASSES])[checks.prevalence_classes(self.scores["presences"].to_numpy())]
        by_class = self.scores.dropna().groupby(
            pd.Series(pd.Categorical(names, CLASSES)), observed=True
        )
        medians = by_class[["auc", "tjur_r2"]].median().assign(species=by_class.size())
        samples = self.checks.samples
        ratio = samples.observed.sum() / samples.predicted.sum()
        return {
            "species": len(self.scores),
            "classes": medians,
            "ratio": None if 1 / NOTABLE_RATIO < ratio < NOTABLE_RATIO else ratio,
            "misfits": self._misfits(fit, ratio),
        }

    def _misfits(self, fit: StoredFit, overall: float) -> list[str]:
        """The covariates along which the ratio surely departs from the `overall` one."""
        units, found = checks.coarsest_units([fit.design]), []
        for name in residual_panels(fit, None, None)[0]:
            table = checks.ratios_along(fit, self.checks, fit.covariates[name], units)
            is_high = (table["lower"] > overall) & (table["ratio"] > overall * NOTABLE_RATIO)
            is_low = (table["upper"] < overall) & (table["ratio"] < overall / NOTABLE_RATIO)
            # One range in twenty is off by chance.
            found += [name] * int((is_high | is_low).sum() > 1)
        return found
