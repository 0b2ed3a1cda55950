"""The priors. Each has its own state, memory projection, rule for merging species and warnings."""

from flair_dask.fitting.priors.base import Prior
from flair_dask.fitting.priors.independent.prior import Independent
from flair_dask.fitting.priors.pooled.prior import Pooled
from flair_dask.options import PriorName

PRIORS: dict[PriorName, Prior] = {"independent": Independent(), "pooled": Pooled()}
