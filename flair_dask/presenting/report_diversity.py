"""The report's sections on diversity and on the model's fit. The prose is in their template."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flair_dask.analyses import checks
from flair_dask.analyses.checks import CLASSES, Checks
from flair_dask.analyses.stored import StoredFit
from flair_dask.presenting.plots.checks import residual_panels

# A range of a covariate is pointed out if its richness is surely off, and by this factor.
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
        return {"species": len(self.scores), "classes": medians, "misfits": self._misfits(fit)}

    def _misfits(self, fit: StoredFit) -> list[str]:
        units, found = checks.coarsest_units([fit.design]), []
        for name in residual_panels(fit, None, None)[0]:
            table = checks.ratios_along(fit, self.checks, fit.covariates[name], units)
            is_high = (table["lower"] > 1) & (table["ratio"] > NOTABLE_RATIO)
            is_low = (table["upper"] < 1) & (table["ratio"] < 1 / NOTABLE_RATIO)
            # One range in twenty is off by chance.
            found += [name] * int((is_high | is_low).sum() > 1)
        return found
